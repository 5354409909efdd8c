"""Rotation and smoothing: outliers cost little wherever they are, and the product stays the same."""

import os
import subprocess
import sys

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.arithmetic.linear import has_small_pairs
from onnxlut.quantize.rounding import round_against_mean
from onnxlut.quantize.smoothing import Rotation, smoothing
from tests.quantize.support import arrays, assert_close, model_of
from tests.support import language_model, normal, op_types, parse, run, sqnr, token_feed
from tools import small_models

BACKENDS = pytest.mark.parametrize("backend", ["graph", "fused"])


def level(model, feed, **options):
    return sqnr(run(model, feed)[0], run(onnxlut.rewrite(model, **options).model, feed)[0])


def rotations(model):
    return sum("hadamard" in name for node in model.graph.node for name in node.input)


@pytest.mark.parametrize("depth", [5, 16, 48, 77, 128])
def test_the_stored_weights_undo_the_rotation(depth):
    x, w = normal(7, depth), normal(depth, 9)
    rotation = Rotation.after(smoothing(np.exp(4 * normal(depth)), np.ones(depth)), 64)
    assert rotation.block == {5: 0, 16: 16, 48: 16, 77: 16, 128: 64}[depth]
    assert sqnr(x @ w, rotation.of_rows(x) @ rotation.of_weights(w)) > 110


@BACKENDS
@pytest.mark.parametrize("depth", [128, 96, 100, 77])
def test_an_outlier_that_no_weight_tells_of_is_spread(backend, depth):
    """Each row has it in another channel. With one range for each row, the rest would keep 26 dB."""
    x, w = normal(64, depth), normal(depth, 200)
    spikes = 50 * np.eye(64, depth, dtype=np.float32)
    model = model_of("y = MatMul(x, w)", {"x": x}, {"w": w})
    after = onnxlut.rewrite(model, backend=backend).model
    assert sqnr((x + spikes) @ w, run(after, {"x": x + spikes})[0]) > 39


@pytest.mark.parametrize("options", [{}, {"backend": "fused"}, {"weights_only": True}])
def test_channels_that_only_a_run_shows_are_smoothed(options):
    """A product of two equal values has a large mean square where independent ones would not."""
    large = np.isin(np.arange(128), [3, 40, 70, 100])
    weights = {"table": normal(500, 128) * np.where(large, 3, 1).astype("f"), "four": np.float32(4)}
    weights["w"] = normal(128, 64) * np.where(large, 0.02, 1).astype("f")[:, None]
    text = "e = Gather(table, {0})  p = Pow(e, four)  y = MatMul(p, w)"
    ids = np.arange(400)[None]
    probed, estimated = (
        level(
            model_of(text.format(name), {name: ids}, weights),
            {name: ids},
            keep_float="table",
            **options,
        )
        for name in ("input_ids", "codes")
    )
    assert probed > estimated + 1


@pytest.mark.parametrize(
    "options", [{}, {"backend": "fused"}, {"weights_only": True}, {"reduce_range": True}]
)
def test_rounding_leaves_no_constant_error_where_the_input_has_a_mean(options):
    weights = {"table": normal(500, 1024) + 3 * normal(1024), "w": normal(1024, 300)}
    ids = np.arange(400)[None]

    def constant_error(name):
        model = model_of(f"e = Gather(table, {name})  y = MatMul(e, w)", {name: ids}, weights)
        after = onnxlut.rewrite(model, keep_float="table", **options).model
        return np.std((run(after, {name: ids})[0] - run(model, {name: ids})[0]).mean(1))

    assert constant_error("input_ids") < constant_error("codes") / 2


@pytest.mark.parametrize("depth", [1, 33, 256])
def test_weights_that_lean_stay_close_and_cannot_saturate(depth):
    """Every pair is at the limit, and a few channels hold nearly all of the mean."""
    weights = (np.sign(normal(1, 500)) * (63.4 + abs(normal(depth, 500)).clip(0, 0.55)) / 127).astype("f")
    weights[::2] += np.sign(weights[::2]) * np.float32(0.5 / 127)
    weights[1::2] -= np.sign(weights[1::2]) * np.float32(0.5 / 127)
    integers, scale = round_against_mean(weights, np.exp(2 * normal(depth)), False, 128)
    assert has_small_pairs(integers)
    assert abs(integers - weights / scale).max() < 2


def test_a_model_that_cannot_run_on_random_tokens_is_still_quantized():
    feed = {"input_ids": np.arange(6)[None]}
    weights = {"table": normal(50, 64), "w": normal(64, 64), "six": np.array([6, 64])}
    model = model_of("e = Gather(table, input_ids)  r = Reshape(e, six)  y = MatMul(r, w)", feed, weights)
    assert assert_close(model, feed).report.weights_quantized == 2


@BACKENDS
def test_the_same_input_gives_the_same_bytes(backend):
    first, second = (onnxlut.rewrite(small_models.decoder(), backend=backend).model for _ in "ab")
    assert first.SerializeToString() == second.SerializeToString()


