"""Moving the table's step into a scale that the scores get anyway, which saves a pass over them.

Masks on the way are not scaled with them, so this is done only past masks that no scale could change.
"""

import math

import numpy as np
import onnx
from onnx import NodeProto, TensorProto

from onnxlut.analysis.fact import Array
from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import MOST_NODES, producer, scalar
from onnxlut.model.flow import Flow, data_inputs, data_outputs, flow
from onnxlut.model.fragment import Fragment
from onnxlut.model.marks import read_mark
from onnxlut.model.protos import FLOAT_TYPES, attribute, is_op, op_name
from onnxlut.model.scope import Scope
from onnxlut.ops.lowering import Lowering
from onnxlut.ops.softmax.graph.mixing import data_consumer
from onnxlut.ops.softmax.site import SoftmaxSite

# A multiple of this is 0, or absorbs any real score. Float32's minimum is one, and so is -1e30.
_ABSORBING = 2.0**64
_MOST_MASK_NODES = 200
# The step must not take a factor out of float16's range.
_FACTORS = (2.0**-14, 2.0**8)


def fits(factor: float) -> bool:
    return _FACTORS[0] <= factor <= _FACTORS[1]


def fold(lowering: Lowering, site: SoftmaxSite, step: float) -> bool:
    """Make the site's scores `step` times as large, unless that is not known to be safe."""
    scope, facts = site.scope, lowering.facts
    path = _linear_path(scope, site.source, facts) if site.form == "Softmax" else []
    if any(id(node) in lowering.taken for node, _ in path):
        return False
    f, product = lowering.fragment(site), None
    for node, x in path:
        if is_op(node, "MatMul"):
            product = node
        elif factor := _factor(scope, node, x, facts):
            factor *= _take_scale_of_keys(lowering, site, product, factor) if product else 1
            number = np.full(facts(scope, _other(node, x)).shape or (), factor * step)
            _replace(lowering, site, node, f, f.op("Mul", x, f.constant(number, TensorProto.FLOAT)))
            return True
    if product is None or any(_is_shared_multiple(scope, name, facts) for name in product.input):
        return False
    q, k = product.input
    # A Mul after a DequantizeLinear would keep a runtime from multiplying in integers.
    if (before := producer(scope, q)) and flow(before) == Flow.ROUND:
        return False
    scaled = f.op("Mul", q, f.constant(step, TensorProto.FLOAT))
    _replace(lowering, site, product, f, f.copy(product, [scaled, k])[0])
    return True


def _take_scale_of_keys(lowering: Lowering, site: SoftmaxSite, product: NodeProto, of_q: float) -> float:
    """torch gives Q and K each the root of the scale. This removes K's, and returns it to join Q's."""
    scope, facts, (q, k) = site.scope, lowering.facts, product.input
    # A marked product has 8-bit weights in the place of K, and their scale has to stay.
    node = None if read_mark(product) else scope.producer(k, "Mul")
    if node is None or scope.only_consumer(k) is None:
        return 1
    keys, number = node.input
    factor = scalar(scope, number, facts) or math.inf
    if not (fits(factor * of_q) and facts(scope, keys).rank) or _is_shared_multiple(scope, keys, facts):
        return 1
    f = lowering.fragment(site)
    _replace(lowering, site, product, f, f.copy(product, [q, keys])[0])
    return factor


def _replace(lowering: Lowering, site: SoftmaxSite, node: NodeProto, f: Fragment, y: str) -> None:
    lowering.taken.add(id(node))
    mark = lowering.mark(site, (op_name(node),))
    lowering.editor.replace(site.scope, node, f.finish({node.output[0]: y}), mark)


def _is_shared_multiple(scope: Scope, name: str, facts: Facts) -> bool:
    """Having fused a scale into one product, ONNX Runtime overlooks that it reads this, and may remove it."""
    if transpose := scope.producer(name, "Transpose"):
        name = transpose.input[0]
    node = scope.producer(name, "Mul", "Div")
    scales = node is not None and any(facts(scope, x).scalar is not None for x in node.input)
    return scales and scope.only_consumer(name) is None


