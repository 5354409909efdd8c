"""Running ONNX Runtime's quantizer on a few nodes at a time, and putting its result back.

On a whole model the quantizer drops metadata and unused initializers, holds several copies of every
weight, and takes time that grows with the square of the nodes. A small model of extracts has none of that.
"""

import logging
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import onnx
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper
from onnxruntime.quantization import QuantType, quantize_dynamic

from onnxlut.errors import InputError, OutputError
from onnxlut.model.editor import Editor
from onnxlut.model.files.load import PROTOBUF_LIMIT
from onnxlut.model.files.weights import Model
from onnxlut.model.protos import MICROSOFT
from onnxlut.model.scope import Scope
from onnxlut.quantize.candidates import Candidate, Weight
from onnxlut.quantize.settings import Quantization

_BATCH_ELEMENTS = 4 << 20
_BATCH_NODES = 48


def batches(candidates: list[Candidate]) -> Iterator[list[Candidate]]:
    """Nodes that share a weight or an activation stay together, so that it is quantized once."""
    leaders: dict[object, object] = {}

    def leader(item: object) -> object:
        while leaders.setdefault(item, item) != item:
            leaders[item] = leaders[leaders[item]]
            item = leaders[item]
        return item

    for c in candidates:
        shared: list[object] = [weight.identity for weight in c.weights.values()]
        shared += [] if 0 in c.weights else [(c.scope, c.node.input[0])]
        for item in shared:
            leaders[leader(item)] = leader(c)
    groups: dict[object, list[Candidate]] = {}
    for c in candidates:  # In graph order, so what a group shares is placed before its first reader.
        groups.setdefault(leader(c), []).append(c)

    batch: list[Candidate] = []
    elements = 0
    for group in groups.values():
        size = sum({w.identity: w.elements for c in group for w in c.weights.values()}.values())
        if batch and (elements + size > _BATCH_ELEMENTS or len(batch) >= _BATCH_NODES):
            yield batch
            batch, elements = [], 0
        batch, elements = batch + group, elements + size
    if batch:
        yield batch


class Batch:
    """Every name in the extract is an alias, since names repeat across sibling subgraphs."""

    def __init__(self, model: Model, editor: Editor, candidates: list[Candidate]) -> None:
        self._model, self._editor, self._candidates = model, editor, candidates
        self._aliases: dict[object, str] = {}
        self._real: dict[str, str] = {"": ""}
        self._elements = 0

    def quantize(self, settings: Quantization) -> dict[Candidate, list[NodeProto]]:
        """The nodes that take each candidate's place. Their weights go to the editor."""
        result = self._run(settings).graph
        producers = {name: node for node in result.node for name in node.output if name}
        stored = {tensor.name: tensor for tensor in result.initializer}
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
        model = ModelProto(ir_version=8)
        opset = min(max(c.scope.opset for c in self._candidates), 18)
        model.opset_import.extend([helper.make_opsetid("", opset), helper.make_opsetid(MICROSOFT, 1)])
        # Says that shapes are inferred, which saves the quantizer a trip through the disk.
        model.metadata_props.add(key="onnx.infer", value="onnxruntime.quant")
        graph = model.graph
        graph.name = "extract"
        for c in self._candidates:
            node = graph.node.add(op_type=c.node.op_type, domain=c.node.domain, attribute=c.node.attribute)
            node.name = self._alias(c, c.name)
            for slot, name in enumerate(c.node.input):
                if slot in c.weights:
                    node.input.append(self._add_weight(graph, c.weights[slot]))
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

    def _add_weight(self, graph: GraphProto, weight: Weight) -> str:
        if weight.identity not in self._aliases:
            self._elements += weight.elements
            tensor = graph.initializer.add()
            if weight.transposed_by:
                tensor.CopyFrom(onnx.numpy_helper.from_array(self._model.array(weight.tensor).T))
            else:
                self._model.fill(tensor, weight.tensor)
            real = weight.transposed_by.output[0] if weight.transposed_by else weight.name
            tensor.name = self._alias(weight.identity, real)
        return self._aliases[weight.identity]

    def _run(self, settings: Quantization) -> ModelProto:
        extract = self._extract()
        previous = logging.root.manager.disable
        logging.disable(logging.WARNING)
        try:
            with tempfile.TemporaryDirectory(prefix="onnxlut-") as folder:
                path = Path(folder) / "quantized.onnx"
                quantize_dynamic(
                    extract,
                    path,
                    op_types_to_quantize=["MatMul", *{c.node.op_type for c in self._candidates} - {"Gemm"}],
                    per_channel=settings.per_channel,
                    reduce_range=settings.reduce_range,
                    weight_type=QuantType.QInt8,
                    use_external_data_format=self._elements > PROTOBUF_LIMIT // 2,
                    extra_options={"DefaultTensorType": TensorProto.FLOAT},
                )
                return onnx.load(path)
        except OSError as error:
            raise OutputError(f"cannot write in the temporary folder while quantizing: {error}") from None
        except Exception as error:  # The quantizer raises all kinds, assertions too.
            raise InputError(
                f"ONNX Runtime could not quantize the nodes from {self._candidates[0].name!r} on: {error}. "
                "Leave them out with --keep-float, or use --no-quantize"
            ) from error
        finally:
            logging.disable(previous)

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
        home = c.scope if name in producers else next(iter(c.weights.values())).home
        if (home, name) in placed:
            return placed[home, name]
        if name in stored:
            placed[home, name] = self._new_name(name)
            self._editor.store(home, self._adopt(stored[name], placed[home, name]))
            return placed[home, name]
        source = producers[name]
        node = NodeProto(op_type=source.op_type, domain=source.domain, attribute=source.attribute)
        node.input.extend([self._place(n, c, producers, stored, placed, nodes) for n in source.input])
        for output in source.output:
            placed[home, output] = self._real[output] if output in self._real else self._new_name(output)
            node.output.append(placed[home, output])
        node.name = self._new_name(source.name or source.output[0])
        nodes.append(node)
        return placed[home, name]

    def _adopt(self, tensor: TensorProto, name: str) -> TensorProto:
        copy = TensorProto(dims=tensor.dims, data_type=tensor.data_type)
        if tensor.HasField("raw_data"):
            self._model.detach(copy, tensor.raw_data)
        else:
            copy.CopyFrom(tensor)
        copy.name = name
        return copy

    def _new_name(self, name: str) -> str:
        return self._editor.unique(re.sub(r"<\d+>", lambda alias: self._real[alias[0]], name))
