"""What reads a softmax, where that bears on replacing it.

The tables round, so they make ties and zeros. A ranking must not see the ties, and is taken from the scores.
An op that magnifies small values must not see the zeros, so the softmax before it stays.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

from onnx import NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.analysis.matching import match, op
from onnxlut.analysis.references import ValueRef, crossings, plain_consumers
from onnxlut.model.flow import data_outputs
from onnxlut.model.protos import attribute, is_op
from onnxlut.model.scope import Scope
from onnxlut.ops.site import Obstacle, Site
from onnxlut.ops.softmax.dataflow import FlowState, Reading, Stage
from onnxlut.ops.softmax.rows import Rows

LOGARITHM = (
    "it gives logarithms, and the tables round small probabilities to 0",
    "if only the ranking matters, output the logits before it",
)
MOST_STEPS = 100_000
MOST_ORDERED = 128
# Under this the tables' steps are as large as their error on a row's peak.
_LEAST_THRESHOLD = 0.01
# A power multiplies the tables' few percent.
_SAFE_POWERS = (1, 4)

_GUARD = op("Where", op("IsNaN", "weights"), 0, "weights")
_RANKINGS = ("TopK", "ArgMax", "ArgMin", "Hardmax")
_COMPARISONS = ("Equal", "Less", "Greater", "LessOrEqual", "GreaterOrEqual")
# Near 0 or near 1 these are too steep for any table.
_STEEP = ("Log", "ReduceLogSum", "Asin", "Acos", "Atanh")
_HALVES = (TensorProto.FLOAT16, TensorProto.BFLOAT16)
# Values from which a walk met no obstacle, ranking or comparison, whatever softmax it started from.
# Without this each softmax would walk the whole residual stream after it.
_HARMLESS: WeakKeyDictionary[Facts, set[tuple[ValueRef, FlowState]]] = WeakKeyDictionary()


@dataclass
class Consumers:
    """`rankings` can be taken from the scores, by way of the `ordered` values, each in its own scope."""

    rankings: dict[int, tuple[Scope, NodeProto]] = field(default_factory=dict)
    ordered: set[tuple[Scope | None, str]] = field(default_factory=set)


def find_consumers(site: Site, facts: Facts) -> Consumers:
    """Raises an `Obstacle` where something would be misled by the tables."""
    rows = Rows.of_softmax(site.axis, site.flatten, None if site.dims is None else len(site.dims))
    narrowed = site.result_type in _HALVES and site.result_type != site.element_type
    first = ValueRef(site.scope, site.output), FlowState(rows=rows, ordered=not narrowed, unshifted=True)
    found, queue, seen = Consumers(), [first], {first}
    compared: dict[tuple[int, object], str] = {}
    harmless = _HARMLESS.setdefault(facts, set())
    for ref, value in queue:
        if (ref, value) in harmless:
            continue
        if len(seen) > MOST_STEPS:
            raise Obstacle(f"over {MOST_STEPS:,} values depend on it directly, too many to check")
        if value.ordered:
            found.ordered.add((ref.scope.home(ref.name), ref.name))
        if found.rankings and len(found.ordered) > MOST_ORDERED:
            raise Obstacle(f"it is ranked, and moved about by over {MOST_ORDERED} nodes, too many to follow")
        steps = list(_across(ref, value, facts))
        for node in plain_consumers(ref, facts.scopes):
            reading = Reading(ref, ref.bound(node), value, facts)
            _refuse_magnifying(reading)
            if value.stage < Stage.MIXED and _ranks(reading):
                found.rankings[id(node)] = ref.scope, node
            # A comparison of two of its own values is a ranking, as in `p == max(p)`.
            may_rank = value.stage < Stage.MIXED and node.op_type in _COMPARISONS
            if may_rank and compared.setdefault((id(node), ref.calls), ref.name) != ref.name:
                raise _ties(node)
            if result := reading.result():
                outputs = data_outputs(node)[: 1 if node.op_type in ("TopK", "MaxPool") else None]
                steps += [(ref.beside(name), result) for name in outputs]
        queue += [step for step in dict.fromkeys(steps) if step not in seen]
        seen.update(steps)
    least = Stage.MIXED if found.rankings or compared else Stage.PURE  # Nothing ranks a mixed value.
    harmless.update(step for step in seen if step[1].stage >= least and not step[1].ordered)
    return found


def _across(ref: ValueRef, value: FlowState, facts: Facts) -> Iterator[tuple[ValueRef, FlowState]]:
    for crossing in crossings(ref, facts.scopes):
        inner = crossing.ref.scope
        if crossing.looped:
            yield crossing.ref, FlowState(value.stage, large=value.large)
        elif inner.parent is ref.scope:
            # A subgraph's own names may hide the scores.
            hides = any(ref.scope.home(name) for name in (*inner.inputs, *inner.initializers))
            yield crossing.ref, replace(value, ordered=value.ordered and not hides)
        else:  # Another call or branch may give other values there.
            yield crossing.ref, replace(value, unshifted=False)


def _refuse_magnifying(reading: Reading) -> None:
    if what := _magnifier(reading):
        advice = LOGARITHM[1] if reading.node.op_type == "Log" else "it is right as it is, in floating point"
        raise Obstacle(f"{what}, and the tables round small probabilities to 0", advice)


def _magnifier(reading: Reading) -> str | None:
    node, value, kind = reading.node, reading.value, reading.node.op_type
    reads = f"{_a(kind)} reads it"
    if kind in _STEEP:
        return reads
    if value.large:
        return None
    if kind in ("Sqrt", "Reciprocal"):
        return reads
    if kind in ("Div", "Mod") and reading.is_input(1):
        return f"{_a(kind)} divides by it"
    if kind == "Pow" and reading.is_input(0):
        power, (least, most) = reading.number(1), _SAFE_POWERS
        if value.stage is Stage.PURE:
            return reads if power is None or not least <= power <= most else None
        # Data of either sign is raised only to whole powers, as in a norm or a GELU.
        may_be_root = value.stage is Stage.COMBINED if power is None else power < least
        return reads if may_be_root else None
    if value.stage is Stage.MIXED:
        return None
    if kind in _COMPARISONS:
        threshold = reading.number(1 if reading.is_input(0) else 0)
        tiny = threshold is not None and abs(threshold) < _LEAST_THRESHOLD
        return f"{_a(kind)} compares it with {threshold:g}" if tiny else None
    whole_rows = kind == "LpNormalization" and value.rows.span(reading.axes() or ())
    normalises = (
        "Normalization" in kind and kind != "BatchNormalization" and not whole_rows
    ) or kind == "LRN"
    tells_zeros = kind in ("NonZero", "Sign", "Ceil") or (
        kind == "Cast" and attribute(node, "to") == TensorProto.BOOL
    )
    return reads if tells_zeros or (normalises and value.stage is Stage.PURE) else None


def _ranks(reading: Reading) -> bool:
    """Whether the node ranks the value. Raises where the scores would not give the same order."""
    node, value = reading.node, reading.value
    if node.op_type in ("NonMaxSuppression", "Unique") or (
        node.op_type == "Equal" and value.stage is Stage.PURE
    ):
        raise _ties(node)
    if not is_op(node, *_RANKINGS) or not reading.is_input(0):
        return False
    axes = reading.axes() or ()
    if node.op_type == "Hardmax" and reading.ref.scope.opset < 13:
        whole = Rows.of_softmax(attribute(node, "axis", 1), True, value.rows.rank)
        axes = list(whole.axes)
    if not (value.ordered and value.rows.hold(axes)):
        raise _ties(node)
    return True


def _ties(node: NodeProto) -> Obstacle:
    return Obstacle(
        f"{_a(node.op_type)} ranks it in an order that its scores do not give, and the tables make ties",
        "rank the softmax's own result along its axis, or rank outside the model",
    )


def _a(op_type: str) -> str:
    return f"{'an' if op_type[:1] in 'AEIO' else 'a'} {op_type}"


def nan_guard(scope: Scope, weights: str, facts: Facts) -> NodeProto | None:
    """`Where(IsNaN(w), 0, w)`, which has nothing to do once the tables give zeros."""
    consumers = scope.consumers.get(weights, [])
    if weights in scope.outputs or len(consumers) != 2:
        return None
    for where in filter(lambda node: node.output, consumers):
        found = match(_GUARD, scope, where.output[0], facts)
        if found and found.values["weights"] == weights and scope.only_consumer(where.input[0]) is where:
            return where
    return None