def test_the_bytes_do_not_depend_on_the_number_of_threads(tmp_path):
    """BLAS shares out a product with this many columns, and then sums in another order."""
    source = tmp_path / "model.onnx"
    onnx.save(model_of("y = MatMul(x, w)", {"x": normal(2, 256)}, {"w": normal(256, 3072)}), source)

    def written(threads):
        command = [sys.executable, "-m", "onnxlut", "rewrite", source, "--no-check"]
        subprocess.run(command, check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": threads})
        return source.with_suffix(".lut.onnx").read_bytes()

    assert written("1") == written("2")


@BACKENDS
@pytest.mark.parametrize("width", [64, 72])
def test_a_tied_table_is_stored_once_and_its_rows_are_turned_back(backend, width):
    feed = {"i": np.arange(90).reshape(2, 45)}
    text = "e = Gather(table, i)  t = Transpose(table)  y = MatMul(e, t)"
    table = normal(128, width) * np.where(np.arange(width) == 7, 20, 1).astype("f")
    result = assert_close(model_of(text, feed, {"table": table}, "y e"), feed, least=38, backend=backend)
    assert len([array for array in arrays(result.model, np.int8) if array.ndim]) == 1
    assert rotations(result.model)


@BACKENDS
def test_a_table_that_is_summed_by_rows_is_not_rotated(backend):
    feed = {"i": np.arange(64), "x": normal(5, 64)}
    model = model_of("e = Gather(table, i)  y = MatMul(x, table)", feed, {"table": normal(64, 48)}, "y e")
    assert not rotations(assert_close(model, feed, least=35, backend=backend).model)


@BACKENDS
def test_weights_that_share_inputs_share_a_rotation(backend):
    feed = {"x": normal(5, 64), "z": normal(5, 64, seed=1)}
    weights = {"u": normal(64, 32), "v": normal(64, 32, seed=1) * np.geomspace(1, 30, 64, dtype="f")[:, None]}
    model = model_of("a = MatMul(x, u)  b = MatMul(x, v)  c = MatMul(z, v)", feed, weights, "a b c")
    after = assert_close(model, feed, backend=backend).model
    assert op_types(after).count("QuantizeLinear" if backend == "graph" else "LutLinear") == 2


ATTENTION = """g (float[b, n, 64] x, float[b, 2, n, n] p) => (float[b, n, 64] y {outputs}) {{
    m = MatMul(x, wv)  v = Add(bias, m)  s = Reshape(v, split)  h = Transpose<perm = [0, 2, 1, 3]>(s)
    a = MatMul(p, h)  t = Transpose<perm = {perm}>(a)  j = Reshape(t, join)  y = MatMul(j, wo) }}"""


@pytest.mark.parametrize(
    ("outputs", "perm", "count"),
    [
        ("", [0, 2, 1, 3], 1),
        (", float[b, 2, n, 32] h", [0, 2, 1, 3], 2),  # A cache shows V.
        (", float[b, n, 64] j", [0, 2, 1, 3], 2),
        ("", [0, 2, 3, 1], 2),
    ],
)
def test_the_output_projections_rotation_goes_into_v_where_nothing_else_sees_it(outputs, perm, count):
    sizes = np.geomspace(1, 20, 64, dtype="f")
    weights = {"wv": normal(64, 64) * sizes, "wo": normal(64, 64, seed=1), "bias": 10 * normal(64) * sizes}
    weights |= {"split": np.array([0, 0, 2, 32]), "join": np.array([0, 0, 64])}
    model = parse(ATTENTION.format(outputs=outputs, perm=perm), weights=weights)
    result = assert_close(model, {"x": normal(2, 9, 64), "p": normal(2, 2, 9, 9)}, least=35)
    assert rotations(result.model) == count


@pytest.mark.parametrize(
    ("shape", "axis"), [((64, 1, 96), 0), ((96, 64), 1), ((3, 64, 32), -2), ((2, 3, 16, 64), 3)]
)
@pytest.mark.parametrize("indices", [0, [0, 63], [[1, 0], [-1, 2]]], ids=str)
def test_each_slice_of_a_table_has_its_own_scale(shape, axis, indices):
    table = np.moveaxis(np.moveaxis(normal(*shape), axis, -1) * np.logspace(-3, 0, 64, dtype="f"), -1, axis)
    model = model_of(f"y = Gather<axis = {axis}>(table, i)", {"i": np.array(indices)}, {"table": table})
    result = assert_close(model, {"i": np.zeros_like(indices)}, least=40)
    assert result.report.weights_quantized == 1
    assert level(model, {"i": np.array(indices)}) > 40


@pytest.mark.parametrize(("skips", "quantized"), [(False, 0), (True, 6)])
def test_a_long_stack_of_convolutions_stays_float_unless_it_has_skip_connections(skips, quantized):
    feed, weights, text = {"h0": normal(1, 32, 40)}, {"gain": np.ones(40, "f")}, ""
    for i in range(6):
        weights[f"w{i}"] = normal(32, 32, 3, seed=i, scale=0.1)
        text += f"c{i} = Conv<pads = [1, 1]>(h{i}, w{i})  s{i} = Sigmoid(c{i})  g{i} = Mul(c{i}, s{i})"
        text += f"  h{i + 1} = Add(g{i}, h{i}) " if skips else f"  h{i + 1} = Identity(g{i}) "
    model = model_of(f"{text} y = LayerNormalization(h6, gain)", feed, weights)
    assert assert_close(model, feed, backend="fused").report.weights_quantized == quantized


def test_a_transformer_is_valid_onnx_and_close():
    model = language_model()
    onnx.checker.check_model(assert_close(model, token_feed()).model, full_check=True)
