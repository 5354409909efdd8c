"""Measuring the channels of each product's input, by running a text model on random token ids.

Random tokens go through the model's own embeddings, so they meet the outliers that text does. Noise in the
place of an image or a sound does not, so other models keep the estimate that their weights give.
"""

from collections.abc import Collection

import numpy as np
import onnxruntime as ort
from onnx import ValueInfoProto, helper

from onnxlut.analysis.fact import Array
from onnxlut.inputs.embeddings import find_embeddings
from onnxlut.inputs.interface import Feed, input_ports
from onnxlut.inputs.synthetic import synthetic_feeds
from onnxlut.model.files.weights import Model, is_external
from onnxlut.quantize.channel_sizes import Moments
from onnxlut.runtime import sessions

_TOKENS, _FEWEST_TOKENS, _MOST_FEEDS = 128, 32, 8
# The run holds all the weights in memory.
MOST_BYTES = 2 << 30


def measure_channels(model: Model, names: Collection[str]) -> dict[str, Moments]:
    """The moments along the last axis of these values of the main graph. Empty if it cannot run."""
    made = {name for node in model.proto.graph.node for name in node.output}
    names = [name for name in names if name in made]
    try:
        feeds = _token_feeds(model) if names and model.total_bytes() <= MOST_BYTES else []
        runs = _run(model, names, feeds) if feeds else []
    except Exception:  # ONNX Runtime's errors share no base class, and the estimate is always there.
        return {}
    found = {name: _moments(values) for name, *values in zip(names, *runs, strict=True) if values}
    return {name: moments for name, moments in found.items() if moments}


def _token_feeds(model: Model) -> list[Feed]:
    ports = input_ports(model.proto)
    ids = next((name for name in find_embeddings(model.proto).rows if name.endswith("input_ids")), None)
    if ids is None or len(dims := ports[ids].dims or ()) != 2:
        return []
    longest = min(_TOKENS, find_embeddings(model.proto).positions or _TOKENS)
    shape = [size if isinstance(size, int) else usual for size, usual in zip(dims, (1, longest), strict=True)]
    count = min(-(-_TOKENS // (shape[0] * shape[1])), _MOST_FEEDS)
    # With a step to follow, a feed is a first prompt, whose cache is empty.
    feeds = list(synthetic_feeds(model.proto, {ids: shape}, count, steps=1))
    noise = any(x.dtype.kind == "f" and x.size and "mask" not in name for name, x in feeds[0].items())
    return feeds if not noise and _FEWEST_TOKENS <= count * feeds[0][ids].size <= 32 * _TOKENS else []


def _run(model: Model, names: list[str], feeds: list[Feed]) -> list[list[Array]]:
    """The large weights are fed as inputs, which copies nothing."""
    copy, weights = model.copy(), {}
    graph = copy.proto.graph
    inputs = {info.name for info in graph.input}
    for position, tensor in reversed(list(enumerate(graph.initializer))):
        if is_external(tensor):
            weights[tensor.name] = copy.array(tensor)
            if tensor.name not in inputs:
                graph.input.append(helper.make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims))
            del graph.initializer[position]
    del graph.output[:]
    graph.output.extend(ValueInfoProto(name=name) for name in names)
    options = sessions.quiet_options()
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    session = sessions.session(copy.whole(), threads=1, options=options)
    return [session.run(names, feed | weights) for feed in feeds]


def _moments(values: list[Array]) -> Moments | None:
    """Each row has a scale of its own, so each counts the same."""
    if any(x.ndim == 0 or x.shape[-1] != values[0].shape[-1] or not x.size for x in values):
        return None
    with np.errstate(all="ignore"):
        rows = np.concatenate([x.reshape(-1, x.shape[-1]) for x in values], dtype=np.float64)
        rows /= np.sqrt(np.square(rows).mean(1, keepdims=True))
    rows = rows[np.isfinite(rows).all(1)]
    return Moments(rows.mean(0), np.square(rows).mean(0)) if len(rows) >= _FEWEST_TOKENS else None
