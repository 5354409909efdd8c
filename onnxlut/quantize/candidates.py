"""The nodes whose weights quantization can take."""

from dataclasses import dataclass

from onnx import GraphProto, ModelProto, NodeProto, TensorProto

from onnxlut.analysis.facts import Facts
from onnxlut.model.files.weights import Model
from onnxlut.model.marks import read_mark
from onnxlut.model.protos import MICROSOFT, all_nodes, attribute, attributes, bodies, domain_of, type_name
from onnxlut.model.scope import Scope, Scopes, node_name
from onnxlut.ops.site import Obstacle
from onnxlut.quantize.projections import Projection, projection
from onnxlut.quantize.weights import Weight, WeightFinder

# The inputs that hold weights. The standard Attention has none: ONNX Runtime mistakes it for Microsoft's.
_WEIGHT_INPUTS = {
    ("", "MatMul"): (1,),
    ("", "Gemm"): (1,),
    ("", "Einsum"): (0, 1),
    ("", "Gather"): (0,),
    ("", "Conv"): (1,),
    ("", "LSTM"): (1, 2),
    (MICROSOFT, "FusedMatMul"): (1,),
    (MICROSOFT, "FusedGemm"): (1,),
    (MICROSOFT, "Attention"): (1,),
    (MICROSOFT, "EmbedLayerNormalization"): (2, 3, 4, 5, 6),
}
# Each product, and what --op-types calls it.
_PRODUCTS = {
    "MatMul": "MatMul",
    "Einsum": "MatMul",
    "FusedMatMul": "MatMul",
    "Gemm": "Gemm",
    "FusedGemm": "Gemm",
}
# For each op that has a quantized twin: the attributes that the twin honours, and its inputs and outputs.
_TWINS = {
    "Conv": ("auto_pad dilations group kernel_shape pads strides", 3, 1),
    "LSTM": ("activation_alpha activation_beta activations clip direction hidden_size input_forget", 8, 3),
    "Attention": ("num_heads unidirectional scale mask_filter_value", 5, 2),
    "EmbedLayerNormalization": ("epsilon", 8, 2),
}
_QUANTIZED_WORDS = ("QLinear", "QOrdered", "Integer", "NBits", "Bnb4", "FpQ4", "Quantize", "Dequantize")
_QUANTIZED_OPS = ("QAttention", "QGemm", "QEmbedLayerNormalization", "QMoE")
_CONVERTING = ("QuantizeLinear", "DequantizeLinear", "DynamicQuantizeLinear")


@dataclass(eq=False)
class Candidate:
    """`obstacle` says why it has to stay float, as the end of "the weights ..."."""

    scope: Scope
    node: NodeProto
    weights: dict[int, Weight]
    projection: Projection | None = None
    obstacle: str | None = None
    storage_only: bool = False  # The node stays as it is, and reads its 8-bit weights as floats.

    @property
    def name(self) -> str:
        return node_name(self.node)

    @property
    def origin(self) -> str:
        """Its name in the user's model, which is that of the fused op if it was decomposed from one."""
        mark = read_mark(self.node)
        return mark.site if mark else self.name

    @property
    def aliases(self) -> list[str]:
        """All that a user may call it: the node, its output, its weights, the fused op that it was in."""
        weights = [name for weight in self.weights.values() for name in weight.names]
        return [self.name, *self.node.output, *weights, self.origin]

    @property
    def op_type(self) -> str:
        """As --op-types spells it."""
        return _PRODUCTS.get(self.node.op_type, self.node.op_type)

    @property
    def weight(self) -> Weight:
        return next(iter(self.weights.values()))

    @property
    def hidden(self) -> bool:
        """Whether release 0.1.0 would have passed it over."""
        node, factors = self.node, {attribute(self.node, name, 1.0) for name in ("alpha", "beta")}
        if self.op_type != node.op_type or factors != {1.0} or attribute(node, "transA", 0):
            return True
        plain = [(), ("Transpose",)] if node.op_type == "MatMul" else [()]
        return any(weight.wrappers not in plain for weight in self.weights.values())

    def kept_attributes(self) -> list[str]:
        """Those for its quantized twin. The others change nothing, unless there is an obstacle."""
        return _TWINS[self.node.op_type][0].split() if self.node.op_type in _TWINS else ["axis"]


def is_quantized(model: ModelProto) -> bool:
    """Whether any of its weights are."""
    graphs = (body for body in bodies(model) if isinstance(body, GraphProto))
    stored = (tensor for graph in graphs for tensor in graph.initializer if len(tensor.dims) > 1)
    if any(tensor.data_type == TensorProto.INT8 for tensor in stored):
        return True
    for scope in Scopes(model) if any(map(is_quantized_op, all_nodes(model))) else ():
        for node in filter(is_quantized_op, scope.nodes):
            if node.op_type not in _CONVERTING or any(map(scope.is_constant, node.input[:1])):
                return True
    return False


def is_quantized_op(node: NodeProto) -> bool:
    named = node.op_type in _QUANTIZED_OPS or any(word in node.op_type for word in _QUANTIZED_WORDS)
    return named and domain_of(node) in ("", MICROSOFT)


def find_candidates(model: Model, facts: Facts) -> list[Candidate]:
    constants, found = WeightFinder(model, facts), []
    for scope in facts.scopes:
        for node in scope.nodes:
            slots = _WEIGHT_INPUTS.get((domain_of(node), node.op_type), ())
            names = {slot: node.input[slot] for slot in slots if slot < len(node.input) and node.input[slot]}
            weights = {slot: w for slot, name in names.items() if (w := constants(scope, name)) and w.dims}
            wanted = int(len(node.input) == 2) if node.op_type == "Einsum" else len(names)
            if weights and len(weights) == wanted and any(node.output):
                found.append(_examined(Candidate(scope, node, weights), facts))
    return found


def _examined(c: Candidate, facts: Facts) -> Candidate:
    try:
        _check(c)
        if c.node.op_type in _PRODUCTS:
            c.projection = projection(c.scope, c.node, *next(iter(c.weights.items())), facts)
    except Obstacle as obstacle:
        c.obstacle = obstacle.reason
    return c


def _check(c: Candidate) -> None:
    node, weights = c.node, list(c.weights.values())
    if types := {weight.element_type for weight in weights} - {TensorProto.FLOAT}:
        raise Obstacle(f"are {type_name(min(types))}, which ONNX Runtime's quantizer breaks")
    if not all(home.is_constant(name) for weight in weights for home, name in weight.sources):
        raise Obstacle("are also model inputs, which a caller may feed")
    if node.op_type == "Gather" and len(c.weight.dims) < 2:
        raise Obstacle("are a list of numbers, not embeddings")
    if node.op_type == "Gather" and not -len(c.weight.dims) <= attribute(node, "axis", 0) < len(
        c.weight.dims
    ):
        raise Obstacle("are read along an axis that they do not have")
    if node.op_type not in _TWINS:
        return
    _, inputs, outputs = _TWINS[node.op_type]
    # ONNX Runtime's kernel never reads mask_index_type, and every other switch is off at 0.
    lost = {name for name, value in attributes(node).items() if value != 0 and name != "mask_index_type"}
    lost -= set(c.kept_attributes())
    no_bias = node.op_type == "Attention" and not any(node.input[2:3])
    if lost or no_bias or any(node.input[inputs:]) or any(node.output[outputs:]):
        which = f" ({min(lost)})" if lost else ""
        raise Obstacle(f"belong to a variant of {node.op_type}{which} with no quantized form")
