"""ONNX Runtime's dynamic quantization, on the nodes where it is known to work."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from onnx import NodeProto

from onnxlut.model.editor import Editor
from onnxlut.model.files.weights import Model
from onnxlut.model.marks import Mark
from onnxlut.model.opset import raise_opset
from onnxlut.model.protos import matches, op_name, opset_of
from onnxlut.model.scope import Scopes
from onnxlut.quantize.batches import Batch, batches
from onnxlut.quantize.candidates import Candidate, find_candidates
from onnxlut.quantize.ends import find_ends
from onnxlut.quantize.row_scaling import Levelled, is_mlp_projection, level_rows
from onnxlut.quantize.settings import Quantization

KIND = "weights"
# The first with DynamicQuantizeLinear.
OLDEST_OPSET = 11
# One scale for a table that holds a mask would flatten the rest. A mask is huge, or low and repeated.
_MASK_SIZE = 1e4
_MILDEST_MASK, _MASKED_SHARE = -50, 0.01


@dataclass
class Selection:
    chosen: list[Candidate] = field(default_factory=list)
    left: Counter[str] = field(default_factory=Counter)  # How many stay float, by reason.
    matched: set[str] = field(default_factory=set)  # The patterns that named something.

    @property
    def weights(self) -> int:
        return len({weight.identity for c in self.chosen for weight in c.weights.values()})

    def notices(self) -> Iterator[str]:
        vocabularies = {c.weights[0].tensor.dims[0] for c in self.chosen if c.node.op_type == "Gather"}
        wide = {rows for rows in vocabularies if rows > 8192}
        heads = [
            c.name for c in self.chosen if c.node.op_type == "MatMul" and wide & {*c.weights[1].tensor.dims}
        ]
        if heads:
            yield (
                f"The output layer {heads[0]} is quantized, which some language models take badly. "
                "Check with `onnxlut verify`; `onnxlut tune` or --keep-float leaves it float."
            )
        for reason, count in self.left.items():
            yield f"Did not quantize {'1 node' if count == 1 else f'{count} nodes'}: the weights {reason}."


def select(model: Model, scopes: Scopes, settings: Quantization) -> Selection:
    selection = Selection()
    wanted = {*settings.op_types, *(["Gemm"] if "MatMul" in settings.op_types else [])}
    candidates = find_candidates(scopes)
    ends = find_ends(candidates) if settings.float_ends else set()
    for candidate in candidates:
        kept = {pattern for pattern in settings.keep_float if matches(pattern, candidate.aliases)}
        selection.matched |= kept
        if kept or candidate.node.op_type not in wanted:
            continue
        if candidate in ends:
            selection.left["are small, and in the first or last layers (--no-float-ends takes them too)"] += 1
        elif obstacle := candidate.obstacle(settings.per_channel) or _mask_obstacle(model, candidate):
            selection.left[obstacle] += 1
        else:
            selection.chosen.append(candidate)
    selection.chosen = _without_pointless_gathers(scopes, selection.chosen)
    return selection


def _mask_obstacle(model: Model, candidate: Candidate) -> str | None:
    for weight in candidate.weights.values():
        values = model.array(weight.tensor)
        lowest, is_table = values.min(), candidate.node.op_type == "Gather"
        limit = _MASK_SIZE if is_table else np.inf
        repeats = is_table and lowest <= _MILDEST_MASK and np.mean(values == lowest) > _MASKED_SHARE
        if repeats or not (-limit < lowest and values.max() < limit):
            return "hold a mask, an infinity or a NaN"
    return None


def _without_pointless_gathers(scopes: Scopes, chosen: list[Candidate]) -> list[Candidate]:
    """Where the float table stays for another reader, an 8-bit copy would only add bytes and error."""
    quantized = {id(c.node) for c in chosen}
    quantized |= {id(w.transposed_by) for c in chosen for w in c.weights.values() if w.transposed_by}
    staying = {
        (scope.home(name), name)
        for scope in scopes
        for node in scope.nodes
        if id(node) not in quantized
        for name in node.input
    }
    return [c for c in chosen if c.node.op_type != "Gather" or c.weights[0].identity[:2] not in staying]


def quantize(model: Model, settings: Quantization, progress: Callable[[str], None]) -> Selection:
    """Quantize `model` in place, raising its opset first if there is work and it is too old."""
    scopes = Scopes(model.proto)
    selection = select(model, scopes, settings)
    if not selection.chosen:
        return selection
    if (opset_of(model.proto) or 0) < OLDEST_OPSET:
        raise_opset(model.proto, OLDEST_OPSET)
        return quantize(model, settings, progress)
    editor = Editor(scopes)
    parts = {
        c: level_rows(editor, c) if settings.scale_rows and is_mlp_projection(c) else Levelled([], c, [])
        for c in selection.chosen
    }
    quantized: dict[Candidate, list[NodeProto]] = {}
    for batch in batches([part.product for part in parts.values()]):
        progress(f"Quantizing weights: {len(quantized)} of {len(parts)} nodes")
        quantized |= Batch(model, editor, batch).quantize(settings)
    for c, part in parts.items():
        nodes = [*part.before, *quantized[part.product], *part.after]
        editor.replace(c.scope, c.node, nodes, Mark(KIND, c.name, (op_name(c.node),)))
    editor.commit()
    model.drop_unused_blobs()
    return selection
