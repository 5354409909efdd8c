"""Each kind of norm as standard ops."""

import math

from onnx import TensorProto

from onnxlut.arithmetic.floats import norms
from onnxlut.arithmetic.floats.division import divide, inverse_root
from onnxlut.arithmetic.floats.numpy_floats import NumpyFloats
from onnxlut.arithmetic.floats.real import Operand, Real
from onnxlut.model.protos import attribute
from onnxlut.ops.floats import FloatEmitter, Results
from onnxlut.ops.norm.embedding import Embedding
from onnxlut.ops.norm.site import NormSite
from onnxlut.ops.site import Obstacle

# Before it, GroupNormalization has a gain and a bias for each group, not for each channel.
_GAINS_BY_CHANNEL_OPSET = 21


def compute(e: FloatEmitter, site: NormSite) -> Results:
    if not 0 <= site.epsilon <= norms.LARGEST_EPSILON:
        raise Obstacle("its epsilon is not between 0 and 2^60")
    if site.norm in ("layer", "rms"):
        return _over_rows(e, site)
    if site.norm == "embedding":
        return _embedding(e, site)
    return {site.output: _ONE_OUTPUT[site.norm](e, site)}


def _over_rows(e: FloatEmitter, site: NormSite) -> Results:
    total = sum(map(e.read, site.addends), e.read(site.source))
    rows = norms.Rows(site.axes, _count(e, site), e.fact(site.source).rank)
    found = norms.normalise(total, rows, site.epsilon, centre=site.norm == "layer")
    y = found.value * e.read(site.gain) if site.gain else found.value
    y = y + e.read(site.bias) if site.bias else y
    # The statistics are float32 whatever the input is.
    extras: Results = {site.mean_output: found.mean.value, site.inverse_output: found.inverse.value}
    return {**extras, site.sum_output: total, site.output: y}


def _count(e: FloatEmitter, site: NormSite) -> Operand:
    """A gain tells the row's length where inference has lost it, unless the gain is itself broadcast."""
    gain = e.fact(site.gain)
    lost = max(site.axes, default=0) < 0 and not all(map(e.fact(site.source).size, site.axes))
    lengths = [gain.size(axis) or 1 for axis in site.axes] if lost else [1]
    return math.prod(lengths) if min(lengths) > 1 else e.count(site.source, site.axes)


def _embedding(e: FloatEmitter, site: NormSite) -> Results:
    embedding = Embedding(e, site.node)
    total = embedding.total()
    y = norms.normalise(total, norms.Rows([2], e.count(site.gain, [0]), 3), site.epsilon, centre=True).value
    y = y * embedding.gain() + embedding.bias()
    return {embedding.lengths_output: embedding.lengths(), site.sum_output: total, site.output: y}


def _batch(e: FloatEmitter, site: NormSite) -> Real:
    """A product and a sum. The root is taken here if the statistics are constant."""

    def slope(gain: Real, variance: Real) -> Real:
        return gain * inverse_root(variance + site.epsilon)

    gain, bias, mean, variance = site.node.input[1:5]
    x, gains, variances = e.read(site.source), e.known(gain), e.known(variance)
    if gains is None or variances is None:
        scale = slope(e.read(gain), e.read(variance))
    else:
        scale = x.constant(NumpyFloats().evaluate(slope, gains, variances))
    y = _view(e, site, x) * _column(e, scale) + _column(e, e.read(bias) - e.read(mean) * scale)
    return e.shaped_like(y, site.source)


def _groups(e: FloatEmitter, site: NormSite) -> Real:
    """An instance norm has a group for each channel."""
    groups = attribute(site.node, "num_groups", 0)
    y, fact = _view(e, site, e.read(site.source), groups), e.fact(site.source)
    sizes = [fact.size(axis) or 0 for axis in range(1 if groups else 2, max(fact.rank or 0, 3))]
    count = math.prod(sizes) // (groups or 1) or e.count(y.value, [2])
    y = norms.normalise(y, norms.Rows([2], count, 3), site.epsilon, centre=True).value
    if groups and e.f.opset >= _GAINS_BY_CHANNEL_OPSET:
        y = _view(e, site, e.shaped_like(y, site.source))
    return e.shaped_like(y * _column(e, e.read(site.gain)) + _column(e, e.read(site.bias)), site.source)


def _view(e: FloatEmitter, site: NormSite, x: Real, groups: int = 0) -> Real:
    """As batch, channels or groups, and the rest, so that the input's rank need not be known."""
    f = e.f
    if e.fact(site.source).size(0):
        return e.op("Reshape", x, f.ints(0, groups, -1))
    # Reshape cannot work out a size beside a 0, so an empty batch becomes one of empty rows.
    batch = f.slice(f.op("Shape", x.value), 0, 1)
    batch = f.op("Add", batch, f.cast(f.op("Equal", batch, f.ints(0)), TensorProto.INT64))
    return e.op("Reshape", x, f.concat(batch, f.ints(groups, -1)))


def _column(e: FloatEmitter, vector: Real) -> Real:
    return e.op("Reshape", vector, e.f.ints(-1, 1))


def _unit_sum(e: FloatEmitter, site: NormSite) -> Real:
    """A row of zeros stays so."""
    x = e.read(site.source)
    total = abs(x).reduce("sum", site.axes)
    return divide(x, total.above(0, total, total + 1))


def _unit_length(e: FloatEmitter, site: NormSite) -> Real:
    return norms.unit_length(e.read(site.source), e.rows(site.source, site.axes))


_ONE_OUTPUT = {"batch": _batch, "group": _groups, "instance": _groups, "l1": _unit_sum, "l2": _unit_length}
