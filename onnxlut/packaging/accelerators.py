"""How NNAPI and CoreML would split a model, by ONNX Runtime's own op lists and partitioner."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from onnx import GraphProto, ModelProto, NodeProto, helper
from onnxruntime.tools.mobile_helpers.usability_checker import check_coreml_partitions, check_nnapi_partitions

from onnxlut.ops import kinds
from onnxlut.ops.op import Role
from onnxlut.packaging.history import FLOAT_PRODUCTS, former_ops, with_marks
from onnxlut.packaging.outline import Step, outline, substitute, walk
from onnxlut.pipeline.report import RewriteReport

_PARTITIONERS: dict[str, Callable[..., Any]] = {
    "NNAPI": check_nnapi_partitions,
    "CoreML MLProgram": partial(check_coreml_partitions, config_filename="coreml_supported_mlprogram_ops.md"),
    "CoreML NeuralNetwork": partial(
        check_coreml_partitions, config_filename="coreml_supported_neuralnetwork_ops.md"
    ),
}


@dataclass
class Split:
    """`accelerated` of the `nodes` are on the op list, and fall in so many `partitions`."""

    nodes: int
    accelerated: int
    partitions: int
    cpu_ops: dict[str, int] = field(default_factory=dict)


@dataclass
class AcceleratorReport:
    """`before` is None for a model that is not rewritten. What "moved" went from here to the CPU."""

    name: str
    before: Split | None
    after: Split
    sites_moved: int = 0
    products_moved: int = 0


def split_reports(model: ModelProto, record: RewriteReport | None) -> list[AcceleratorReport]:
    steps = outline(model)
    reports = [AcceleratorReport(name, None, _split(name, steps)) for name in _PARTITIONERS]
    if record is None:
        return reports
    steps = with_marks(steps, record)
    former = substitute(steps, former_ops)
    for report in reports:
        report.before = _split(report.name, former)
        _count_moved(report, steps, report.before)
    return reports


def _count_moved(report: AcceleratorReport, steps: list[Step], before: Split) -> None:
    marked = [(step.op, step.mark) for step in walk(steps) if step.mark]
    # A site that the CPU had already has not moved.
    stayed = {mark.site for _, mark in marked if not before.cpu_ops.keys().isdisjoint(mark.replaces)}
    moved = [(op, mark) for op, mark in marked if op in report.after.cpu_ops and mark.site not in stayed]
    report.sites_moved = len({mark.site for _, mark in moved if mark.kind in kinds(Role.LISTED)})
    report.products_moved = sum(op in FLOAT_PRODUCTS for op, _ in moved)


def _split(accelerator: str, steps: list[Step]) -> Split:
    info = _PARTITIONERS[accelerator](ModelProto(graph=_graph(steps)), require_fixed_input_sizes=False)
    ops = Counter(step.op for step in walk(steps))
    on_cpu = {
        op: n for op, n in ops.most_common() if not info.supported_ops_checker.is_op_supported(_node(op))
    }
    return Split(info.num_nodes, info.num_supported_nodes, info.num_partitions, on_cpu)


def _graph(steps: Sequence[Step]) -> GraphProto:
    graph, made = GraphProto(), set[str]()
    for step in steps:
        node = _node(step.op)
        node.input.extend(name for name in step.inputs if name in made)
        node.output.extend(step.outputs)
        node.attribute.extend(helper.make_attribute("body", _graph(body)) for body in step.bodies)
        graph.node.append(node)
        made.update(step.outputs)
    return graph


def _node(op: str) -> NodeProto:
    domain, _, op_type = op.rpartition(".")
    # The partitioner reads a Transpose's rank from its first attribute, and fails if it has none.
    attributes = [helper.make_attribute("perm", [0])] if op_type == "Transpose" else []
    return NodeProto(op_type=op_type, domain=domain, attribute=attributes)
