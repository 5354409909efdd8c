"""Attention from a plain export, with its rotary embedding and its cache, as one op."""

from collections import Counter

import numpy as np
import onnx
import pytest

import onnxlut
from tests.ops.attention.exports import SIZE, Export, Family, feed
from tests.support import assert_replaced, normal, op_types, rewritten, run, sqnr

FAMILIES = {
    "llama": Family(),
    "llama from dynamo": Family(dynamo=True),
    "qwen": Family(norms=True),
    "phi": Family(kv_heads=4, reach=8),
    "gpt-neox": Family(kv_heads=4, reach=4, packed=True),
    "interleaved": Family(rotation="neighbours"),
    "partly interleaved": Family(rotation="neighbours", reach=8),
    "complex halves": Family(rotation="complex_halves"),
    "complex neighbours": Family(rotation="complex_neighbours", reach=12),
    "sliding window": Family(window=4),
    "one shared head": Family(kv_heads=1),
    "one head": Family(heads=1, kv_heads=1),
    "no rotation": Family(rotation=""),
    "no cache": Family(cache=False),
}
# The batch, the new tokens and the past ones.
RUNS = ((1, 12, 0), (3, 12, 0), (2, 1, 12), (3, 11, 7), (1, 3, 5))


def checked(export):
    runs = [sizes for sizes in RUNS if export.family.cache or not sizes[2]]
    feeds = [feed(export.model, *sizes) for sizes in runs]
    result = assert_replaced(export.model, *feeds, sites=2, backend="fused")
    return Counter(op_types(result.model)), " ".join(result.report.notices)


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_each_family_is_one_op_a_layer_with_one_mask_for_all(family):
    ops, notices = checked(Export(family))
    assert (ops["LutSelfAttention"], ops["Where"]) == (2, 1)
    assert not ops.keys() & {"Neg", "Expand", "Transpose", "LutAttention"}
    assert ops["Reshape"] == 4 * family.norms
    assert "separate nodes" not in notices


def test_the_cache_keeps_its_name_and_the_bits_of_float():
    model = Export(Family(), layers=1).model
    after, inputs = rewritten(model, backend="fused").model, feed(model, 2, 5, 3)
    assert (after.graph.input, after.graph.output) == (model.graph.input, model.graph.output)
    for expected, actual in zip(run(model, inputs)[1:], run(after, inputs)[1:], strict=True):
        np.testing.assert_array_equal(actual, expected)


def test_with_8_bit_weights_a_layer_is_three_nodes():
    models = [Export(Family(), layers).model for layers in (2, 3)]
    two, three = (onnxlut.rewrite(model, backend="fused").model for model in models)
    assert Counter(op_types(three)) - Counter(op_types(two)) == {"LutSelfAttention": 1, "LutLinear": 2}
    inputs = feed(models[0], 2, 11, 7)
    assert sqnr(run(models[0], inputs)[0], run(two, inputs)[0]) > 28


@pytest.mark.parametrize("sizes", [(1, 1, 1), (4, 4, 4), (2, 16, 0)])
@pytest.mark.parametrize("name", ["llama from dynamo", "interleaved", "gpt-neox"])
def test_fixed_sizes_that_look_like_heads_or_channels(name, sizes):
    model = Export(FAMILIES[name]).model
    inputs = feed(model, *sizes)
    for info in model.graph.input:
        for dim, size in zip(info.type.tensor_type.shape.dim, inputs[info.name].shape, strict=True):
            dim.dim_value = size
    assert (
        op_types(assert_replaced(model, inputs, sites=2, backend="fused").model).count("LutSelfAttention")
        == 2
    )


class Backwards(Export):
    def halves(self, x, cos, sin):
        turned = self.Concat(self.channels(x, 8), self.Neg(self.channels(x, 0, 8)), axis=-1)
        return self.Add(self.Mul(x, cos), self.Mul(turned, sin))


class Trimmed(Export):
    """A sliding cache, which is cut before attention has run."""

    def cached(self, x, role):
        present = super().cached(x, role)
        self.outputs[-1] = self.outputs[-1].replace("present", "kept").replace(" t,", " w,")
        self.Slice(present, [-3], [2**62], [2], name=present.replace("present", "kept"))
        return present


class OwnWindows(Export):
    def attention(self, x):
        self.family = Family(window=3 + self.layer)
        self.mask = self.causal_mask()
        return super().attention(x)


