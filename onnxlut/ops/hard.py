"""Hard ops: those that need a divider, a root or a transcendental function.

The list is of the others, so that an op which onnxlut does not know is never taken to be free of them.
"""

from collections import Counter
from dataclasses import dataclass, field

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.model.protos import (
    FLOAT_TYPES,
    MICROSOFT,
    OUR_DOMAIN,
    attribute,
    domain_of,
    function_id,
    is_op,
    optional,
    stored_names,
    subgraphs,
)
from onnxlut.model.scope import Scope, Scopes

_PLAIN_NAMES = {
    "": """
        Abs Add Affine And ArgMax ArgMin BitCast BitShift BitwiseAnd BitwiseNot BitwiseOr BitwiseXor Cast
        CastLike Ceil CenterCropPad Clip Col2Im Compress Concat ConcatFromSequence Constant ConstantOfShape
        Conv ConvInteger ConvTranspose Crop CumProd CumSum DeformConv DepthToSpace DequantizeLinear Dropout
        DynamicSlice Einsum Equal Expand EyeLike Flatten Floor Gather GatherElements GatherND Gemm
        GlobalMaxPool Greater GreaterOrEqual HardSigmoid HardSwish Hardmax Identity If ImageScaler IsInf IsNaN
        LeakyRelu Less LessOrEqual Loop MatMul MatMulInteger Max MaxPool MaxUnpool Min Mul Neg NonZero Not
        OneHot Optional OptionalGetElement OptionalHasElement Or PRelu Pad Range ReduceL1 ReduceMax ReduceMin
        ReduceProd ReduceSum ReduceSumSquare RegexFullMatch Relu Reshape Resize ReverseSequence
        RotaryEmbedding Round Scale Scan Scatter ScatterElements ScatterND SequenceAt SequenceConstruct
        SequenceEmpty SequenceErase SequenceInsert SequenceLength SequenceMap Shape Shrink Sign Size Slice
        SpaceToDepth Split SplitToSequence Squeeze StringConcat StringNormalizer StringSplit Sub Sum
        TensorScatter TfIdfVectorizer ThresholdedRelu Tile TopK Transpose Trilu Unique Unsqueeze Upsample
        Where Xor""",
    MICROSOFT: """
        BiasAdd DequantizeLinear ExpandDims FusedConv FusedGemm FusedMatMul GatherBlockQuantized GatherND
        MatMulBnb4 MatMulInteger16 MatMulIntegerToFloat MatMulNBits MaxpoolWithMask NhwcMaxPool Pad Range
        RotaryEmbedding Tokenizer TransposeMatMul Trilu Unique""",
    "ai.onnx.ml": """
        ArrayFeatureExtractor Binarizer CastMap CategoryMapper DictVectorizer FeatureVectorizer Imputer
        LabelEncoder OneHotEncoder Scaler ZipMap""",
}
_PLAIN = {(domain, name) for domain, names in _PLAIN_NAMES.items() for name in names.split()}
# MatMulNBits quantizes its activations at this accuracy level.
INT8_ACCURACY = 4


def is_hard(scope: Scope, node: NodeProto, facts: Facts) -> bool:
    if domain_of(node) == OUR_DOMAIN or _only_rounds(scope, node, facts):
        return False
    if (domain_of(node), node.op_type) not in _PLAIN:
        return True
    if activation := attribute(node, "activation", b""):
        return ("", activation.decode(errors="replace")) not in _PLAIN
    return bool(node.op_type == "MatMulNBits" and attribute(node, "accuracy_level") == INT8_ACCURACY)


def _only_rounds(scope: Scope, node: NodeProto, facts: Facts) -> bool:
    """A QuantizeLinear whose scale is the constant 1 rounds and saturates, and has nothing to divide by."""
    return is_op(node, "QuantizeLinear") and facts(scope, optional(node.input, 2)[1]).scalar == 1


def is_shape_arithmetic(scope: Scope, node: NodeProto, facts: Facts) -> bool:
    """Whether the node divides integers that only shapes and constants decide, or sizes, as Resize does."""
    if is_op(node, "Resize", "Upsample"):
        return True
    if not is_op(node, "Div", "Mod"):
        return False
    kinds = {facts(scope, name).element_type for name in (*node.input, *node.output)} - {None}
    return not kinds.intersection(FLOAT_TYPES) and _is_from_shapes(scope, node, typed=bool(kinds))


def _is_from_shapes(scope: Scope, start: NodeProto, typed: bool) -> bool:
    pending, seen = [(scope, name) for name in start.input], set()
    while pending:
        scope, name = pending.pop()
        home = scope.home(name)
        if home is None or (home, name) in seen:
            continue
        seen.add((home, name))
        node = home.producers.get(name)
        if node is None:
            if name not in stored_names(home.body):
                return False
        elif (
            domain_of(node)
            or any(subgraphs(node))
            or node.op_type.startswith("Random")
            or (is_op(node, "Cast") and not typed)
        ):
            return False
        elif not is_op(node, "Shape", "Size"):
            pending += [(home, source) for source in node.input]
    return True


@dataclass
class HardOps:
    """`nodes` are the hard ops in every scope. Arithmetic on shapes is counted apart."""

    nodes: list[tuple[Scope, NodeProto]] = field(default_factory=list)
    on_shapes: Counter[str] = field(default_factory=Counter)

    @property
    def counts(self) -> dict[str, int]:
        return dict(Counter(node.op_type for _, node in self.nodes).most_common())


def find_hard_ops(scopes: Scopes, facts: Facts) -> HardOps:
    found = HardOps()
    for scope in scopes:
        for node in scope.nodes:
            if function_id(node) in scopes.functions:
                continue
            if is_shape_arithmetic(scope, node, facts):
                found.on_shapes[node.op_type] += 1
            elif is_hard(scope, node, facts):
                found.nodes.append((scope, node))
    return found
