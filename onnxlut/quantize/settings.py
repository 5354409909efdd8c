"""The options of quantization."""

from dataclasses import dataclass

from onnxlut.choices import DEFAULT_OP_TYPES, OP_TYPES, check_choice
from onnxlut.errors import InputError


@dataclass(frozen=True)
class Quantization:
    per_channel: bool = True
    reduce_range: bool = False
    op_types: tuple[str, ...] = DEFAULT_OP_TYPES
    keep_float: tuple[str, ...] = ()
    scale_rows: bool = True
    float_ends: bool = True
    # Off in a plan from release 0.1.0, whose checks did not cover the weights that it could not find.
    hidden_weights: bool = True
    weights_only: bool = False

    def __post_init__(self) -> None:
        for switch in (
            "per_channel",
            "reduce_range",
            "scale_rows",
            "float_ends",
            "hidden_weights",
            "weights_only",
        ):
            check_choice(switch, getattr(self, switch), (True, False))
        for op_type in self.op_types:
            check_choice("an op type to quantize", op_type, OP_TYPES)
        if self.weights_only and not self.scale_rows:
            raise InputError(
                "--weights-only keeps activations in float, and --no-scale-rows asks for ONNX Runtime's "
                "way to quantize them: leave one out"
            )

    @property
    def takes_convolutions(self) -> bool:
        """Whether the fused back end may take a convolution as a product, though `op_types` lacks Conv."""
        return self.scale_rows and self.hidden_weights and set(self.op_types) == set(DEFAULT_OP_TYPES)
