"""`verify` on decoders: feeds that GroupQueryAttention takes, and single steps through the cache."""

import numpy as np
import onnx
import pytest
from onnx import helper, numpy_helper

import onnxlut
from onnxlut.inputs.caches import Caches
from onnxlut.inputs.synthetic import synthetic_feeds
from onnxlut.parity.decoding import Decoder
from onnxlut.runtime.runners import ort_runner
from tests.custom_ops.attention.group_query import step
from tests.decoders import LONGEST, genai_folder, llama
from tests.support import BACKENDS, assert_refused, cli, language_model, parse, rewritten


@pytest.mark.parametrize(
    ("backend", "window"), [*((backend, None) for backend in BACKENDS), ("fused", 12), ("op", 150)]
)
def test_a_folder_verifies_with_no_options(tmp_path, backend, window):
    source = genai_folder(tmp_path / "llama", window)
    result = onnxlut.verify(source, onnxlut.rewrite(source, backend=backend).path, threads=1)
    assert result.passed
    assert any("own cache: 8" in notice for notice in result.notices)
    assert [site.fused for site in result.sites] == [backend == "fused"] * 2
    assert min(site.sqnr_db for site in result.sites) > 30


def test_the_guides_commands(tmp_path):
    source = genai_folder(tmp_path / "llama")
    assert cli("rewrite", source, "--backend", "fused").exit_code == 0
    result = cli("verify", source, tmp_path / "llama.lut", "--steps", 16, "--threads", 1)
    assert (result.exit_code, "own cache: 16" in result.output) == (0, True)


@pytest.mark.parametrize("window", [None, 12])
def test_steps_give_the_logits_of_the_whole_text(tmp_path, window):
    onnx.save(model := llama(window), tmp_path / "llama.onnx")
    run, decoder = ort_runner(tmp_path / "llama.onnx", "", 1), Decoder(model, Caches(model))
    prompt = feed = next(synthetic_feeds(model, {"sequence_length": [20]}, steps=3))
    assert prompt["attention_mask"].all() == bool(window)
    outputs, tokens = run(prompt), []
    for _ in range(3):
        outputs = run(feed := decoder.after(feed, outputs))
        tokens.append(feed["input_ids"])
    for row, length in enumerate(prompt["attention_mask"].sum(1)):
        text = np.concatenate([prompt["input_ids"][row, :length], np.hstack(tokens)[row]])[None]
        whole = {name: x[:1] for name, x in prompt.items()}
        logits = run(whole | {"input_ids": text, "attention_mask": np.ones_like(text)})["logits"][0]
        np.testing.assert_array_equal(logits[-4:-1].argmax(1), text[0, -3:])
        np.testing.assert_allclose(outputs["logits"][row, 0], logits[-1], atol=1e-3)


def test_each_model_reads_its_own_cache():
    """The fault is in what is stored, so logits show it only when the model gets that back."""
    original, broken = llama(), llama()
    node = next(node for node in broken.graph.node if "present.0.value" in node.output)
    node.output[2] = "values"
    broken.graph.node.append(helper.make_node("Mul", ["values", "factor"], ["present.0.value"]))
    broken.graph.initializer.append(numpy_helper.from_array(np.float32(-3), "factor"))
    without, with_steps = (onnxlut.verify(original, broken, steps=n, threads=1).outputs[0] for n in (0, 2))
    assert (without.name, without.metrics.max_error) == ("logits", 0)
    assert with_steps.metrics.max_error > 1


def test_prompts_leave_room_for_the_steps():
    assert next(synthetic_feeds(llama(), {}, steps=100))["input_ids"].shape == (2, LONGEST - 100)


def cache_of_positions(past="p"):
    text = """g (int64[b, n] input_ids, int64[b, n] position_ids,
        float[b, 1, PAST, 1] "past_key_values.0.key")
        => (float[b, n, 4] logits, float[b, 1, t, 1] "present.0.key")
        <int64[2] axes = {1, 3}, float[4] w = {0, 1, 3, 2}, int64[1] one = {2}> {
        x = Cast<to = 1>(position_ids)  k = Unsqueeze(x, axes)
        "present.0.key" = Concat<axis = 2>("past_key_values.0.key", k)
        u = Unsqueeze(x, one)  logits = Add(u, w) }"""
    return parse(text.replace("PAST", past))


@pytest.mark.parametrize(
    ("past", "steps", "decodes"), [("p", None, True), ("p", 0, False), ("5", None, False)]
)
def test_a_made_up_cache_is_the_models_own_where_it_can_grow(past, steps, decodes):
    """The copy differs only on negative keys, which noise has and the model never makes."""
    model, copy = cache_of_positions(past), cache_of_positions(past)
    concat = next(node for node in copy.graph.node if node.op_type == "Concat")
    copy.graph.node.insert(0, helper.make_node("Abs", [concat.input[0]], ["positive"]))
    next(node for node in copy.graph.node if node.op_type == "Concat").input[0] = "positive"
    result = onnxlut.verify(model, copy, steps=steps, min_sqnr=100, threads=1)
    assert result.passed == any("Tokens decoded" in notice for notice in result.notices) == decodes


def test_a_cache_is_paired_by_its_names():
    model = cache_of_positions()
    feed = next(synthetic_feeds(model, {"n": [3]}, steps=1))
    outputs = dict(zip(["logits", "present.0.key"], onnxlut.session(model).run(None, feed), strict=True))
    following = Decoder(model, Caches(model)).after(feed, outputs)
    assert (following["input_ids"].tolist(), following["position_ids"].tolist()) == ([[2], [2]], [[3], [3]])
    assert following["past_key_values.0.key"][0].ravel().tolist() == [0, 1, 2]


@pytest.mark.parametrize("case", [step(12, [12, 12]), step(1, [30, 30]), step(9, [40])])
def test_lengths_that_are_inputs_fit_the_other_inputs(case):
    model = case.microsoft(static=True)
    assert onnxlut.verify(model, rewritten(model, backend="fused").model, min_sqnr=28, threads=1).passed


def test_steps_that_cannot_be_taken_are_refused(tmp_path):
    onnx.save(language_model(), path := tmp_path / "lm.onnx")
    assert_refused(cli("verify", path, path, "--steps", 2), "needs a decoder with a cache")
    assert_refused(cli("verify", path, path, "--steps", -1), "from 0 to")
    source = genai_folder(tmp_path / "llama")
    arguments = "--steps", 20, "--shape", "input_ids=1x150"
    assert_refused(cli("verify", source, source, *arguments), "a step after made-up sample 1")
