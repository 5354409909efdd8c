"""`--no-divider` on whole models, in every scope, and through each command."""

import json

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.inputs.synthetic import synthetic_feeds
from tests.no_divider import assert_divider_free, assert_plain, model_of
from tests.support import cli, normal, parse, rewritten, run, sqnr
from tools import small_models

SHAPES = {"input_ids": (2, 12)}


@pytest.fixture(scope="module", params=[small_models.encoder, small_models.decoder])
def transformer(request):
    model = request.param(layers=1)
    return model, next(synthetic_feeds(model, SHAPES, count=1))


@pytest.mark.parametrize(
    "options",
    [{"quantize": False}, {"quantize": True}, {"quantize": True, "scale_rows": False, "backend": "op"}],
    ids=str,
)
def test_a_transformer_loses_every_hard_op_and_no_accuracy(transformer, options, tmp_path):
    model, feed = transformer
    softmax_only, free = (onnxlut.rewrite(model, no_divider=flag, **options) for flag in (False, True))
    assert softmax_only.report.hard_ops and not free.report.hard_ops
    assert free.report.table_bytes > softmax_only.report.table_bytes
    assert_plain(free.model)
    exact = run(model, feed)[0]
    assert sqnr(exact, run(free.model, feed)[0]) > sqnr(exact, run(softmax_only.model, feed)[0]) - 0.5


def test_the_optimizer_puts_no_hard_op_back(transformer, tmp_path):
    options = onnxlut.runtime.sessions.quiet_options()
    options.optimized_model_filepath = str(tmp_path / "optimized.onnx")
    onnxlut.session(onnxlut.rewrite(transformer[0], no_divider=True).model, options=options)
    assert onnxlut.inspect(tmp_path / "optimized.onnx").dividing_ops == {}


@pytest.mark.parametrize("flag", [True, False])
def test_subgraphs_and_functions_of_two_types(flag):
    text = """
        g (float[n, 8] x, bool flag) => (float[n, 8] y, float16[n, 8] z) {
            h = Cast<to = 10>(x)  z = local.Call<slope = 0.5>(h)
            y = If(flag) <
                then_branch = a () => (float[n, 8] t) { s = local.Call<slope = 2.0>(x)  t = Div(s, gain) },
                else_branch = b () => (float[n, 8] e) { e = LayerNormalization(x, gain) }> }
        <domain: "local", opset_import: ["": 17]>
        Call <slope> (a) => (b) { e = Elu<alpha: float = @slope>(a)  s = Sigmoid(e)  b = Div(a, s) }"""
    model = parse(text, weights={"gain": normal(8) + 3}, domains=["local"])
    feed = {"x": normal(3, 8), "flag": np.array(flag)}
    result = rewritten(model, no_divider=True)
    assert_plain(result.model)
    (y, z), (found_y, found_z) = run(model, feed), run(result.model, feed)
    assert sqnr(y, found_y) > 100 and sqnr(z, found_z) > 55 and found_z.dtype == np.float16


def test_arithmetic_on_shapes_is_counted_apart():
    feed = {"x": normal(6, 4)}
    text = "s = Shape(x)  h = Div(s, two)  r = Slice(x, zeros, h)  y = Sqrt(r)"
    model = model_of(text, feed, two=np.int64(2), zeros=[0, 0])
    found = onnxlut.inspect(model)
    assert (found.dividing_ops, found.shape_ops) == ({"Sqrt": 1}, {"Div": 1})
    report = rewritten(model, no_divider=True).report
    assert (report.hard_ops, report.shape_ops) == ({}, {"Div": 1})
    assert assert_divider_free(model, feed, shapes={"x": (6, 4)}).shape_ops == {}


@pytest.mark.parametrize(
    "op",
    ["Pow(x, x)", "Exp(x)", "Erf(x)", "Softplus(x)", "Sin(x)", "ReduceL2(x)", "LogSoftmax(x)", "Atan(x)"],
)
def test_inspect_counts_every_hard_op(op):
    assert onnxlut.inspect(model_of(f"y = {op}", {"x": normal(4)})).dividing_ops == {op.split("(")[0]: 1}