def _linear_path(scope: Scope, value: str, facts: Facts) -> list[tuple[NodeProto, str]]:
    """Going back from the scores, each node with the input whose scale would be theirs alone."""
    path: list[tuple[NodeProto, str]] = []
    while len(path) < MOST_NODES and facts(scope, value).element_type == TensorProto.FLOAT:
        node, consumer = scope.producers.get(value), data_consumer(scope, value)
        if node is None or consumer is None or list(consumer.input).count(value) != 1:
            break
        past_product = any(is_op(earlier, "MatMul") for earlier, _ in path)
        if node.output[0] != value or not (x := _scaled_input(scope, node, facts, past_product)):
            break
        path.append((node, x))
        value = x
    return path


def _scaled_input(scope: Scope, node: NodeProto, facts: Facts, past_product: bool) -> str | None:
    inputs = data_inputs(node)
    if flow(node) & Flow.LAYOUT or (is_op(node, "MatMul") and not past_product):
        return inputs[0]
    if len(inputs) != 2:
        return None
    for x, other in (inputs, inputs[::-1]):
        if _factor(scope, node, x, facts):
            return x
        masks = is_op(node, "Add", "Where", "Max") and not past_product
        if masks and _Multiples(scope, facts).holds(other, _ABSORBING):
            return x
    return None


def _other(node: NodeProto, x: str) -> str:
    return str(node.input[node.input[0] == x])


def _factor(scope: Scope, node: NodeProto, x: str, facts: Facts) -> float | None:
    """What a Mul or Div by a number multiplies `x` by."""
    if not (is_op(node, "Mul") or (is_op(node, "Div") and node.input[0] == x)) or len(node.input) != 2:
        return None
    number = facts(scope, _other(node, x)).scalar or math.inf
    factor = number if node.op_type == "Mul" else 1 / number
    return factor if fits(factor) else None


class _Multiples:
    """Proves that each element of a tensor is a whole multiple of a power of two, or is not finite.

    Rounding to a float keeps that true.
    """

    def __init__(self, scope: Scope, facts: Facts) -> None:
        self._scope, self._facts, self._budget = scope, facts, _MOST_MASK_NODES

    def holds(self, name: str, unit: float) -> bool:
        self._budget -= 1
        fact, node = self._facts(self._scope, name), producer(self._scope, name)
        if fact.element_type not in FLOAT_TYPES:
            return unit == 1 and fact.element_type not in (None, TensorProto.STRING)
        if (value := self._facts.value(self._scope, name)) is not None:
            return self._divides(unit, value)
        if node is None or self._budget < 0 or name not in data_outputs(node):
            return False
        inputs = data_inputs(node)
        if is_op(node, "ConstantOfShape"):
            fill = attribute(node, "value")
            return fill is None or self._divides(unit, onnx.numpy_helper.to_array(fill))
        if is_op(node, "Mul"):
            return any(self.holds(a, unit) and self.holds(b, 1) for a, b in (inputs, inputs[::-1]))
        if is_op(node, "Where") and self._is_truth_of(node.input[0], inputs[-1]):
            inputs = inputs[:1]  # The other is only chosen where it is 0.
        elif is_op(node, "Trilu", "Neg"):
            inputs = inputs[:1]
        elif not (flow(node) & (Flow.MOVE | Flow.JOIN | Flow.SHIFT | Flow.MASK) or is_op(node, "Max", "Min")):
            return False
        return all(self.holds(x, unit) for x in inputs)

    def _is_truth_of(self, condition: str, x: str) -> bool:
        """Whether the condition is `x` cast to bool, once or more."""
        for _ in range(MOST_NODES):
            node = producer(self._scope, condition)
            if not (node and is_op(node, "Cast") and attribute(node, "to") == TensorProto.BOOL):
                break
            condition = node.input[0]
        return condition == x

    @staticmethod
    def _divides(unit: float, value: Array) -> bool:
        finite = value[np.isfinite(value)].astype(np.float64)
        return not np.fmod(finite, unit).any()
