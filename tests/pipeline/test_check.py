"""`rewrite` keeps no result that fails, or gives another shape, where the original runs."""

import os
import sys

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.inputs.synthetic import small_feeds
from onnxlut.pipeline import passes
from onnxlut.runtime import trials
from tests.support import cli, language_model, normal, parse, run

SOFTMAX = "g (float[b, n, 512] x) => (float[?, ?, ?] y) { h = MatMul(x, w) y = Softmax(h) }"
WEIGHTS = {"w": normal(512, 256)}
ENDLESS = """forever = Constant<value = bool {1}>()
    y = Loop(, forever, good) <body = b (int64 i, bool go, float[] v) => (on, next) {
        on = Identity(go) next = Neg(v) }>"""
HUGE = """many = Constant<value_ints = [2000, 1000, 1000, 1, 1, 1]>()  all = Expand(good, many)
    y = ReduceMax<axes = [0, 1, 2], keepdims = 0>(all)"""


@pytest.fixture
def plant(monkeypatch):
    """Adds a last pass, which puts nodes between the right result `good` and the output `y`."""

    def plant(text):
        def spoil(job):
            graph = job.model.proto.graph
            for node in graph.node:
                node.output[:] = ["good" if name == "y" else name for name in node.output]
            graph.node.extend(parse(f"g () => () {{ {text} }}").graph.node)

        monkeypatch.setattr(passes, "PASSES", [*passes.PASSES, spoil])

    return plant


def reshape(*sizes):
    return f"to = Constant<value_ints = {list(sizes)}>() y = Reshape(good, to)"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (reshape(1, -1, 256), "has the shape"),
        (reshape(2, -1, 256), "has the shape"),
        (reshape(0, 6, 256), "fails on made-up inputs"),
        (reshape(0, 16, 256), "fails on made-up inputs"),
        ("y = Transpose<perm = [1, 0, 2]>(good)", "has the shape"),
        ("y = Add(good, nothing)", "does not load"),
    ],
)
def test_a_result_that_takes_only_one_size_is_not_kept(plant, tmp_path, text, words):
    onnx.save(parse(SOFTMAX, weights=WEIGHTS), tmp_path / "m.onnx")
    plant(text)
    result = cli("rewrite", tmp_path / "m.onnx", "--no-quantize")
    assert result.exit_code == 1
    assert words in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["m.onnx"]
    assert cli("rewrite", tmp_path / "m.onnx", "--no-quantize", "--no-check").exit_code == 0


@pytest.mark.parametrize(("shapes", "runs"), [({}, 2), ({"b": (3,)}, 2), ({"input_ids": (3, 5)}, 1)])
def test_a_good_result_runs_once_for_each_size(shapes, runs):
    report = onnxlut.rewrite(language_model(), shapes=shapes).report
    assert (report.checked, report.check_runs) == (True, runs)
    assert not any("not run" in notice for notice in report.notices)


@pytest.mark.parametrize("operands", ["v v", "v z", "z v"])
def test_attention_on_a_scaled_input_loads(operands):
    q, k = operands.split()
    text = f"""g (float[1, 12, 6] x, float[1, 12, 6] z) => (float[1, 12, 6] y) {{ v = Mul(x, six)
        k = Transpose<perm = [0, 2, 1]>({k}) s = MatMul({q}, k) p = Softmax(s) y = MatMul(p, v) }}"""
    assert onnxlut.rewrite(parse(text, weights={"six": np.float32([6])})).report.check_runs == 1


def test_a_model_that_takes_only_a_batch_of_one_is_run_at_two_lengths():
    text = "g (float[b, n] x) => (float[?] y) { s = Squeeze(x, first) y = Softmax(s) }"
    assert onnxlut.rewrite(parse(text, weights={"first": [0]})).report.check_runs == 2


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ("float[] x", "has no declared shape"),
        ("float[b, 77] x, string[1] text", "takes strings"),
        ("float[b, 77] x, seq(float) others", "not a tensor"),
        ("float[1000000, 77] x", "would have over"),
        ("float[b, n] x", "the original itself fails"),
    ],
)
def test_it_says_when_no_input_can_be_made(inputs, words):
    text = f"g ({inputs}) => (float[?, 8] y) {{ h = MatMul(x, w) y = Softmax(h) }}"
    report = onnxlut.rewrite(parse(text, weights={"w": normal(77, 8)})).report
    assert (report.checked, report.check_runs) == (True, 0)
    assert any("was not run" in notice and words in notice for notice in report.notices)


def test_a_count_that_rounding_decides_may_differ():
    text = """g (float[b, 64, 512] x) => (int64[3, ?] y) {
        h = MatMul(x, w) some = Greater(h, zero) y = NonZero(some) }"""
    model = parse(text, weights={"zero": np.float32(0), **WEIGHTS})
    result = onnxlut.rewrite(model, float_ends=False)
    assert any(
        run(result.model, feed)[0].shape != run(model, feed)[0].shape for feed in small_feeds(model)[:2]
    )
    assert result.report.check_runs == 2


def test_a_run_ends_at_the_limit_on_time(plant, monkeypatch):
    monkeypatch.setattr(trials, "SECONDS", 2.0)
    plant(ENDLESS)
    report = onnxlut.rewrite(parse(SOFTMAX, weights=WEIGHTS), quantize=False).report
    assert report.check_runs == 0
    assert any("over 2 seconds" in notice for notice in report.notices)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
def test_a_run_ends_at_the_limit_on_memory():
    text = f"g (float[1, 1, 1] x) => (float[1, 1, 1] y) {{ good = Softmax(x) {HUGE} }}"
    report = onnxlut.rewrite(parse(text)).report
    assert any("needs over 2,048 MB" in notice for notice in report.notices)


def test_a_process_that_was_killed_is_replaced():
    model = parse(SOFTMAX, weights=WEIGHTS)
    onnxlut.rewrite(model, quantize=False)
    for process in trials._IDLE:
        process.close()
    assert onnxlut.rewrite(model, quantize=False).report.check_runs == 2


def test_with_no_python_to_start_the_result_is_still_loaded(monkeypatch):
    monkeypatch.setattr(trials, "_IDLE", [])
    monkeypatch.setattr(sys, "executable", os.devnull)
    report = onnxlut.rewrite(parse(SOFTMAX, weights=WEIGHTS), quantize=False).report
    assert (report.checked, report.check_runs) == (True, 0)
    assert any("no Python process" in notice for notice in report.notices)
