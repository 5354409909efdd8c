"""The constant evaluator. Arithmetic is left to ONNX Runtime, so that a folded value keeps its bits."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import onnx
import onnxruntime as ort
from onnx import NodeProto, helper

from onnxlut.analysis.fact import Array, Fact, value_info
from onnxlut.analysis.layouts import MALFORMED, is_layout, rearrange
from onnxlut.model.protos import domain_of, is_op, is_unbound, opset_of, subgraphs
from onnxlut.model.scope import Scope
from onnxlut.runtime import sessions

_NOT_REPEATABLE = ("Random", "Bernoulli", "Multinomial", "Dropout")
_OPSET_BESIDE_OTHERS = 17


@dataclass(frozen=True)
class Operation:
    """A node without its names, so that one result serves every layer that repeats it."""

    serialized: bytes
    version: int  # Of its domain.

    @classmethod
    def of(cls, scope: Scope, node: NodeProto) -> "Operation":
        domain = domain_of(node)
        bare = NodeProto(op_type=node.op_type, domain=domain, attribute=node.attribute)
        bare.input.extend(name and f"x{slot}" for slot, name in enumerate(node.input))
        bare.output.extend(name and f"y{slot}" for slot, name in enumerate(node.output))
        return cls(bare.SerializeToString(), (opset_of(scope.model, domain) or 1) if domain else scope.opset)

    @cached_property
    def node(self) -> NodeProto:
        return NodeProto.FromString(self.serialized)


def is_foldable(node: NodeProto) -> bool:
    varies = node.op_type.startswith(_NOT_REPEATABLE) or is_unbound(node)
    return not (varies or domain_of(node) or any(subgraphs(node)))


def evaluate(operation: Operation, inputs: Sequence[Array | None]) -> list[Array | None] | None:
    """A value for each output that has a name, or None if they cannot be had."""
    node = operation.node
    if is_layout(node):
        try:
            return [*rearrange(node, inputs), *[None] * len(node.output)][: len(node.output)]
        except MALFORMED:
            return None
    divisor = inputs[-1] if is_op(node, "Div", "Mod") and inputs else None
    if divisor is not None and divisor.dtype.kind in "iu" and np.isin(divisor, (0, -1)).any():
        return None  # The processor may trap on these.
    feed = {name: value for name, value in zip(node.input, inputs, strict=True) if value is not None}
    try:
        session = _session(operation, tuple(Fact.of(value).element_type for value in feed.values()))
        results = session.run(None, feed)
    except Exception:  # ONNX Runtime's errors share no base class.
        return None
    if not all(isinstance(result, np.ndarray) and is_plain(result) for result in results):
        return None
    return [results.pop(0) if name else None for name in node.output]


@lru_cache(256)
def _session(operation: Operation, element_types: tuple[int, ...]) -> ort.InferenceSession:
    node, options = operation.node, sessions.quiet_options()
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.enable_cpu_mem_arena = False  # Or each kept session would keep its largest result's memory.
    inputs = map(value_info, filter(None, node.input), map(Fact, element_types))
    outputs = [onnx.ValueInfoProto(name=name) for name in node.output if name]
    versions = {"": _OPSET_BESIDE_OTHERS, node.domain: operation.version}
    imports = [helper.make_opsetid(*entry) for entry in versions.items()]
    graph = helper.make_graph([node], "node", list(inputs), outputs)
    return sessions.session(
        helper.make_model(graph, ir_version=10, opset_imports=imports), 1, options=options
    )


def is_plain(value: Array) -> bool:
    return value.dtype.kind in "biuf" and value.dtype.isbuiltin == 1
