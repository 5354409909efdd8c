"""Deciding, weight by weight, what is quantized and why the rest is not."""

from dataclasses import dataclass, field

import numpy as np

from onnxlut.analysis.layouts import is_layout
from onnxlut.analysis.references import follow
from onnxlut.model.files.weights import Model
from onnxlut.model.protos import matches
from onnxlut.model.scope import Scopes
from onnxlut.ops.survey import Survey
from onnxlut.quantize.candidates import Candidate, find_candidates, is_quantized
from onnxlut.quantize.consumers import is_ranked, not_learned
from onnxlut.quantize.convolutions import as_products
from onnxlut.quantize.first_and_last import first_and_last_layers, norm_nodes
from onnxlut.quantize.projections import NOT_A_MATRIX
from onnxlut.quantize.settings import Quantization

# One scale for a table that holds a mask would flatten the rest. A mask is huge, or low and repeated.
_MASK_SIZE = 1e4
_MILDEST_MASK, _MASKED_SHARE = -50, 0.01
_ANYWAY = "(--no-float-ends takes them too)"


@dataclass
class Selection:
    chosen: list[Candidate] = field(default_factory=list)
    left: dict[Candidate, str] = field(default_factory=dict)  # Why, as the end of "the weights ...".
    asked: set[Candidate] = field(default_factory=set)  # Those that are left because an option says so.
    matched: set[str] = field(default_factory=set)  # The patterns that named something.


def select(model: Model, survey: Survey, settings: Quantization, fused: bool = False) -> Selection:
    selection, scopes = Selection(), survey.scopes
    wanted = {*settings.op_types, *(["Gemm"] if "MatMul" in settings.op_types else [])}
    candidates = find_candidates(model, survey.facts)
    norms = norm_nodes(survey.facts)
    outermost = first_and_last_layers(candidates, norms) if settings.float_ends else set()
    if fused and settings.takes_convolutions:
        for c, projection in as_products(candidates, norms):
            c.projection = projection
    none_in_old_plan = not settings.hidden_weights and is_quantized(model.proto)
    for c in candidates:
        kept = {pattern for pattern in settings.keep_float if matches(pattern, c.aliases)}
        selection.matched |= kept
        if kept or (c.op_type not in wanted and not (c.op_type == "Conv" and c.projection)):
            selection.asked.add(c)
            reason = (
                "are named by --keep-float" if kept else f"belong to {c.op_type}, which is not in --op-types"
            )
        elif none_in_old_plan or (c.hidden and not settings.hidden_weights):
            reason = "were not quantized when this plan was made (its hidden_weights is not true)"
        elif c in outermost:
            reason = f"are small, and in the first or last layers {_ANYWAY}"
        elif settings.float_ends and is_ranked(c, scopes):
            reason = f"give scores that are ranked, as a router's are {_ANYWAY}"
        else:
            reason = _obstacle(c, settings) or not_learned(c, scopes, survey.facts) or _mask_obstacle(c) or ""
        if reason:
            selection.left[c] = reason
        else:
            selection.chosen.append(c)
    _leave_pointless_gathers(selection, scopes)
    return selection


def _obstacle(c: Candidate, settings: Quantization) -> str | None:
    """ONNX Runtime's own quantizer takes a stack of matrices, with one scale for them all."""
    stacked = c.node.op_type == "MatMul" and len(c.weight.dims) > 2
    stacked = stacked and (settings.weights_only or not settings.per_channel)
    return None if stacked and c.obstacle == NOT_A_MATRIX else c.obstacle


def _mask_obstacle(c: Candidate) -> str | None:
    for weight in c.weights.values():
        values = weight.load()
        lowest, is_table = values.min(), c.node.op_type == "Gather"
        limit = _MASK_SIZE if is_table else np.inf
        repeats = is_table and lowest <= _MILDEST_MASK and np.mean(values == lowest) > _MASKED_SHARE
        if repeats or not (-limit < lowest and values.max() < limit):
            return "hold a mask, an infinity or a NaN"
    return None


def _leave_pointless_gathers(selection: Selection, scopes: Scopes) -> None:
    """Where the float table stays for another consumer, an 8-bit copy would only add bytes and error."""
    quantized = {id(c.node) for c in selection.chosen}
    for c in [c for c in selection.chosen if c.node.op_type == "Gather"]:
        consumers = (use.node for source in c.weight.sources for use in follow(scopes, *source, is_layout))
        if any(id(n) not in quantized and not is_layout(n) and n.op_type != "Shape" for n in consumers):
            selection.chosen.remove(c)
            selection.left[c] = "are a table that another op reads in float"
