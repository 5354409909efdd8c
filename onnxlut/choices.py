"""The values that options may take. Light to import, so the command line can list them."""

from collections.abc import Sequence

from onnxlut.errors import InputError

METHODS = ("exp2", "rexp", "lut2d")
BITS = (2, 4, 8, 16)
OVERFLOWS = ("shift", "paper")
BACKENDS = ("graph", "op", "fused")
CARRIES = ("int", "float")
SITE_KINDS = ("attention",)
RUNTIMES = ("ort", "openvino", "tract", "float16", "qnn", "iree")
TABLE_FORMATS = ("json", "c", "hex")
MAX_SUM_ENTRIES = 65_536

# Conv is left out: ONNX Runtime's ConvInteger is several times slower than its float Conv.
DEFAULT_OP_TYPES = ("MatMul", "Gemm", "Gather", "Attention", "LSTM", "EmbedLayerNormalization")
OP_TYPES = (*DEFAULT_OP_TYPES, "Conv")


def check_choice(option: str, value: object, choices: Sequence[object]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise InputError(f"{option} must be one of {', '.join(map(str, choices))}, not {value!r}")
