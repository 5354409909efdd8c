"""Putting 8-bit weights in the place of the chosen float ones."""

from collections.abc import Callable

from onnx import NodeProto, TensorProto

from onnxlut.analysis.fact import Array
from onnxlut.model.editor import Editor
from onnxlut.model.files.weights import Model
from onnxlut.model.fragment import Fragment
from onnxlut.model.marks import Mark, write_marks
from onnxlut.model.protos import attribute, is_op, op_name, with_inputs
from onnxlut.model.scope import node_name
from onnxlut.ops.linear.site import Weights
from onnxlut.ops.site import INFIX
from onnxlut.ops.survey import Survey
from onnxlut.quantize.batches import Batch, batches
from onnxlut.quantize.candidates import Candidate
from onnxlut.quantize.matrices import Matrices, Matrix
from onnxlut.quantize.outlier_channels import ChannelSizes
from onnxlut.quantize.settings import Quantization
from onnxlut.quantize.weights import WeightFinder

KIND = "weights"


class Replacer:
    """Products are left in the form that `ops/linear` finds. Other ops become what ONNX Runtime makes."""

    def __init__(
        self, model: Model, survey: Survey, settings: Quantization, progress: Callable[[str], None]
    ) -> None:
        self._model, self._settings, self._progress = model, settings, progress
        self._facts = survey.facts
        self._editor, self._find_weight = Editor(survey.scopes), WeightFinder(model, survey.facts)

    def replace(self, chosen: list[Candidate]) -> int:
        """Returns how many weights were quantized."""
        ours = [c for c in chosen if is_ours(c, self._settings)]
        theirs = [c for c in chosen if not is_ours(c, self._settings)]
        count = self._by_rows(ours) + self._by_onnx_runtime(theirs)
        self._settle_shapes(chosen)
        self._editor.commit()
        return count

    def _by_rows(self, chosen: list[Candidate]) -> int:
        matrices, places = Matrices(self._model, self._editor, self._settings), {}
        # Tables come first, since a look-up is slow in a transposed one.
        for c in sorted(chosen, key=lambda c: c.projection is not None):
            values = c.projection.matrix if c.projection else c.weight
            matrix, transposed = places[c] = matrices.add(c.scope.root, values, c.projection is not None)
            matrix.summed_axes += [int(transposed)] if c.projection else []
        matrices.quantize(self._progress)
        sizes = ChannelSizes(self._facts, chosen, self._find_weight)
        for c in chosen:
            f = self._fragment(c)
            if c.projection:
                self._put(c, f.finish({c.node.output[0]: self._product(f, c, *places[c], sizes)}))
            elif c.node.op_type == "Gather":
                self._put(c, f.finish({c.node.output[0]: self._look_up(f, c, places[c][0])}))
            else:
                self._in_storage_only(f, c, places[c][0])
        return len(matrices.all)

    def _product(
        self, f: Fragment, c: Candidate, matrix: Matrix, transposed: bool, sizes: ChannelSizes
    ) -> str:
        p = c.projection
        assert p
        scales = matrix.scales.T if transposed else matrix.scales
        scales_name = self._store(c, scales[0] if len(scales) == 1 else scales, f"{matrix.name}_scales")
        carried = []
        channels = sizes.outliers(c.scope, p.x, p.matrix.dims[0])
        if p.keeps_channels and channels.size:
            rows = self._store(c, p.matrix.load()[channels], f"{matrix.name}_rows")
            carried = [self._store(c, channels[:, None], f"{matrix.name}_channels"), rows]
        weights = Weights(matrix.name, transposed, scales_name, *carried).dequantized(f)
        return p.after(f, p.multiply(f, p.before(f, p.x), weights))

    def _look_up(self, f: Fragment, c: Candidate, matrix: Matrix) -> str:
        indices, by_row = c.node.input[1], len(matrix.scales) > 1
        scales = self._store(c, matrix.scales if by_row else matrix.scales[0], f"{matrix.name}_scales")
        rows = f.cast(f.op("Gather", matrix.name, indices), TensorProto.FLOAT)
        return f.op("Mul", rows, f.op("Gather", scales, indices) if by_row else scales)

    def _in_storage_only(self, f: Fragment, c: Candidate, matrix: Matrix) -> None:
        """The runtime turns the weights back into floats when it loads the model."""
        scales = self._store(c, matrix.scales, f"{matrix.name}_scales")
        floats = f.op("Mul", f.cast(matrix.name, TensorProto.FLOAT), scales)
        nodes, node = f.nodes_for(floats), with_inputs(c.node, [c.node.input[0], floats, *c.node.input[2:]])
        write_marks(nodes, Mark(KIND, c.name))
        self._editor.replace(c.scope, c.node, [*nodes, node])

    def _by_onnx_runtime(self, chosen: list[Candidate]) -> int:
        """Each product is a MatMul first: before 1.32 it transposes a Gemm's weight for each consumer."""
        forms = {c: self._as_matmul(c) for c in chosen}
        quantized: dict[int, list[NodeProto]] = {}
        for batch in batches([inner for inner, _ in forms.values()]):
            self._progress(f"Quantizing weights: {len(quantized)} of {len(forms)} nodes")
            found = Batch(self._model, self._editor, batch).quantize(self._settings)
            quantized |= {id(inner.node): nodes for inner, nodes in found.items()}
        for c, (_, nodes) in forms.items():
            self._put(c, [new for node in nodes for new in quantized.get(id(node), [node])])
        return len({weight.key for inner, _ in forms.values() for weight in inner.weights.values()})

    def _as_matmul(self, c: Candidate) -> tuple[Candidate, list[NodeProto]]:
        """The node to quantize, and the nodes that take the candidate's place with it."""
        if c.projection is None or c.node.op_type == "MatMul":
            return c, [c.node]
        f, p = self._fragment(c), c.projection
        nodes = f.finish({c.node.output[0]: p.after(f, f.op("MatMul", p.before(f, p.x), p.matrix.names[0]))})
        (product,) = (node for node in nodes if node.op_type == "MatMul")
        return Candidate(c.scope, product, {1: p.matrix}), nodes

    def _settle_shapes(self, chosen: list[Candidate]) -> None:
        """A node that only wants a weight's shape must not keep its floats."""
        sources = {source for c in chosen for weight in c.weights.values() for source in weight.sources}
        for scope in self._editor.scopes:
            for node in (node for node in scope.nodes if is_op(node, "Shape") and node.input):
                constant = self._find_weight(scope, node.input[0])
                if constant and constant.sources.keys() <= sources:
                    shape = self._facts(scope, node.output[0]).ints or ()
                    f = Fragment(self._editor, scope, node_name(node))
                    self._editor.replace(scope, node, f.finish({node.output[0]: f.ints(*shape)}))

    def _fragment(self, c: Candidate) -> Fragment:
        return Fragment(self._editor, c.scope, c.name + INFIX)

    def _store(self, c: Candidate, array: Array, hint: str) -> str:
        return self._editor.weight(self._model, c.scope, array, hint)

    def _put(self, c: Candidate, nodes: list[NodeProto]) -> None:
        self._editor.replace(c.scope, c.node, nodes, Mark(KIND, c.name, (op_name(c.node),)))


def is_ours(c: Candidate, settings: Quantization) -> bool:
    """Whether onnxlut makes its nodes, and ONNX Runtime's quantizer only its weights."""
    looks_up = c.node.op_type == "Gather" and attribute(c.node, "axis", 0) in (0, -2)
    matrix = len(c.weight.dims) == 2 and (looks_up or c.storage_only)
    return settings.scale_rows and (c.projection is not None or matrix)
