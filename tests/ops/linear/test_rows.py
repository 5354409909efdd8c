"""The row quantizer and the product around it, as standard ops."""

import numpy as np
import onnx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import onnxlut
from onnxlut.arithmetic.rows import INVERSES, LEVELS, STEPS, ZERO_POINT, quantize_rows
from onnxlut.model.protos import all_nodes
from onnxlut.runtime.sessions import quiet_options
from tests.quantize.support import arrays, assert_close, model_of
from tests.support import language_model, normal, op_types, parse, run, sqnr, untyped

DEPTH = 96
GAINS = np.where(np.arange(DEPTH) == 5, 60, 1).astype(np.float32)
WEIGHTS = {"w": normal(DEPTH, 40), "wt": normal(40, DEPTH), "b": normal(40), "gains": GAINS}
PRODUCTS = {
    "plain": "y = MatMul(x, w)",
    "biased": "h = MatMul(x, w)  y = Add(b, h)",
    "gemm": "y = Gemm<transB = 1>(x, wt, b)",
    "outliers": "g = Mul(x, gains)  h = MatMul(g, w)  y = Add(h, b)",
}
GELU = "d = Div(a, root)  e = Erf(d)  s = Add(e, one)  m = Mul(a, s)  y = Mul(m, half)"


def product(name, **options):
    model = untyped(PRODUCTS[name], {"x": normal(2, DEPTH)}, weights=WEIGHTS, **options)
    return model, onnxlut.rewrite(model).model


@settings(max_examples=200)
@given(st.floats(-100, 126), st.floats(-3, 3), st.integers(1, 70), st.integers(0, 99))
def test_any_row_fills_the_byte_and_comes_back_within_half_a_step(octave, offset, length, seed):
    x = np.float32(np.clip(normal(3, length, seed=seed) + offset, -1.9, 1.9).astype(float) * 2.0**octave)
    levels, level = quantize_rows(x)
    step, peak = level.astype(float) / STEPS, abs(x).max(1, keepdims=True)
    assert (np.abs((levels - float(ZERO_POINT)) * step - x) <= 0.501 * step).all()
    usual = (peak > 2.0**-8) & (peak < 2.0**12)
    assert ((peak / step > np.where(usual, 121, 100)) | (peak < 2.0**-112)).all()


def test_levels_rise_and_their_inverses_agree():
    assert (np.diff(LEVELS[1:].ravel()) > 0).all()
    np.testing.assert_allclose(LEVELS[1:].ravel()[:-1] * INVERSES[1:].ravel()[:-1], STEPS, rtol=2e-7)


@pytest.mark.parametrize("opset", [11, 13, 18])
def test_the_graph_gives_numpys_bytes(opset):
    x = normal(50, DEPTH) * np.float32(10.0 ** np.linspace(-30, 30, 50))[:, None]
    _, after = product("plain", opset=opset)
    (node,) = (node for node in all_nodes(after) if node.op_type == "MatMulInteger")
    (magnitudes,) = (node for node in all_nodes(after) if node.op_type == "Abs")
    after.graph.output.extend(onnx.ValueInfoProto(name=n.input[0]) for n in (node, magnitudes))
    _, levels, rotated = run(after, {"x": x})
    assert np.array_equal(levels, quantize_rows(rotated)[0])
    np.testing.assert_allclose(*(np.linalg.norm(v.astype(float), axis=1) for v in (x, rotated)), rtol=1e-5)


@pytest.mark.parametrize("name", PRODUCTS)
@pytest.mark.parametrize("threads", [1, 2])
def test_a_row_has_the_same_bits_alone_and_among_any_others(name, threads):
    model, after = product(name)
    sound = normal(25, DEPTH) * np.float32(10.0 ** np.arange(-12, 13))[:, None]
    sound = np.concatenate([sound, np.zeros((1, DEPTH), "f"), np.full((2, DEPTH), [[7], [-0.3]], "f")])
    odd = normal(7, DEPTH)
    odd[0], odd[1], odd[2], odd[3, 9], odd[4, 9], odd[5, 9], odd[6] = (
        np.nan,
        np.inf,
        -np.inf,
        np.inf,
        -np.inf,
        np.nan,
        3e38,
    )
    runner = onnxlut.session(after, threads)
    together = runner.run(None, {"x": np.concatenate([odd, sound] * 9)})[0][: len(odd) + len(sound)]
    alone = np.concatenate([runner.run(None, {"x": row[None]})[0] for row in sound])
    assert together[len(odd) :].tobytes() == alone.tobytes()
    for expected, actual in zip(run(model, {"x": sound})[0], alone, strict=True):
        assert sqnr(expected, actual) > 33 if expected.any() else not actual.any()
    # A row that is not finite must not pass for one that is.
    assert not np.isfinite(together[:5]).any()


