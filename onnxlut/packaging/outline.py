"""A model cut down to what decides its split between devices: ops, and which feeds which."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from graphlib import CycleError, TopologicalSorter

import onnx.inliner
from onnx import ModelProto

from onnxlut.errors import InputError
from onnxlut.model.marks import Mark, read_mark
from onnxlut.model.protos import Body, input_names, op_name, stored_names, subgraphs

_KNOWN_FROM_SHAPES = ("Shape", "Size")


@dataclass(frozen=True)
class Step:
    """`op` is spelled `MatMul` or `com.microsoft.Attention`."""

    op: str
    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    bodies: list[list["Step"]] = field(default_factory=list)
    mark: Mark | None = None


def outline(model: ModelProto) -> list[Step]:
    """The steps left for run time once input sizes are fixed, in an order that they can run in."""
    if model.functions:
        model = onnx.inliner.inline_local_functions(model)
    return _without_constants(_steps(model.graph), set())


def walk(steps: Sequence[Step]) -> Iterator[Step]:
    for step in steps:
        yield step
        for body in step.bodies:
            yield from walk(body)


def substitute(steps: Sequence[Step], ops_for: Callable[[Step], Sequence[str]]) -> list[Step]:
    """Put a chain of ops in each step's place. An empty chain joins its consumers to its inputs."""
    result, sources = [], dict[str, tuple[str, ...]]()
    for step in steps:
        inputs = tuple(dict.fromkeys(s for name in step.inputs for s in sources.get(name, (name,))))
        ops = ops_for(step)
        if not ops:
            sources.update(dict.fromkeys(step.outputs, inputs))
        for number, op in enumerate(ops, 1):
            outputs = step.outputs if number == len(ops) else (f"{step.outputs}/{number}",)
            result.append(Step(op, step.name, inputs, outputs, [substitute(b, ops_for) for b in step.bodies]))
            inputs = outputs
    return result


def _steps(body: Body) -> list[Step]:
    stored = set(stored_names(body)) - set(input_names(body))
    steps = [Step("Constant", name, (), (name,)) for name in sorted(stored)]
    for node in body.node:
        bodies, captured = [], list[str]()
        for _, graph in subgraphs(node):
            bodies.append(_steps(graph))
            # A subgraph may use the names of its node's outputs for values of its own.
            own = {*input_names(graph), *(name for step in bodies[-1] for name in step.outputs)}
            captured += [name for step in bodies[-1] for name in step.inputs if name not in own]
        inputs, outputs = (tuple(filter(None, names)) for names in ([*node.input, *captured], node.output))
        steps.append(Step(op_name(node), node.name, inputs, outputs, bodies, read_mark(node)))
    producers = {name: number for number, step in enumerate(steps) for name in step.outputs}
    needs = {
        number: {producers[n] for n in step.inputs if n in producers} for number, step in enumerate(steps)
    }
    try:
        return [steps[number] for number in TopologicalSorter(needs).static_order()]
    except CycleError:
        raise InputError("the model is not valid: its graph has a cycle") from None


def _without_constants(steps: list[Step], outer: set[str]) -> list[Step]:
    kept, constants = [], set(outer)
    for step in steps:
        if step.op in _KNOWN_FROM_SHAPES or (not step.bodies and constants.issuperset(step.inputs)):
            constants.update(step.outputs)
        else:
            kept.append(replace(step, bodies=[_without_constants(body, constants) for body in step.bodies]))
    return kept
