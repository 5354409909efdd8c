"""Following a value to the nodes that read it: into and out of subgraphs and functions."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from onnx import FunctionProto, NodeProto

from onnxlut.model.flow import data_inputs, data_outputs
from onnxlut.model.protos import FunctionId, function_id, input_names, is_op, output_names
from onnxlut.model.scope import Scope, Scopes

Value = tuple[Scope, str]


class Use(NamedTuple):
    scope: Scope
    node: NodeProto
    slot: int


class Uses:
    def __init__(self, scopes: Scopes) -> None:
        self._functions = scopes.functions
        self._calls: dict[FunctionId, list[tuple[Scope, NodeProto]]] = defaultdict(list)
        self._bodies: dict[int, list[Scope]] = defaultdict(list)
        for scope in scopes:
            self._bodies[id(scope.owner)].append(scope)
            for node in scope.nodes if self._functions else ():
                if function_id(node) in self._functions:
                    self._calls[function_id(node)].append((scope, node))

    def follow(
        self,
        scope: Scope,
        name: str,
        passes: Callable[[NodeProto], object] = lambda node: False,
        most: int = 256,
    ) -> Iterator[Use]:
        """The uses of a value, nearest first, and those of what it gives through the nodes that `passes`.

        Calls and control flow are not uses. It stops after `most` values.
        """
        queue, seen = deque([(scope, name)]), {(scope, name)}
        for _ in range(most):
            if not queue:
                return
            scope, name = queue.popleft()
            onward = list(self._outside(scope, name))
            for node in scope.consumers.get(name, []):
                onward += [(body, name) for body in self._bodies.get(id(node), []) if name in body.captured]
                for slot in (slot for slot, read in enumerate(node.input) if read == name):
                    if inside := list(self._inside(scope, node, slot)):
                        onward += inside
                        continue
                    yield Use(scope, node, slot)
                    if passes(node) and name in data_inputs(node):
                        onward += [(scope, output) for output in data_outputs(node)]
            queue.extend(value for value in dict.fromkeys(onward) if value not in seen)
            seen.update(onward)

    def _inside(self, scope: Scope, node: NodeProto, slot: int) -> Iterator[Value]:
        """What an argument is called in the function or loop body that takes it."""
        if function_id(node) in self._functions:
            bodies = [self._functions[function_id(node)]]
        else:
            bodies = self._bodies.get(id(node), []) if is_op(node, "Loop", "Scan") else []
        for body in bodies:
            yield from ((body, name) for name in input_names(body.body)[slot : slot + 1])

    def _outside(self, scope: Scope, name: str) -> Iterator[Value]:
        """What a body's result is called by its owner or its callers."""
        if name not in scope.outputs:
            return
        owners = [(scope.parent, scope.owner)] if scope.parent and scope.owner else []
        owners += self._calls[function_id(scope.body)] if isinstance(scope.body, FunctionProto) else []
        for slot in (slot for slot, result in enumerate(output_names(scope.body)) if result == name):
            for outer, node in owners:
                # A Loop's body gives its condition first, and takes the count and the condition first.
                position = slot - 1 if is_op(node, "Loop") else slot
                yield from (
                    (outer, output) for output in node.output[max(position, 0) : position + 1] if output
                )
                if is_op(node, "Loop"):
                    yield from ((scope, carried) for carried in input_names(scope.body)[slot + 1 : slot + 2])