@pytest.mark.parametrize("name", ["plain", "biased", "outliers"])
@pytest.mark.parametrize("shape", [(), (0,), (3, 0), (0, 3), (2, 1, 3)])
def test_any_rank_and_empty_inputs(name, shape):
    model, after = product(name, ranks=False)
    feed = {"x": normal(*shape, DEPTH)}
    expected, actual = run(model, feed)[0], run(after, feed)[0]
    assert expected.shape == actual.shape
    assert not expected.size or sqnr(expected, actual) > 33


def test_a_default_rewrite_adds_no_hard_op():
    result = onnxlut.rewrite(language_model())
    assert (
        result.report.hard_ops == onnxlut.inspect(language_model()).dividing_ops == {"LayerNormalization": 3}
    )
    assert not {"Div", "DynamicQuantizeLinear", "Round"} & set(op_types(result.model))


@pytest.mark.parametrize("options", [{}, {"scale_rows": False}, {"scale_rows": False, "per_channel": False}])
def test_no_zero_point_is_a_vector_of_zeros(options):
    weights = {"table": abs(normal(9, 4, 6)), "c": normal(4, 4, 1), "w": normal(6, 8)}
    feed = {"x": np.arange(9)}
    model = model_of("e = Gather(table, x)  h = Conv(e, c)  y = MatMul(h, w)", feed, weights)
    after = onnxlut.rewrite(model, op_types=["Gather", "Conv", "MatMul"], **options).model
    assert {"ConvInteger", "MatMulInteger", "DequantizeLinear"} <= set(op_types(after))
    assert all(array.any() or not array.ndim for array in arrays(after, np.int8) + arrays(after, np.uint8))


@pytest.mark.parametrize("options", [{}, {"per_channel": False}, {"reduce_range": True}])
def test_no_two_neighbouring_products_can_saturate_16_bits(options):
    """That is how x86 without VNNI adds them. The square matrix is read along both of its axes."""
    feed, weights = {"x": normal(4, 65)}, {"w": np.sign(normal(65, 65)) + normal(65, 65, seed=1, scale=0.1)}
    model = model_of("h = MatMul(x, w)  t = Transpose(w)  y = MatMul(h, t)", feed, weights)
    (stored,) = (a for a in arrays(assert_close(model, feed, **options).model, np.int8) if a.ndim)
    for matrix in (stored.astype(int), stored.T.astype(int)):
        assert 115 < abs(matrix[:-1:2] + matrix[1::2]).max() <= 128


def test_a_bias_stays_apart_where_something_else_reads_the_product():
    feed = {"x": normal(3, DEPTH)}
    assert_close(model_of("h = MatMul(x, w)  y = Add(h, b)", feed, WEIGHTS, outputs="y h"), feed)


@pytest.mark.parametrize("gelu", ["y = com.microsoft.Gelu(a)", GELU])
@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_onnx_runtime_keeps_a_bias_apart_from_its_gelu(gelu, shape, tmp_path):
    """Except for a lone vector, whose rank a bias with two axes would change."""
    feed, options = {"x": normal(*shape, DEPTH)}, quiet_options()
    numbers = {"root": np.float32(2**0.5), "one": np.float32(1), "half": np.float32(0.5)}
    model = model_of(f"h = MatMul(x, w)  a = Add(b, h)  {gelu}", feed, WEIGHTS | numbers)
    options.optimized_model_filepath = str(tmp_path / "optimized.onnx")
    onnxlut.session(assert_close(model, feed).model, options=options)
    assert ("BiasGelu" in op_types(onnx.load(options.optimized_model_filepath))) == (shape == ())


def test_in_a_loop():
    text = """g (float[n, 32] x) => (float[n, 32] y) { y = Loop(count, "", x) <body =
        step (int64 i, bool go, float[n, 32] a) => (bool on, float[n, 32] z) {
            on = Identity(go)  h = MatMul(a, w)  z = Add(h, b) }> }"""
    model = parse(text, weights={"count": np.array(3), "w": normal(32, 32, scale=0.2), "b": normal(32)})
    result = assert_close(model, {"x": normal(4, 32)})
    onnx.checker.check_model(result.model)
    assert "MatMulInteger" in op_types(result.model)