@pytest.mark.parametrize(("scale", "hard"), [(1.0, False), (0.5, True), ("input", True), ("default", True)])
def test_a_quantizer_is_hard_unless_its_scale_is_the_constant_1(scale, hard):
    feed = {"x": normal(4)} | ({"s": np.ones((), np.float32)} if isinstance(scale, str) else {})
    stored = {} if scale == "input" else {"s": 1.0 if scale == "default" else scale}
    model = model_of("y = QuantizeLinear(x, s)", feed, **stored)
    assert onnxlut.inspect(model).dividing_ops == ({"QuantizeLinear": 1} if hard else {})
    assert bool(assert_divider_free(model, feed).other_sites.get("math")) == hard


def test_an_op_of_an_unknown_domain_counts_as_hard():
    model = parse("g (float[4] x) => (float[4] y) { y = vendor.Add(x, x) }", domains=["vendor"])
    assert onnxlut.inspect(model, no_divider=True).hard_ops_left == {"Add": 1}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        onnx.save(model_of(text, {"x": normal(4, 8)}), tmp_path / "m.onnx")
        return tmp_path / "m.onnx"

    return save


def test_the_summary_names_the_flag_and_the_flag_empties_it(saved, tmp_path):
    path = saved("s = Softmax(x)  y = Tanh(s)")
    plain = cli("rewrite", path)
    assert plain.exit_code == 0 and "1 left (Tanh x1)" in plain.stdout
    assert "If your chip cannot, add --no-divider" in plain.stdout
    again = cli("rewrite", path.with_suffix(".lut.onnx"), "--no-divider")
    assert again.exit_code == 1 and "already rewritten" in again.stdout
    free = cli("rewrite", path, "--no-divider", "--report", tmp_path / "report.json")
    assert free.exit_code == 0 and "none left" in free.stdout
    report = json.loads((tmp_path / "report.json").read_text())
    assert (len(report["sites"]), report["other_sites"]["activation"][0]["method"]) == (1, "tanh")
    assert "leaves: none" in cli("inspect", path, "--no-divider").stdout


@pytest.mark.parametrize(
    ("text", "options", "name"),
    [
        ("e = Exp(x)  [angle] y = Atan(e)", [], "angle (Atan)"),
        ("[kept] y = Softmax(x)", ["--exclude", "kept"], "kept"),
    ],
)
def test_a_hard_op_that_is_left_fails_the_command_but_the_model_is_written(saved, text, options, name):
    path = saved(text)
    result = cli("rewrite", path, "--no-divider", *options)
    assert result.exit_code == 1 and f"1 hard op left: {name}" in result.stderr
    assert path.with_suffix(".lut.onnx").exists()


def test_verify_splits_the_error_by_kind(transformer, tmp_path):
    model, feed = transformer
    onnx.save(model, tmp_path / "m.onnx")
    onnxlut.rewrite(model, tmp_path / "r.onnx", quantize=False, no_divider=True)
    result = onnxlut.verify(model, tmp_path / "r.onnx", feed)
    kinds = {kind: metrics.sqnr_db for kind, metrics in result.outputs[0].kinds.items()}
    assert result.passed and kinds.pop("softmax") < 80
    assert kinds.keys() == {"norm", "activation", "math"} and min(kinds.values()) > 90
    assert (
        "activation" in cli("verify", tmp_path / "m.onnx", tmp_path / "r.onnx", "--shape", "length=8").stdout
    )


def test_tune_keeps_the_model_free_of_hard_ops():
    feeds = [{"x": normal(4, 8, seed=seed)} for seed in range(3)]
    model = model_of("h = MatMul(x, w)  t = Tanh(h)  y = Softmax(t)", feeds[0], w=normal(8, 8))
    result = onnxlut.tune(model, feeds, no_divider=True, threads=1)
    assert result.passed and result.plan.no_divider
    assert_plain(result.model)


def test_verify_and_tune_take_integers_quantizers_and_log_softmax():
    feeds = [{"a": np.arange(1, 30), "x": normal(4, 9, seed=seed)} for seed in range(3)]
    text = """y = Div(a, k)  q, s, z = DynamicQuantizeLinear(x)  w = DequantizeLinear(q, s, z)
        l = LogSoftmax(x)  p = Softmax(w)"""
    model = model_of(text, feeds[0], "y p l", k=np.int64(3))
    tuned = onnxlut.tune(model, feeds, no_divider=True, threads=1)
    assert tuned.passed and not tuned.report.hard_ops
    errors = onnxlut.verify(model, tuned.model, feeds).other_sites["math"]
    assert [error.name for error in errors] == ["y", "q", "l"] and min(e.sqnr_db for e in errors) > 120
