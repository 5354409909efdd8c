"""The graph back end: a method as standard ops, at the model's own opset.

Weights that only mix V take the short way, which may differ from `onnxlut.softmax` by float rounding.
Any other result may be read as probabilities, and keeps its bits.
"""

from onnx import TensorProto

from onnxlut.analysis.fact import Fact, value_info
from onnxlut.analysis.sizes import product
from onnxlut.arithmetic.softmax import Method
from onnxlut.model.fragment import Fragment
from onnxlut.ops.casts import to_float32
from onnxlut.ops.lowering import Lowering
from onnxlut.ops.softmax.graph import scales, weights
from onnxlut.ops.softmax.graph.emitter import Value
from onnxlut.ops.softmax.graph.layout import Layout
from onnxlut.ops.softmax.graph.mixing import direct_mixing, only_mixes
from onnxlut.ops.softmax.graph.probabilities import Probabilities
from onnxlut.ops.softmax.site import SoftmaxSite

# The first with Where, and with Less on integers.
OLDEST_OPSET = 9


def lower_with_product(lowering: Lowering, site: SoftmaxSite, method: Method) -> bool:
    """Replace attention's softmax together with its product with V. False if there is no such product.

    A row's factor then multiplies the product's row, which is usually much shorter than the weights'.
    """
    mixing = direct_mixing(site, lowering.facts) if is_short_way(lowering, site, method) else None
    if mixing is None or id(mixing) in lowering.taken:
        return False
    lowering.taken.add(id(mixing))
    f, output = lowering.fragment(site), mixing.output[0]
    result = _weights(lowering, f, site.source, site, method)
    y = _times_row_factor(f, f.copy(mixing, [result.name, mixing.input[1]])[0], result)
    mark = lowering.mark(site, (*site.ops, mixing.op_type))
    lowering.editor.replace(site.scope, mixing, f.finish({output: y}), mark)
    dims = lowering.facts(site.scope, output).dims
    lowering.editor.declare(site.scope, value_info(output, Fact(TensorProto.FLOAT, dims)))
    return True


def lower(lowering: Lowering, f: Fragment, site: SoftmaxSite, method: Method) -> str:
    """The site's result, in float32."""
    x, dims, axis = to_float32(f, site.source, site.element_type), site.dims, site.axis
    if is_short_way(lowering, site, method):
        result = _weights(lowering, f, x, site, method)
        return _times_row_factor(f, result.name, result)
    if dims and axis < 0 and (f.opset < 11 or axis != -1):
        axis += len(dims)
    if not site.flatten:
        return _probabilities(lowering, Layout(f, x, dims), axis, method)
    matrix = (None, None) if dims is None else (product(dims[:axis]), product(dims[axis:]))
    y = _probabilities(lowering, Layout(f, f.op("Flatten", x, axis=axis), matrix), 1, method)
    whole = Layout(f, x, dims)
    return whole.restore(whole.flatten(y))


def is_short_way(lowering: Lowering, site: SoftmaxSite, method: Method) -> bool:
    fits = site.scope.opset >= weights.OLDEST_OPSET and weights.fits(method)
    return fits and site.axis == -1 and only_mixes(site, lowering.facts)


def _weights(lowering: Lowering, f: Fragment, x: str, site: SoftmaxSite, method: Method) -> Value:
    if method.step != 1 and scales.fold(lowering, site, method.step):
        site.gain = method.step
    scores = Layout(f, x, site.dims)
    emitter = weights.Weights(scores, method, lowering.tables.stored, lowering.rounds_to_bytes, site.gain)
    return method.softmax(emitter, Value(x))


def _times_row_factor(f: Fragment, y: str, result: Value) -> str:
    return f.op("Mul", y, result.row_factor) if result.row_factor else y


def _probabilities(lowering: Lowering, scores: Layout, axis: int, method: Method) -> str:
    emitter = Probabilities(scores, axis, method, lowering.tables.stored, lowering.carry)
    return method.softmax(emitter, Value(scores.like)).name
