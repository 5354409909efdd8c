"""onnxruntime-genai loads a rewritten folder, and generates what it did from the original."""

import json
import shutil

import numpy as np
import onnx
import pytest

import onnxlut
from tests.decoders import VOCABULARY, genai_config, genai_folder
from tests.support import BACKENDS, assert_refused, cli
from tools.common.generation import generate, step_sqnr

PROMPT = np.random.default_rng(0).integers(0, VOCABULARY - 1, 40).tolist()
FORCED = np.random.default_rng(1).integers(0, VOCABULARY - 1, 51).tolist()


def config_of(folder):
    return json.loads((folder / "genai_config.json").read_text(encoding="utf-8"))


def worst_step(original, rewritten):
    return min(step_sqnr(*(generate(folder, PROMPT, 50, forced=FORCED) for folder in (original, rewritten))))


@pytest.mark.parametrize("window", [None, 12])
@pytest.mark.parametrize("backend", BACKENDS)
def test_logits_stay_close_over_fifty_steps(tmp_path, backend, window):
    source = genai_folder(tmp_path / "llama", window)
    assert cli("rewrite", source, "--backend", backend, "--strict").exit_code == 0
    moved = (tmp_path / "llama.lut").rename(tmp_path / "elsewhere")
    assert worst_step(source, moved) > 30
    assert config_of(moved)["search"]["past_present_share_buffer"] == (backend == "fused" or bool(window))
    assert any(moved.glob("*onnxlut_ops*")) == (backend != "graph")
    before, after = (onnx.load(folder / "model.onnx").graph for folder in (source, moved))
    packed = {name for node in before.node if node.op_type == "MatMulNBits" for name in node.input[1:]}
    before, after = ({t.name: t.raw_data for t in g.initializer if t.name in packed} for g in (before, after))
    assert before == after


def test_no_divider(tmp_path):
    source = genai_folder(tmp_path / "llama")
    result = cli("rewrite", source, "--backend", "fused", "--no-divider")
    assert result.exit_code == 0
    assert worst_step(source, tmp_path / "llama.lut") > 28


def test_a_rewritten_folder_can_be_rewritten_again(tmp_path):
    once = onnxlut.rewrite(genai_folder(tmp_path / "llama"), backend="fused").path
    twice = onnxlut.rewrite(once, tmp_path / "twice", backend="fused").path
    assert config_of(once) == config_of(twice)
    assert worst_step(once, twice) > 100


def test_only_the_sections_that_need_it_change(tmp_path):
    config = genai_config() | {"note": "naïve 😀"}
    config["model"] |= {
        "vision": {"filename": "own.onnx", "session_options": {"provider_options": [{"cuda": {}}]}},
        "speech": {"filename": "missing.onnx", "session_options": {}},
        "embedding": {"pipeline": [{"first": {"filename": "./own.onnx"}}]},
    }
    source = genai_folder(tmp_path / "models" / "cpu", config=config)
    shutil.copy(source / "model.onnx", source / "own.onnx")
    result = onnxlut.rewrite(tmp_path / "models", backend="fused")
    (library,) = (result.path / "cpu").glob("*onnxlut_ops*")
    for section in ("decoder", "vision"):
        config["model"][section]["session_options"]["custom_ops_library"] = library.name
    assert config_of(result.path / "cpu") == config
    assert any("other execution providers" in notice for notice in result.report.notices)


def test_a_configuration_that_needs_no_change_is_copied(tmp_path):
    source = genai_folder(tmp_path / "llama")
    target = onnxlut.rewrite(source, backend="fused", exclude="*", quantize=False).path
    assert (target / "genai_config.json").read_bytes() == (source / "genai_config.json").read_bytes()


def decoder(**entries):
    return json.dumps({"model": {"decoder": {"filename": "model.onnx", **entries}}})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{", "not valid JSON"),
        ("[]", "JSON object"),
        ('{"model": 3}', "'model' should be"),
        ("{}", "names no model"),
        (decoder(filename=7), "'filename' should be"),
        (decoder(session_options=[]), "'session_options' should be"),
        (decoder(session_options={"custom_ops_library": "theirs.so"}), "loads only one"),
    ],
)
def test_a_configuration_that_cannot_work_is_refused(tmp_path, text, words):
    source = genai_folder(tmp_path / "llama")
    (source / "genai_config.json").write_text(text)
    assert_refused(cli("rewrite", source, "--backend", "fused"), "genai_config.json", words)
    assert not (tmp_path / "llama.lut").exists()
