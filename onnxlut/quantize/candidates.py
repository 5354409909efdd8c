"""The nodes whose weights dynamic quantization can take."""

import math
from dataclasses import dataclass

from onnx import ModelProto, NodeProto, TensorProto

from onnxlut.model.editor import OUR_PREFIX
from onnxlut.model.marks import read_mark
from onnxlut.model.protos import FLOAT_TYPES, MICROSOFT, all_nodes, attribute, domain_of, is_op, type_name
from onnxlut.model.scope import Scope, Scopes, node_name

# The inputs that hold weights. The standard Attention has none: ONNX Runtime mistakes it for Microsoft's.
_WEIGHT_INPUTS = {
    ("", "MatMul"): (1,),
    ("", "Gemm"): (1,),
    ("", "Gather"): (0,),
    ("", "Conv"): (1,),
    ("", "LSTM"): (1, 2),
    (MICROSOFT, "Attention"): (1,),
    (MICROSOFT, "EmbedLayerNormalization"): (2, 3, 4, 5, 6),
}
_QUANTIZED_WORDS = ("Quantize", "Dequantize", "QLinear", "QOrdered", "Integer", "NBits", "Bnb4", "FpQ4")
_QUANTIZED_OPS = ("QAttention", "QGemm", "QEmbedLayerNormalization", "QMoE")
_QATTENTION_ATTRIBUTES = {"num_heads", "unidirectional", "scale", "mask_filter_value"}


@dataclass(frozen=True, eq=False)
class Weight:
    home: Scope
    name: str
    tensor: TensorProto
    transposed_by: NodeProto | None = None  # Tied embeddings reach the last MatMul through a Transpose.

    @property
    def identity(self) -> tuple[Scope, str, bool]:
        return self.home, self.name, self.transposed_by is not None

    @property
    def elements(self) -> int:
        return int(math.prod(self.tensor.dims))


@dataclass(eq=False)
class Candidate:
    scope: Scope
    node: NodeProto
    weights: dict[int, Weight]

    @property
    def name(self) -> str:
        return node_name(self.node)

    @property
    def origin(self) -> str:
        """Its name in the user's model, which is that of the fused op if it was opened from one."""
        mark = read_mark(self.node)
        return mark.site if mark else self.name

    @property
    def aliases(self) -> list[str]:
        """All that a user may call it: the node, its output, its weights, the fused op that it was in."""
        weights = [weight.name for weight in self.weights.values()]
        return [self.name, *self.node.output, *weights, self.origin]

    def obstacle(self, per_channel: bool) -> str | None:
        """Why it stays float, as the end of "weights that ..."."""
        node, weights = self.node, list(self.weights.values())
        if types := {w.tensor.data_type for w in weights} - {TensorProto.FLOAT}:
            return f"are {type_name(min(types))}, which ONNX Runtime's quantizer breaks"
        if not all(w.home.is_constant(w.name) for w in weights):
            return "are also model inputs, which a caller may feed"
        rank = len(weights[0].tensor.dims)
        if node.op_type == "MatMul" and rank != 2 and (per_channel or rank < 2):
            return "are not two-dimensional, which per-channel quantization needs"
        if node.op_type == "Gather" and rank < 2:
            return "are a list of numbers, not embeddings"
        factors = [attribute(node, name, 1.0) for name in ("alpha", "beta")]
        if node.op_type == "Gemm" and (factors != [1.0, 1.0] or attribute(node, "transA", 0)):
            return "belong to a Gemm with alpha, beta or transA"
        extras = {entry.name for entry in node.attribute} - _QATTENTION_ATTRIBUTES
        if node.op_type == "Attention" and (extras or any(node.input[5:]) or not any(node.input[2:3])):
            return "belong to an Attention variant with no quantized form"
        if node.op_type == "EmbedLayerNormalization" and (any(node.input[8:]) or any(node.output[2:])):
            return "belong to an EmbedLayerNormalization variant with no quantized form"
        return None


def is_quantized(model: ModelProto) -> bool:
    op_types = {node.op_type for node in all_nodes(model) if domain_of(node) in ("", MICROSOFT)}
    return any(op in _QUANTIZED_OPS or any(word in op for word in _QUANTIZED_WORDS) for op in op_types)


def find_candidates(scopes: Scopes) -> list[Candidate]:
    found = []
    for scope in scopes:
        for node in scope.nodes:
            slots = _WEIGHT_INPUTS.get((domain_of(node), node.op_type), ())
            names = {slot: node.input[slot] for slot in slots if slot < len(node.input) and node.input[slot]}
            weights = {slot: w for slot, name in names.items() if (w := _weight(scope, name, node))}
            if weights and len(weights) == len(names) and any(node.output):
                found.append(Candidate(scope, node, weights))
    return found


def _weight(scope: Scope, name: str, reader: NodeProto) -> Weight | None:
    home = scope.home(name)
    if home is None or name.startswith(OUR_PREFIX):
        return None
    transpose = home.producer(name, "Transpose") if reader.op_type == "MatMul" else None
    if transpose and attribute(transpose, "perm", [1, 0]) == [1, 0]:
        name = transpose.input[0]
        home = home.home(name) or home
    tensor = home.initializers.get(name)
    if (node := home.producers.get(name)) and is_op(node, "Constant"):
        tensor = attribute(node, "value")
    if not isinstance(tensor, TensorProto) or tensor.data_type not in FLOAT_TYPES:
        return None
    usable = min(tensor.dims, default=0) > 0 and not (transpose and len(tensor.dims) != 2)
    return Weight(home, name, tensor, transpose) if usable else None
