"""The split before a rewrite is told from the rewritten model, so it is held to the original's own."""

import numpy as np
import pytest

import onnxlut
from onnxlut.packaging.accelerators import split_reports
from onnxlut.pipeline.record import read_record
from tests.support import language_model, normal, parse

SIGNATURE = "g (float[2, 4, 8, 8] x) => (float[2, 4, 8, 8] y)"
MODELS = {
    "transformer": language_model(),
    "down-projection": parse(
        "g (float[4, 256] x) => (float[4, 128] y) { h = MatMul(x, w)  s = Softmax(h)  y = Relu(s) }",
        weights={"w": normal(256, 128)},
    ),
    "flattening": parse(
        "g (float[3, 4, 3] x) => (float[3, 4, 3] y) { s = Softmax(x)  y = Transpose(s) }", 11
    ),
    "subgraph": parse(
        """g (bool c, float[2, n] x) => (float[2, n] y) {
            r = Relu(x)
            y = If(c) <then_branch = a () => (float[2, n] p) { s = Softmax(r)  p = Mul(s, r) },
                       else_branch = b () => (float[2, n] q) { q = Softmax(r) }> }"""
    ),
    "subgraph that reuses outer names": parse(
        """g (bool c, float[2, n] x) => (float[2, n] y, float[2, n] z) {
            y, z = If(c) <
                then_branch = a () => (float[2, n] y, float[2, n] z) { y = Softmax(x)  z = Relu(y) },
                else_branch = b () => (float[2, n] y, float[2, n] z) { z = Relu(x)  y = Relu(z) }> }"""
    ),
    "function": parse(
        f"""{SIGNATURE} {{ a = local.F(x)  y = local.F(a) }}
        <domain: "local", opset_import: ["": 17]> F (i) => (o) {{ s = Softmax(i)  o = Relu(s) }}""",
        domains=["local"],
    ),
    "spelled out": parse(
        f"{SIGNATURE} {{ e = Exp(x)  t = ReduceSum(e, axes)  y = Div(e, t) }}",
        weights={"axes": np.array([-1])},
    ),
    "attention op": parse(f"{SIGNATURE} {{ r = Relu(x)  a = Attention(r, r, r)  y = Relu(a) }}", opset=23),
}


def reports(model, **options):
    model = onnxlut.rewrite(model, **options).model
    return {report.name: report for report in split_reports(model, read_record(model, "model"))}


@pytest.mark.parametrize("backend", ["graph", "op"])
@pytest.mark.parametrize("quantize", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_split_before_is_the_originals(name, quantize, backend):
    told = reports(MODELS[name], backend=backend, quantize=quantize)
    for real in split_reports(MODELS[name], None):
        assert told[real.name].before == real.after != told[real.name].after


def test_fused_attention_comes_back_in_as_many_partitions():
    told = reports(language_model(), backend="fused")
    for real in split_reports(language_model(), None):
        before = told[real.name].before
        assert (before.partitions, before.cpu_ops) == (real.after.partitions, real.after.cpu_ops)


def test_one_softmax_splits_a_partition_in_two():
    model = parse(f"{SIGNATURE} {{ a = Relu(x)  b = Softmax(a)  y = Relu(b) }}")
    for report in reports(model, backend="op").values():
        assert (report.before.accelerated, report.before.partitions) == (3, 1)
        assert (report.after.accelerated, report.after.partitions) == (2, 2)
        assert report.after.cpu_ops == {"ai.onnxlut.LutSoftmax": 1}


@pytest.mark.parametrize(
    ("name", "options", "sites", "products"),
    [
        ("transformer", {}, 2, 7),
        ("transformer", {"quantize": False, "exclude": ["attention0"]}, 1, 0),
        ("transformer", {"exclude": ["*"]}, 0, 7),
        ("attention op", {}, 0, 0),
        ("spelled out", {}, 0, 0),
    ],
)
def test_only_what_nnapi_took_counts_as_moved(name, options, sites, products):
    report = reports(MODELS[name], **options)["NNAPI"]
    assert (report.sites_moved, report.products_moved) == (sites, products)


def test_nodes_out_of_order_and_shape_arithmetic():
    model = parse(f"{SIGNATURE} {{ y = Reshape(a, s)  s = Abs(t)  t = Shape(a)  a = Relu(x) }}")
    for report in split_reports(model, None):
        assert (report.after.nodes, report.after.accelerated, report.after.partitions) == (2, 2, 1)
