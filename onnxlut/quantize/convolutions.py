"""The convolutions that the fused back end takes as products: those of a transformer's front end."""

from collections.abc import Iterator

from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import attribute, is_op, optional
from onnxlut.model.scope import Scope
from onnxlut.ops.linear.convolution import convolve, window_of
from onnxlut.quantize.candidates import Candidate
from onnxlut.quantize.first_and_last import before_a_norm
from onnxlut.quantize.projections import Projection

# Smaller products are no faster in 8 bits.
_LEAST_DEPTH, _LEAST_WIDTH = 64, 32
# Fewer channels are pixels or a waveform, whose neighbours are so alike that rounding errors add up.
_LEAST_CHANNELS = 8
# With no skip connection to carry the signal past them, the errors of more convolutions than this pile up.
_LONGEST_STACK = 4


def as_products(candidates: list[Candidate], norms: set[int]) -> Iterator[tuple[Candidate, Projection]]:
    """With no norm after it, a convolution may be making the output, as a vocoder's do."""
    convolutions = [c for c in candidates if c.node.op_type == "Conv" and not c.obstacle]
    scopes = {c.scope for c in convolutions}
    inner = {node for scope in scopes for node in before_a_norm(scope, norms) - _in_long_stacks(scope)}
    for c in convolutions:
        if id(c.node) in inner and (projection := _projection(c)):
            yield c, projection


def _in_long_stacks(scope: Scope) -> set[int]:
    """The ids of convolutions that follow each other with no skip connection, as a speech model's do."""
    found: set[int] = set()
    # For each value that the inputs decide, the last convolutions since two paths met.
    stacks: dict[str, tuple[int, ...]] = dict.fromkeys(scope.inputs, ())
    for node in scope.nodes:
        arriving = {stacks[name] for name in node.input if name in stacks}
        stack = min(arriving) if len(arriving) == 1 else ()
        stack += (id(node),) * is_op(node, "Conv")
        found.update(stack if len(stack) > _LONGEST_STACK else ())
        if arriving and not is_op(node, "Shape"):
            stacks.update(dict.fromkeys(node.output, stack[-_LONGEST_STACK:]))
    return found


def _projection(c: Candidate) -> Projection | None:
    dims, rank = c.weight.dims, len(c.weight.dims)
    window = window_of(c.node, dims[2:]) if attribute(c.node, "group", 1) == 1 else None
    if window is None or dims[0] < _LEAST_WIDTH or dims[1] < _LEAST_CHANNELS:
        return None
    matrix = c.weight.as_matrix([*range(2, rank), 1, 0], rank - 1)
    if matrix.dims[0] < _LEAST_DEPTH:
        return None

    def add_bias(f: Fragment, y: str) -> str:
        bias = optional(c.node.input, 3)[2]
        return f.op("Add", y, f.op("Reshape", bias, f.ints(-1, *[1] * (rank - 2)))) if bias else y

    return Projection(
        c.node.input[0],
        matrix,
        after=add_bias,
        keeps_channels=False,
        multiply=lambda f, x, weights: convolve(f, x, weights, dims[1], window),
    )
