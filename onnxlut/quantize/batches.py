"""Nodes that ONNX Runtime's quantizer takes whole, activations and all, and putting its result back."""

import hashlib
import re
from collections.abc import Hashable, Iterator

import numpy as np
import onnx
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper

from onnxlut.model.editor import Editor
from onnxlut.model.files.weights import Model
from onnxlut.model.scope import Scope
from onnxlut.quantize.candidates import Candidate
from onnxlut.quantize.groups import connected
from onnxlut.quantize.ort_quantizer import new_extract, quantize_extract
from onnxlut.quantize.settings import Quantization
from onnxlut.quantize.weights import Weight

# What one extract holds, unless a single weight is larger.
BATCH_ELEMENTS, BATCH_NODES = 4 << 20, 48
# The optional inputs that hold a weight's zero point. Some compilers refuse one that is a vector.
_ZERO_POINTS = {"MatMulInteger": 3, "ConvInteger": 3, "DequantizeLinear": 2, "QAttention": 7}
_LSTM_INTEGERS = (1, 2, 9, 11)  # W, R and their zero points.


def batches(candidates: list[Candidate]) -> Iterator[list[Candidate]]:
    """Nodes that share a weight or an activation stay together, so that it is quantized once."""

    def shared(c: Candidate) -> list[Hashable]:
        activations = [] if 0 in c.weights else [(c.scope, c.node.input[0])]
        return [*(weight.key for weight in c.weights.values()), *activations]

    batch: list[Candidate] = []
    elements = 0
    # In graph order, so what a group shares is placed before its first consumer.
    for group in connected(candidates, shared):
        size = sum({w.key: w.elements for c in group for w in c.weights.values()}.values())
        if batch and (elements + size > BATCH_ELEMENTS or len(batch) >= BATCH_NODES):
            yield batch
            batch, elements = [], 0
        batch, elements = batch + group, elements + size
    if batch:
        yield batch


def _make_lstms_unsigned(graph: GraphProto, stored: dict[str, TensorProto]) -> None:
    """The same sums, from a kernel that does not saturate on x86 without VNNI."""
    lstms = (node for node in graph.node if node.op_type == "DynamicQuantizeLSTM")
    for name in {node.input[slot] for node in lstms for slot in _LSTM_INTEGERS}:
        shifted = onnx.numpy_helper.to_array(stored[name]).astype(np.int16) + 128
        stored[name] = onnx.numpy_helper.from_array(np.asarray(shifted, np.uint8), name)


class Batch:
    """Every name in the extract is an alias, since names repeat across sibling subgraphs."""

    def __init__(self, model: Model, editor: Editor, candidates: list[Candidate]) -> None:
        self._model, self._editor, self._candidates = model, editor, candidates
        self._aliases: dict[object, str] = {}
        self._real: dict[str, str] = {"": ""}
        self._stored: dict[Hashable, str] = {}

    def quantize(self, settings: Quantization) -> dict[Candidate, list[NodeProto]]:
        """The nodes that take each candidate's place. Their weights go to the editor."""
        first = self._candidates[0].name
        result = quantize_extract(self._extract(), first, settings.per_channel, settings.reduce_range)
        producers = {name: node for node in result.node for name in node.output if name}
        stored = {tensor.name: tensor for tensor in result.initializer}
        if settings.scale_rows:
            _make_lstms_unsigned(result, stored)
        placed: dict[tuple[Scope, str], str] = {}
        nodes: dict[Candidate, list[NodeProto]] = {c: [] for c in self._candidates}
        for c in self._candidates:
            for name in filter(None, c.node.output):
                self._place(self._aliases[c, name], c, producers, stored, placed, nodes[c])
        return nodes

    def _alias(self, key: object, real: str) -> str:
        if real and key not in self._aliases:
            self._aliases[key] = f"<{len(self._real)}>"
            self._real[self._aliases[key]] = real
        return self._aliases.get(key, "")

    def _extract(self) -> ModelProto:
        model = new_extract(min(max(c.scope.opset for c in self._candidates), 18))
        graph = model.graph
        for c in self._candidates:
            kept = [entry for entry in c.node.attribute if entry.name in c.kept_attributes()]
            node = graph.node.add(op_type=c.node.op_type, domain=c.node.domain, attribute=kept)
            node.name = self._alias(c, c.name)
            for slot, name in enumerate(c.node.input):
                if slot in c.weights:
                    node.input.append(self._add_weight(graph, c, c.weights[slot]))
                elif name:
                    node.input.append(self._add_input(graph, c, name))
                else:
                    node.input.append("")
            while not node.input[-1]:
                node.input.pop()
            node.output.extend(self._alias((c, name), name) for name in c.node.output)
            # The quantizer turns a quantized result back into floats for whatever reads it.
            for name in filter(None, node.output[:]):
                graph.output.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, None))
        return model

    def _add_input(self, graph: GraphProto, c: Candidate, name: str) -> str:
        if (c.scope, name) not in self._aliases:
            kind = TensorProto.INT64 if c.node.op_type == "Gather" else TensorProto.FLOAT
            graph.input.append(helper.make_tensor_value_info(self._alias((c.scope, name), name), kind, None))
        return self._aliases[c.scope, name]

    def _add_weight(self, graph: GraphProto, c: Candidate, weight: Weight) -> str:
        """The quantizer changes some weights in place, and gives all consumers the form of the first.

        So only products share one here. The others' copies come out equal, and are stored once.
        """
        key = (weight.key, None if c.node.op_type == "MatMul" else c)
        if key not in self._aliases:
            values = np.ascontiguousarray(weight.load())
            graph.initializer.append(onnx.numpy_helper.from_array(values, self._alias(key, weight.names[0])))
        return self._aliases[key]

    def _place(
        self,
        name: str,
        c: Candidate,
        producers: dict[str, NodeProto],
        stored: dict[str, TensorProto],
        placed: dict[tuple[Scope, str], str],
        nodes: list[NodeProto],
    ) -> str:
        """Add what makes `name`, where it is not there yet. Returns its name in the user's model."""
        if name in self._real and name not in producers:
            return self._real[name]
        home = c.scope if name in producers else c.scope.root
        if (home, name) in placed:
            return placed[home, name]
        if name in stored:
            placed[home, name] = self._store(home, stored[name])
            return placed[home, name]
        source = producers[name]
        node = NodeProto(op_type=source.op_type, domain=source.domain, attribute=source.attribute)
        inputs, slot = list(source.input), _ZERO_POINTS.get(source.op_type, len(source.input))
        if any(
            n in stored and not onnx.numpy_helper.to_array(stored[n]).any() for n in inputs[slot : slot + 1]
        ):
            inputs[slot:] = ["", *inputs[slot + 1 :]] if inputs[slot + 1 :] else []
        node.input.extend([self._place(n, c, producers, stored, placed, nodes) for n in inputs])
        for output in source.output:
            placed[home, output] = self._real[output] if output in self._real else self._new_name(output)
            node.output.append(placed[home, output])
        node.name = self._new_name(source.name or source.output[0])
        nodes.append(node)
        return placed[home, name]

    def _store(self, home: Scope, tensor: TensorProto) -> str:
        values = onnx.numpy_helper.to_array(tensor)
        key = (home, values.dtype, values.shape, hashlib.sha256(values.tobytes()).digest())
        if key not in self._stored:
            self._stored[key] = self._new_name(tensor.name)
            self._editor.store(home, self._model.tensor(values, self._stored[key]))
        return self._stored[key]

    def _new_name(self, name: str) -> str:
        return self._editor.unique(re.sub(r"<\d+>", lambda alias: self._real[alias[0]], name))
