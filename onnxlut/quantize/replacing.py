"""Putting 8-bit weights in the place of the chosen float ones."""

from collections.abc import Callable, Iterable

import numpy as np
from onnx import NodeProto, TensorProto

from onnxlut.analysis.fact import Array
from onnxlut.model.editor import Editor
from onnxlut.model.files.weights import Model
from onnxlut.model.fragment import Fragment
from onnxlut.model.marks import Mark, write_marks
from onnxlut.model.protos import attribute, is_op, op_name, with_inputs
from onnxlut.model.scope import node_name
from onnxlut.ops.linear.rotation import hadamard, rotated
from onnxlut.ops.linear.site import Weights
from onnxlut.ops.site import INFIX
from onnxlut.ops.survey import Survey
from onnxlut.quantize.batches import Batch, batches
from onnxlut.quantize.candidates import Candidate
from onnxlut.quantize.channel_sizes import ChannelSizes, Measure
from onnxlut.quantize.matrices import Matrices, Matrix
from onnxlut.quantize.rotations import Rotations
from onnxlut.quantize.settings import Quantization
from onnxlut.quantize.weights import WeightFinder

KIND = "weights"
# The axis with a scale for each slice, in the ops where it is not the last.
_CHANNEL_AXES = {"Conv": 0, "LSTM": 1, "EmbedLayerNormalization": 0}