class HalfKept(Export):
    """Every channel is rotated, by tables that are too wide for the half that is kept."""

    def rotate(self, x, role):
        turned = self.neighbours(x, *(self.Unsqueeze(table, [1]) for table in self.tables))
        return self.Concat(self.channels(turned, 0, 8), self.channels(x, 8), axis=3)


@pytest.mark.parametrize("export", [Backwards, Trimmed, OwnWindows, HalfKept])
def test_other_computations_that_the_op_can_do(export):
    ops, notices = checked(export(Family()))
    assert (ops["LutSelfAttention"], ops["Neg"], ops["Expand"]) == (2, 0, 0)
    assert "separate nodes" not in notices


class Uneven(Export):
    def halves(self, x, cos, sin):
        turned = self.Concat(self.Neg(self.channels(x, 6)), self.channels(x, 0, 6), axis=-1)
        return self.Add(self.Mul(x, cos), self.Mul(turned, sin))


class LastChannels(Export):
    def rotate(self, x, role):
        turned = self.halves(self.channels(x, 8), *(self.Unsqueeze(table, [1]) for table in self.tables))
        return self.Concat(self.channels(x, 0, 8), turned, axis=3)


class OnlyKeys(Export):
    def rotate(self, x, role):
        return super().rotate(x, role) if role == "key" else x


class SwappedTables(Export):
    def rotate(self, x, role):
        self.tables = self.tables[::-1]
        return super().rotate(x, role)


@pytest.mark.parametrize(
    ("export", "family", "words"),
    [
        (Uneven, Family(), "does not pair"),
        (LastChannels, Family(reach=8), "does not pair"),
        (OnlyKeys, Family(), "not rotated alike"),
        (SwappedTables, Family(), "not rotated alike"),
    ],
)
def test_a_rotation_that_nearly_fits_stays_outside_with_a_reason(export, family, words):
    ops, notices = checked(export(family))
    assert ops["LutSelfAttention"] == 2
    assert ops["Neg"] >= 2
    assert words in notices


class TablePerHead(Export):
    def halves(self, x, cos, sin):
        return super().halves(x, self.Mul(cos, normal(4, 1, 1)), sin)


class AcrossTokens(Export):
    def halves(self, x, cos, sin):
        return super().halves(self.Slice(x, [-1], [-(2**62)], [2], [-1]), cos, sin)


class ScrambledHeads(Export):
    def split_heads(self, x, heads, size=SIZE, norm=False):
        return self.reshape(self.project(x, heads * size), self.size(x, 0), heads, self.size(x, 1), size)


class ReversedHeads(Export):
    def split_heads(self, x, heads, size=SIZE, norm=False):
        return self.Gather(super().split_heads(x, heads), np.arange(heads)[::-1], axis=1)


@pytest.mark.parametrize("export", [TablePerHead, AcrossTokens, ScrambledHeads, ReversedHeads])
def test_what_only_looks_like_heads_and_rotation_keeps_its_meaning(export):
    checked(export(Family(kv_heads=4)))


class ReadCache(Export):
    def cached(self, x, role):
        present = super().cached(x, role)
        self.outputs.append(f"float {self.ReduceMax(present, keepdims=0)}")
        return present


class ThreeParts(Export):
    def cached(self, x, role):
        present = super().cached(x, role)
        self.lines[-1] = self.lines[-1].replace("(", f"({self.constant(normal(1, 2, 0, SIZE))}, ")
        return present


@pytest.mark.parametrize(
    ("export", "words"), [(ReadCache, "a ReduceMax, reads"), (ThreeParts, "not a past and")]
)
def test_a_cache_that_nearly_fits_stays_outside_with_a_reason(export, words):
    ops, notices = checked(export(Family()))
    assert (ops["LutSelfAttention"], ops["LutAttention"]) == (0, 2)
    assert words in notices


def test_verify_measures_such_sites(tmp_path):
    model = Export(Family(dynamo=True)).model
    onnx.save(model, tmp_path / "model.onnx")
    onnxlut.rewrite(tmp_path / "model.onnx", tmp_path / "lut.onnx", backend="fused", quantize=False)
    result = onnxlut.verify(tmp_path / "model.onnx", tmp_path / "lut.onnx", inputs=[feed(model, 2, 11, 7)])
    assert result.passed
    assert len(result.sites) == 2
