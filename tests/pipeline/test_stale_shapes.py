"""A size that the file records wrongly, or that ONNX infers wrongly, does not reach the rewritten model."""

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.analysis.fact import declared
from onnxlut.analysis.facts import Facts
from onnxlut.model.marks import Mark, write_marks
from onnxlut.model.scope import Scopes
from tests.random_graphs import ARITHMETIC, FLAT, NESTED, random_graph, run_unoptimized
from tests.support import BACKENDS, normal, op_types, parse, rewritten, run, session

OPTIONS = [*({"backend": backend} for backend in BACKENDS), {"no_divider": True}]


def assert_close(model, feeds, expected, label=""):
    running = session(model)
    for feed, outputs in zip(feeds, expected, strict=True):
        for want, got in zip(outputs.values(), running.run(None, feed), strict=True):
            assert want.shape == got.shape, label
            assert np.abs(want - got).max() <= 0.02 + 0.1 * np.abs(want).max(), label


def check(seed):
    graph = random_graph(seed, 6, [*FLAT, *NESTED, *ARITHMETIC * 3], dynamic=0.7)
    outputs = list(graph.values)[-1:0:-3]
    dynamic = graph.model(outputs)
    expected = run_unoptimized(dynamic, graph.feeds)
    stale = onnx.shape_inference.infer_shapes(graph.model(outputs, graph.values["x"].shape), data_prop=True)
    stale.graph.input[0].CopyFrom(dynamic.graph.input[0])
    cases = [(options, slice(None)) for options in OPTIONS]
    cases.append(({**OPTIONS[seed % 4], "shapes": {"x": graph.feeds[1]["x"].shape}}, slice(1, 2)))
    for options, feeds in cases:
        label = "\n".join([f"{options} {graph.dims} {outputs}", *graph.steps, *graph.functions])
        result = onnxlut.rewrite(stale, check=False, **options).model
        if result == stale:  # Nothing was replaced, so it is as right or wrong as it came.
            continue
        try:
            assert_close(result, graph.feeds[feeds], expected[feeds])
        except Exception as error:
            # ONNX Runtime plans its buffers by the size that it infers, which a later Reshape cannot mend.
            if "re-use buffer" in str(error) and Facts(Scopes(result)).disputed():
                with pytest.raises(onnxlut.CheckError):
                    onnxlut.rewrite(stale, **options)
                continue
            raise AssertionError(f"{error!r} {label}") from error


@pytest.mark.parametrize("first", range(0, 40, 10))
def test_axes_made_dynamic_after_the_export(first):
    for seed in range(first, first + 10):
        check(seed)


def dims_of(infos):
    return {info.name: declared(info).dims for info in infos}


def test_only_proved_sizes_stay_in_the_file():
    text = """g (float[n, 8] x) =>
        (float[1, 8] stale, float[rows, 8] named, float[2, 3] kept, float[2, 3] read)
        <float[1, 8] a, float[n, width] b, float[n, 8] c> {
        a = Neg(x)  b = Abs(a)  stale = Softmax(b)  named = Neg(b)  c = unknown.Op(b)
        kept = unknown.Op(c)  read = unknown.Op(c)  last = Neg(read) }"""
    graph = onnxlut.rewrite(parse(text, domains=["unknown"])).model.graph
    inner = dims_of(graph.value_info)
    assert [inner[name] for name in "abc"] == [(None, 8), ("n", 8), (None, None)]
    assert list(dims_of(graph.output).values()) == [(None, 8), ("rows", 8), (2, 3), (None, None)]


def test_a_model_with_nothing_to_replace_keeps_its_records():
    model = parse("g (float[n, 8] x) => (float[1, 8] y) <float[1, 8] a> { a = Neg(x) y = Abs(a) }")
    assert onnxlut.rewrite(model).model == model


def test_an_earlier_rewrites_records_are_not_trusted():
    text = """g (float[?, 8] x) => (float[8] y) <float[2, 8] p> {
        p = Compress<axis = 0>(x, all) y = ReduceMean<axes = [0], keepdims = 0>(p) }"""
    model, feeds = parse(text, weights={"all": [True] * 5}), [{"x": 5 + normal(5, 8)}]
    write_marks(model.graph.node[:1], Mark("softmax", "p"))
    assert_close(rewritten(model, no_divider=True).model, feeds, run_unoptimized(model, feeds))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(
    "node",
    [
        "p = MaxPool<kernel_shape = [3], strides = [3], pads = [2, 2], ceil_mode = 1>(x)",
        "p, where = MaxPool<kernel_shape = [3], strides = [11], pads = [1, 1], ceil_mode = 1>(x)",
        'p = Resize<mode = "linear">(x, , by)',
        "p = Slice(x, last, end, last, last)",
        'm = ReduceMax<axes = [0]>(x) p = Einsum<equation = "abc,adc->abd">(m, x)',
    ],
)
def test_a_size_that_onnx_infers_wrongly(node, options):
    weights = {"by": np.float32([1, 1, 0.7]), "last": [-1], "end": [2**63 - 1]}
    text = f"g (float[n, 4, 10] x) => (float[n, 4, ?] y) {{ {node} q = Softmax(p) y = Softmax<axis = 0>(q) }}"
    model, feeds = parse(text, weights=weights), [{"x": normal(3, 4, 10)}]
    for shapes in {}, {"n": (3,)}:
        result = rewritten(model, shapes=shapes, **options).model
        onnx.checker.check_model(result, full_check=True)
        assert_close(result, feeds, run_unoptimized(model, feeds))


def test_a_size_is_pinned_once():
    text = 'g (float[1, 4, 10] x) => (float[1, 4, ?] y) { y = Resize<mode = "linear">(x, , by) }'
    once = rewritten(parse(text, weights={"by": np.float32([1, 1, 0.7])})).model
    assert op_types(once) == op_types(rewritten(once).model) == ["Resize", "Reshape"]


def test_verify_takes_a_fixed_shape_that_a_stale_output_contradicts():
    model = parse("g (float[n, 8] x) => (float[1, 8] y) { y = Softmax(x) }")
    fixed = rewritten(model, shapes={"n": (4,)}).model
    assert run(fixed, {"x": normal(4, 8)})[0].shape == (4, 8)
    assert onnxlut.verify(model, fixed, threads=1).passed
