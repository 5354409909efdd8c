"""`--shape` fixes inputs, folds arithmetic on shapes, and records a shape for every tensor."""

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.analysis.fact import declared
from onnxlut.inputs.synthetic import synthetic_feeds
from onnxlut.model.protos import bodies
from tests.support import assert_refused, cli, normal, op_types, parse, rewritten, run, session
from tools import small_models


def recorded(model):
    infos = (info for body in bodies(model) for info in (*body.input, *body.value_info, *body.output))
    return {info.name: declared(info).dims for info in infos}


def assert_fixed(model):
    onnx.checker.check_model(model, full_check=True)
    shapes = recorded(model)
    for name in (name for body in bodies(model) for node in body.node for name in node.output if name):
        assert all(isinstance(size, int) for size in shapes[name]), name
    assert "Shape" not in op_types(model)


@pytest.mark.parametrize(
    "options",
    [{"no_divider": True}, {"no_divider": True, "scale_rows": False}, {"backend": "fused"}],
    ids=str,
)
def test_every_recorded_shape_is_the_one_that_the_tensor_has(options):
    model = small_models.decoder(layers=1)
    feed = next(synthetic_feeds(model, {"input_ids": (2, 9)}, count=1))
    result = onnxlut.rewrite(model, shapes={"input_ids": (2, 9)}, **options)
    assert not [notice for notice in result.report.notices if "fixed shape" in notice]
    fixed = result.model
    assert_fixed(fixed)
    np.testing.assert_allclose(
        run(fixed, feed)[0], run(onnxlut.rewrite(model, **options).model, feed)[0], atol=0.05
    )
    dims = {tensor.name: tensor.dims for tensor in fixed.graph.initializer}
    assert all(dims[node.input[3]] == [] for node in fixed.graph.node if node.op_type == "MatMulInteger")
    fixed.graph.output.extend(fixed.graph.value_info)
    for info, value in zip(fixed.graph.output, session(fixed).run(None, feed), strict=True):
        assert declared(info).dims == value.shape


CACHED = """g (float[batch, new] x, float[batch, past] cache, float[batch, "past + new"] mask)
    => (float[batch, all] y) { joined = Concat<axis = 1>(cache, x)  y = Mul(joined, mask) }"""


@pytest.mark.parametrize(
    "shapes", [{"x": (1, 3), "past": (4,)}, {"batch": (1,), "new": (3,), "cache": (1, 4)}]
)
def test_sizes_spread_through_symbols_and_their_sums(shapes):
    found = recorded(rewritten(parse(CACHED), shapes=shapes).model)
    assert (found["cache"], found["mask"], found["y"]) == ((1, 4), (1, 7), (1, 7))


def test_a_shape_that_stays_open_is_named():
    result = rewritten(parse(CACHED), shapes={"x": (1, 3)})
    assert any("no fixed shape" in notice and "'cache'" in notice for notice in result.report.notices)
    feed = {"x": normal(1, 3), "cache": normal(1, 2), "mask": normal(1, 5)}
    assert run(result.model, feed)[0].shape == (1, 5)


BRANCHING = """
    g (float[n, 4] x, bool flag) => (float[?, ?] y) {
        size = Size(x)  small = Less(size, ten)
        a = If(small) <
            then_branch = a1 () => (float[?, ?] t) { w = Neg(x)  t = local.Twice(w) },
            else_branch = a2 () => (float[?, ?] t) { w = Abs(x)  t = Transpose(w) }>
        y = If(flag) <
            then_branch = b1 () => (float[?, ?] t) { w = Shape(a)  t = Expand(one, w) },
            else_branch = b2 () => (float[?, ?] t) { w = Relu(a)  t = Add(w, one) }> }
    <domain: "local", opset_import: ["": 17]>
    Twice (p) => (q) { q = Concat<axis = 0>(p, p) }"""


@pytest.mark.parametrize("rows", [2, 3])
def test_a_branch_that_shapes_decide_takes_the_place_of_its_if(rows):
    model = parse(BRANCHING, weights={"ten": np.int64(10), "one": np.float32(1)}, domains=["local"])
    fixed = rewritten(model, shapes={"n": (rows,)}).model
    assert_fixed(fixed)
    assert op_types(fixed).count("If") == 1
    for flag in True, False:
        feed = {"x": normal(rows, 4), "flag": np.array(flag)}
        np.testing.assert_array_equal(run(fixed, feed)[0], run(model, feed)[0])


def test_what_is_random_or_huge_or_can_be_fed_is_not_folded():
    text = """g (float[n] x, float offset) => (float[n] y, float[n, n] z) {
        s = Shape(x)  ones = ConstantOfShape<value = float[1] {1}>(s)  noise = RandomUniformLike(ones)
        moved = Add(ones, offset)  y = Add(noise, moved)  both = Concat<axis = 0>(s, s)
        z = Expand(ones, both) }"""
    fixed = rewritten(parse(text, weights={"offset": np.float32(1)}), shapes={"x": (3000,)}, check=True).model
    assert op_types(fixed) == ["RandomUniformLike", "Add", "Add", "Expand"]


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        ("x=1x3x5", ["'x'", "1 x 3 x 5", "batch x new"]),
        ("tokens=1x3", ["'tokens'", "x, cache, mask"]),
        ("x", ["should look like"]),
        ("mask=1x9", ["Mul", "does not fit"]),
    ],
)
def test_a_shape_that_cannot_be_is_refused(shape, words, tmp_path):
    onnx.save(parse(CACHED), tmp_path / "m.onnx")
    shapes = ["--shape", "cache=1x2", "--shape", "new=3", "--shape", shape]
    assert_refused(cli("rewrite", tmp_path / "m.onnx", *shapes), *words)
    assert not (tmp_path / "m.lut.onnx").exists()


def test_in_a_folder_a_name_need_fit_only_one_model(tmp_path):
    (tmp_path / "in").mkdir()
    onnx.save(parse(CACHED), tmp_path / "in/a.onnx")
    onnx.save(parse("g (float[k] v) => (float[k] y) { y = Neg(v) }"), tmp_path / "in/b.onnx")
    assert cli("rewrite", tmp_path / "in", "-o", tmp_path / "out", "--shape", "v=5").exit_code == 0
    assert recorded(onnx.load(tmp_path / "out/b.onnx"))["y"] == (5,)
    assert_refused(cli("rewrite", tmp_path / "in", "-o", tmp_path / "no", "--shape", "u=5"), "'u'")


@pytest.mark.parametrize("repeated", [False, True])
def test_verify_makes_feeds_of_the_fixed_shapes(repeated):
    shapes = {"x": (1, 3), "past": (4,)}
    fixed = rewritten(parse(CACHED), shapes=shapes).model
    assert onnxlut.verify(parse(CACHED), fixed, shapes=shapes if repeated else None).passed
