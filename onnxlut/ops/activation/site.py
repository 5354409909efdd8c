"""A place where a model computes an activation."""

from dataclasses import dataclass

from onnxlut.arithmetic.floats import activations
from onnxlut.arithmetic.floats.catalog import FUNCTIONS
from onnxlut.arithmetic.floats.real import Real
from onnxlut.ops.site import Site


@dataclass
class ActivationSite(Site):
    """Its result is `gain * function(source + bias)`, for a function in the catalog.

    `silu` is `x * sigmoid(slope * x)`, and `elu` is `depth * (exp(slope * x) - 1)` below 0.
    """

    function: str = ""
    bias: str = ""
    slope: float = 1
    depth: float = 1
    gain: float = 1
    shape: tuple[int, ...] = ()  # Of its constants. One of shape [1] makes a vector of a scalar.

    def apply(self, x: Real) -> Real:
        if self.function == "silu":
            y = activations.silu(x, self.slope)
        elif self.function == "elu":
            y = activations.elu(x, self.depth, self.slope)
        else:
            y = FUNCTIONS[self.function].approximate(x)
        return y if self.gain == 1 else y * self.gain