class Replacer:
    """Products are left in the form that `ops/linear` finds. Other ops become what ONNX Runtime makes."""

    def __init__(
        self,
        model: Model,
        survey: Survey,
        settings: Quantization,
        fused: bool,
        progress: Callable[[str], None],
    ) -> None:
        self._model, self._settings, self._progress = model, settings, progress
        self._facts, self._rotations = survey.facts, Rotations(survey.facts, fused, settings.weights_only)
        self._editor, self._find_weight = Editor(survey.scopes), WeightFinder(model, survey.facts)

    def replace(self, chosen: list[Candidate], measure: Measure) -> int:
        """Returns how many weights were quantized."""
        ours = [c for c in chosen if is_ours(c, self._settings)]
        theirs = [c for c in chosen if not is_ours(c, self._settings)]
        count = self._by_rows(ours, measure) + self._by_onnx_runtime(theirs)
        self._settle_shapes(chosen)
        self._editor.commit()
        return count

    def _by_rows(self, chosen: list[Candidate], measure: Measure) -> int:
        matrices = Matrices(self._model, self._editor, self._settings)
        # Tables come first, since a look-up is slow in a transposed one.
        tables = {c: self._table(matrices, c) for c in chosen if c.node.op_type == "Gather"}
        products = {c: matrices.add(c.scope.root, c.projection.matrix, True) for c in chosen if c.projection}
        for matrix, transposed in products.values():
            matrix.summed_axes.append(int(transposed))
        others = {c: _stored_only(matrices, c) for c in chosen if c not in tables and c not in products}
        sizes = ChannelSizes(self._facts, chosen, self._find_weight, measure)
        for c, (matrix, _) in products.items():
            if (mean := sizes.mean_of_input(c)) is not None:
                matrix.input_means.append(mean)
        self._rotate({c: matrix for c, (matrix, _) in products.items()}, tables.values(), sizes)
        matrices.quantize(self._progress)
        for c in chosen:
            f = self._fragment(c)
            if c in others:
                self._in_storage_only(f, c, others[c])
            else:
                y = self._look_up(f, c, tables[c]) if c in tables else self._product(f, c, *products[c])
                self._put(c, f.finish({c.node.output[0]: y}))
        return len(matrices.all)

    def _rotate(
        self, products: dict[Candidate, Matrix], tables: Iterable[Matrix], sizes: ChannelSizes
    ) -> None:
        self._rotations.choose_for_products(products, sizes)
        for table in dict.fromkeys(tables):
            if len(table.values.dims) == 2 and not (table.channel_axis or table.summed_axes):
                self._rotations.choose_for_table(table)
        for c, values in self._rotations.folded.items():
            if values.add and values.bias is not None and (rotation := products[c].rotation):
                bias = self._store(c, rotation.of_rows(values.bias), f"{products[values.product].name}_bias")
                add = with_inputs(values.add, [values.product.node.output[0], bias])
                self._editor.replace(c.scope, values.add, [add])

    def _table(self, matrices: Matrices, c: Candidate) -> Matrix:
        """Only a matrix that is read by rows can be tied to a product."""
        axis, rank = attribute(c.node, "axis", 0), len(c.weight.dims)
        by_rows = rank == 2 and axis % rank == 0
        table = matrices.add(c.scope.root, c.weight, False)[0] if by_rows else None
        table = table or matrices.add_tensor(c.scope.root, c.weight, axis)
        table.looked_up = True
        return table

    def _product(self, f: Fragment, c: Candidate, matrix: Matrix, transposed: bool) -> str:
        p, rotation = c.projection, None if c in self._rotations.folded else matrix.rotation
        assert p
        scales = matrix.scales.T if transposed else matrix.scales
        factors = rotation.factors if rotation else None
        if len(scales) > 1:  # Another consumer decided that they lie along the axis that this one sums.
            scales, factors = np.ones((1, 1), np.float32), scales.ravel()
        weights = Weights(
            matrix.name,
            transposed,
            self._store(c, scales[0], f"{matrix.name}_scales"),
            "" if factors is None else self._store(c, factors, f"{matrix.name}_factors"),
            rotation.block if rotation else 0,
        )
        return p.after(f, p.multiply(f, p.before(f, p.x), weights.dequantized(f, p.matrix.dims[0])))

    def _look_up(self, f: Fragment, c: Candidate, table: Matrix) -> str:
        indices, axis = c.node.input[1], table.channel_axis
        rows = f.cast(f.op("Gather", table.name, indices, axis=axis or None), TensorProto.FLOAT)
        by_row = table.scales.shape[axis] > 1
        scales = self._store(c, table.scales if by_row else table.scales.squeeze(), f"{table.name}_scales")
        rows = f.op("Mul", rows, f.op("Gather", scales, indices, axis=axis or None) if by_row else scales)
        if (rotation := table.rotation) is None:
            return rows
        if rotation.block:
            rank = self._facts(c.scope, c.node.output[0]).rank
            rows = rotated(f, rows, rank, len(rotation.factors), hadamard(rotation.block))
        return f.op("Mul", rows, self._store(c, rotation.factors, f"{table.name}_factors"))

    def _in_storage_only(self, f: Fragment, c: Candidate, tensors: dict[int, Matrix]) -> None:
        """The runtime turns the weights back into floats when it loads the model."""
        inputs = list(c.node.input)
        for slot, tensor in tensors.items():
            scales = self._store(c, tensor.scales, f"{tensor.name}_scales")
            inputs[slot] = f.op("Mul", f.cast(tensor.name, TensorProto.FLOAT), scales)
        write_marks(nodes := f.nodes_for(*inputs), Mark(KIND, c.name))
        self._editor.replace(c.scope, c.node, [*nodes, with_inputs(c.node, inputs)])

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


def _stored_only(matrices: Matrices, c: Candidate) -> dict[int, Matrix]:
    axis = _CHANNEL_AXES.get(c.node.op_type, -1)
    return {
        slot: matrices.add_tensor(c.scope.root, w, axis) for slot, w in c.weights.items() if len(w.dims) > 1
    }


def is_ours(c: Candidate, settings: Quantization) -> bool:
    """Whether onnxlut makes its nodes, and ONNX Runtime's quantizer only its weights."""
    own_form = c.projection is not None or c.node.op_type == "Gather" or c.storage_only
    return settings.weights_only or (settings.scale_rows and own_form)
