"""Pipelines, shared weights and graph capture: onnxruntime-genai loads the new folder, or it is refused."""

import json

import onnx
import pytest

import onnxlut
from onnxlut.model.protos import OUR_DOMAIN, opset_of
from tests.decoders import genai_config, genai_folder
from tests.support import BACKENDS, assert_refused, cli, normal, parse, sqnr
from tools.common.generation import generate

genai = pytest.importorskip("onnxruntime_genai")

STAGE = """g (float[n, 64] x) => (float[n, 64] y) {
    l = LayerNormalization(x, gain) h = MatMul(l, w) y = Softmax(h) }"""
VISION = ("patch_embed", "vision_attn", "patch_merger")


def sections(folder):
    return json.loads((folder / "genai_config.json").read_text(encoding="utf-8"))["model"]


def assert_generates_the_same(source, target):
    logits = (generate(folder, [5, 6, 7], 2, forced=[8, 9, 10]).logits for folder in (source, target))
    assert sqnr(*logits) > 30


def pipeline_config(**stages):
    config = genai_config()
    caches = [f"{i}.{part}" for i in range(2) for part in ("key", "value")]
    ports = {
        "filename": config["model"]["decoder"].pop("filename"),
        "inputs": ["input_ids", "attention_mask", *(f"past_key_values.{name}" for name in caches)],
        "outputs": ["logits", *(f"present.{name}" for name in caches)],
    }
    config["model"]["decoder"]["pipeline"] = [{name: ports | more for name, more in stages.items()}]
    config["model"]["type"] = "decoder-pipeline"
    return config


@pytest.mark.parametrize("step", [{}, {"session_options": {}}, {"inherit_session_options": True}], ids=str)
def test_a_stage_that_inherits_gets_the_library_once(tmp_path, step):
    prompt = {"session_options": {"log_id": "a"}, "inherit_session_options": True, "run_on_token_gen": False}
    config = pipeline_config(prompt=prompt, step={"run_on_prompt": False, **step})
    source = genai_folder(tmp_path / "llama", config=config)
    assert_generates_the_same(source, onnxlut.rewrite(source, backend="fused").path)


@pytest.mark.parametrize(
    ("attention", "custom"), [({}, True), ({"session_options": {}}, True), ({"run_on_cpu": True}, False)]
)
def test_a_vision_stage_that_gets_no_options_gets_no_custom_op(tmp_path, attention, custom):
    config = pipeline_config(all={})
    stages = {name: {"filename": f"{name}.onnx"} for name in VISION}
    stages["vision_attn"] |= attention
    config["model"] |= {"type": "qwen2_5_vl", "vision": {"pipeline": [stages]}}
    source = genai_folder(tmp_path / "qwen", config=config)
    for name in VISION:
        onnx.save(parse(STAGE, weights={"gain": normal(64), "w": normal(64, 64)}), source / f"{name}.onnx")
    genai.Model(str(source))
    result = onnxlut.rewrite(source, backend="fused")
    genai.Model(str(result.path))
    assert result.report.sites_left == 0
    ours = [bool(opset_of(onnx.load(result.path / f"{name}.onnx"), OUR_DOMAIN)) for name in VISION]
    assert ours == [False, custom, False]


def with_shared_table(folder, **changes):
    source, config = genai_folder(folder), genai_config()
    table = onnx.load(source / "model.onnx", load_external_data=False).graph.initializer[0]
    place = {entry.key: entry.value for entry in table.external_data}
    shared = {"name": table.name, "data_file": place.pop("location"), "data_type": 1, "shape": [*table.dims]}
    config["model"]["decoder"]["shared_initializers"] = [shared | place | changes]
    (source / "genai_config.json").write_text(json.dumps(config))
    return source


@pytest.mark.parametrize("backend", BACKENDS)
def test_shared_initializers_do_not_point_into_the_new_data_file(tmp_path, backend):
    source = with_shared_table(tmp_path / "llama")
    target = onnxlut.rewrite(source, backend=backend).path
    assert "shared_initializers" not in sections(target)["decoder"]
    # On the CPU, onnxruntime-genai takes no shared initializer, so the source itself does not load.
    assert_generates_the_same(genai_folder(tmp_path / "plain"), target)


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"offset": "64"}, "other values"), ({"data_file": "../x"}, "leaves"), ({"offset": "x"}, "bad offset")],
)
def test_a_shared_initializer_that_is_not_the_models_own_is_refused(tmp_path, changes, words):
    assert_refused(cli("rewrite", with_shared_table(tmp_path / "llama", **changes)), words)


@pytest.mark.parametrize("backend", ["graph", "fused"])
@pytest.mark.parametrize(
    ("provider", "captures"),
    [
        ({"cuda": {"enable_cuda_graph": "1"}}, True),
        ({"webgpu": {"enableGraphCapture": "1"}}, True),
        ({"DmlExecutionProvider": {}}, True),
        ({"dml": {"enable_graph_capture": "0"}}, False),
        ({"cuda": {}}, False),
    ],
    ids=str,
)
def test_graph_capture_is_refused_where_it_could_not_work(tmp_path, backend, provider, captures):
    config = genai_config()
    config["model"]["decoder"]["session_options"]["provider_options"] = [provider]
    result = cli("rewrite", genai_folder(tmp_path / "llama", config=config), "--backend", backend)
    if captures:
        assert_refused(result, "graph capture", *provider)
    assert (tmp_path / "llama.lut").exists() != captures
