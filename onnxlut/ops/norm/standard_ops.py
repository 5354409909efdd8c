"""Each kind of norm as standard ops."""

import math

from onnxlut.arithmetic.floats import rows
from onnxlut.arithmetic.floats.division import divide, inverse_root, reciprocal
from onnxlut.arithmetic.floats.real import Operand, Real
from onnxlut.model.protos import attribute
from onnxlut.ops.floats import FLOAT, FloatEmitter, Results
from onnxlut.ops.norm.embedding import Embedding
from onnxlut.ops.norm.site import NormSite

# Before it, GroupNormalization has a gain and a bias for each group, not for each channel.
_GAINS_BY_CHANNEL_OPSET = 21


def compute(e: FloatEmitter, site: NormSite) -> Results:
    if site.norm in ("layer", "rms"):
        return _over_rows(e, site)
    if site.norm == "embedding":
        return _embedding(e, site)
    return {site.output: (_unit_length if site.norm in ("l1", "l2") else _over_channels)(e, site)}


def _over_rows(e: FloatEmitter, site: NormSite) -> Results:
    x = total = sum(map(e.read, site.addends), e.read(site.source))
    share = _share(e, site)
    mean = rows.mean(x, site.axes, share)
    x = x - mean if site.norm == "layer" else x
    inverse = rows.inverse_deviation(x, site.axes, share, site.epsilon)
    y = x * inverse
    y = y * e.read(site.gain) if site.gain else y
    y = y + e.read(site.bias) if site.bias else y
    # The statistics are float32 whatever the input is.
    extras: Results = {site.mean_output: mean.value, site.inverse_output: inverse.value}
    return {**extras, site.sum_output: total, site.output: y}


def _share(e: FloatEmitter, site: NormSite) -> Operand:
    """A gain tells the row's length where inference has lost it, unless the gain is itself broadcast."""
    gain = e.fact(site.gain)
    lost = max(site.axes) < 0 and not all(map(e.fact(site.source).size, site.axes))
    lengths = [gain.size(axis) or 1 for axis in site.axes] if lost else [1]
    return 1 / math.prod(lengths) if min(lengths) > 1 else e.share(site.source, site.axes)


def _embedding(e: FloatEmitter, site: NormSite) -> Results:
    embedding = Embedding(e, site.node)
    total, share = embedding.total(), e.share(site.gain, [0])
    y = _standardised(total, share, site.epsilon) * embedding.gain() + embedding.bias()
    return {embedding.lengths_output: embedding.lengths(), site.sum_output: total, site.output: y}


def _over_channels(e: FloatEmitter, site: NormSite) -> Real:
    """On a view of rank 3, so that the input's rank need not be known."""
    f, x = e.f, e.read(site.source)
    gain, bias = e.read(site.gain), e.read(site.bias)

    def column(vector: Real) -> Real:
        return e.op("Reshape", vector, f.ints(-1, 1))

    def view(value: Real, groups: int = 0) -> Real:
        return e.op("Reshape", value, f.ints(0, groups, -1))

    if site.norm == "batch":
        mean, variance = map(e.read, site.node.input[3:5])
        gain = gain * inverse_root(variance + site.epsilon)
        y, bias = view(x), bias - mean * gain
    else:
        y = view(x, attribute(site.node, "num_groups", 0))
        share = reciprocal(e.real(f.cast(f.size(y.value, 2), FLOAT)))
        y = _standardised(y, share, site.epsilon)
        if site.norm == "group" and f.opset >= _GAINS_BY_CHANNEL_OPSET:
            y = e.op("Reshape", y, f.op("Shape", view(x).value))
    return e.op("Reshape", y * column(gain) + column(bias), f.op("Shape", x.value))


def _standardised(x: Real, share: Operand, epsilon: float) -> Real:
    x = x - rows.mean(x, [-1], share)
    return x * rows.inverse_deviation(x, [-1], share, epsilon)


def _unit_length(e: FloatEmitter, site: NormSite) -> Real:
    """A row of zeros stays so."""
    x = e.read(site.source)
    total = (abs(x) if site.norm == "l1" else x * x).reduce("sum", site.axes)
    total = total.above(0, total, total + 1)
    return divide(x, total) if site.norm == "l1" else x * inverse_root(total)
