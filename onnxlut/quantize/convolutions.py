"""The convolutions that the fused back end takes as products: those of a transformer's front end."""

from collections.abc import Iterator

from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import attribute, optional
from onnxlut.ops.linear.convolution import convolve, window_of
from onnxlut.quantize.candidates import Candidate
from onnxlut.quantize.first_and_last import before_a_norm
from onnxlut.quantize.projections import Projection

# Smaller products are no faster in 8 bits.
_LEAST_DEPTH, _LEAST_WIDTH = 64, 32
# Fewer channels are pixels or a waveform, whose neighbours are so alike that rounding errors add up.
_LEAST_CHANNELS = 8


def as_products(candidates: list[Candidate], norms: set[int]) -> Iterator[tuple[Candidate, Projection]]:
    """With no norm after it, a convolution may be making the output, as a vocoder's do."""
    convolutions = [c for c in candidates if c.node.op_type == "Conv" and not c.obstacle]
    inner = {node for scope in {c.scope for c in convolutions} for node in before_a_norm(scope, norms)}
    for c in convolutions:
        if id(c.node) in inner and (projection := _projection(c)):
            yield c, projection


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
