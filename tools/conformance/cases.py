"""The models and feeds of the run. Each feed counts toward one row of the matrix."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnx.parser
from numpy.typing import NDArray

import onnxlut
from onnxlut.arithmetic.floats.catalog import FUNCTIONS, Function
from onnxlut.arithmetic.floats.samples import sample_floats
from onnxlut.choices import BITS, METHODS
from onnxlut.inputs.synthetic import synthetic_feeds
from onnxlut.parity.feeds import read_feeds
from tools import small_models
from tools.conformance.install import ROOT
from tools.conformance.jobs import Tensors

CONTROL = "A model that only negates (control)"
NARROW = "2, 4 and 8 bits"
WIDE = "16 bits"
FLOAT_CARRY = "`--carry float`"
LAYOUTS = "Fixed shapes, inner axes, opsets 9 to 21"
NOT_FINITE = "NaN and +inf"
LONG_NARROW = "Rows of 150,001 at 8 bits"
LONG_WIDE = "Rows of 20,001 at 16 bits"
HUGE_SUMS = "Rows of 150,001 at 16 bits"
MINILM = "MiniLM, `--no-quantize`"
MINILM_QUANTIZED = "MiniLM, default"
SMALL_ORT = "Small BERT, `--no-scale-rows`"
SMALL_TABLES = "Small BERT, `--no-divider --op-types Gather`"
MINILM_NO_DIVIDER = "MiniLM, `--no-divider`"
SMALL_NO_DIVIDER = "Small BERT and Llama, `--no-divider --no-quantize`"
ORDINARY_FLOATS = "Each function of `--no-divider`"
EXTREME_FLOATS = "The same on infinities, NaN and subnormals"
EDGE_DEFAULT = "Small BERT and ViT, default"
EDGE_FLOAT = "Small BERT and ViT, `--no-quantize`"
EDGE_NO_DIVIDER = "Small BERT and ViT, `--no-divider`"
EDGE_REXP = "Small BERT and ViT, `--method rexp`"
EDGE_WEIGHTS = "Small BERT and ViT, `--weights-only`"
EDGE_ROWS: dict[str, dict[str, Any]] = {
    EDGE_DEFAULT: {},
    EDGE_FLOAT: {"quantize": False},
    EDGE_NO_DIVIDER: {"no_divider": True},
    EDGE_REXP: {"method": "rexp"},
    EDGE_WEIGHTS: {"weights_only": True},
}
BY_HEAD = "Attention by head, default"
BY_HEAD_WEIGHTS = "Attention by head, `--weights-only`"
BY_HEAD_ROWS: dict[str, dict[str, Any]] = {BY_HEAD: {}, BY_HEAD_WEIGHTS: {"weights_only": True}}
OTHER_ROWS = (
    *(ORDINARY_FLOATS, EXTREME_FLOATS, SMALL_NO_DIVIDER, SMALL_ORT, SMALL_TABLES),
    *(MINILM, MINILM_QUANTIZED, MINILM_NO_DIVIDER),
    *EDGE_ROWS,
    *BY_HEAD_ROWS,
)
EXACT_ROWS = (CONTROL, NARROW, WIDE, FLOAT_CARRY, LAYOUTS, NOT_FINITE, LONG_NARROW, LONG_WIDE, HUGE_SUMS)

_DYNAMIC = "batch, heads, queries, keys"
# 255 elements of 16 bits are the most whose sum stays below 2^24.
_SHAPES = ((1, 3, 7, 17), (2, 2, 40, 255), (2, 1, 8, 1), (1, 12, 9, 64))
_SENTENCES = ROOT / "tools" / "sentences.txt"


@dataclass
class Case:
    name: str
    model: onnx.ModelProto
    feeds: list[tuple[str, Tensors]]  # Each with its row.
    original: onnx.ModelProto | None = None  # For a whole model.
    function: Function | None = None  # For one whose error is stated.


def softmax_cases() -> Iterator[Case]:
    ordinary = [_scores(shape) for shape in _SHAPES]
    yield Case("control", one_op_model("Neg", 17, "1, 3, 7, 17"), [(CONTROL, {"x": np.tanh(ordinary[0])})])
    variants = [(m, o) for m in METHODS for o in ("shift", "paper") if (m, o) != ("exp2", "paper")]
    # The graph is spelled differently from opset 12, and again from 14.
    spellings = (("int", 11), ("int", 13), ("int", 17), ("float", 11), ("float", 17))
    for (method, overflow), bits, (carry, opset) in itertools.product(variants, BITS, spellings):
        row = FLOAT_CARRY if carry == "float" else WIDE if bits == 16 else NARROW
        feeds = [(row, x) for x in ordinary] + [(NOT_FINITE if carry == "int" else row, _not_finite())]
        if (bits, carry, opset) == (8, "int", 17):
            feeds.append((LONG_NARROW, _long_rows(150_001)))
        if (bits, carry, opset) == (16, "int", 17):
            feeds += [(LONG_WIDE, _long_rows(20_001)), (HUGE_SUMS, _long_rows(150_001))]
        source = one_op_model("Softmax<axis = 3>", opset, _DYNAMIC)
        yield _case(f"opset {opset}", source, feeds, method=method, bits=bits, overflow=overflow, carry=carry)
    layouts = itertools.product((9, 11, 13, 18, 21), (1, 3), (_DYNAMIC, "1, 3, 7, 17"))
    for (opset, axis, dims), method in itertools.product(layouts, METHODS):
        feeds = [(LAYOUTS, x) for x in (ordinary[::3] if dims == _DYNAMIC else ordinary[:1])]
        source = one_op_model(f"Softmax<axis = {axis}>", opset, dims)
        yield _case(f"opset {opset}, axis {axis} of [{dims}]", source, feeds, method=method)


def minilm_cases(folder: Path) -> Iterator[Case]:
    """Three sentences of different lengths, and a padded batch."""
    source = onnx.load(folder / "model.onnx")
    feeds = list(itertools.islice(read_feeds(_SENTENCES, source, folder / "tokenizer.json"), 3))
    feeds += synthetic_feeds(source, {"input_ids": (2, 48)}, count=1)
    forms: dict[str, dict[str, Any]] = {MINILM: {"quantize": False}, MINILM_QUANTIZED: {}}
    forms[MINILM_NO_DIVIDER] = {"no_divider": True}
    for row, options in forms.items():
        model = onnxlut.rewrite(source, check=False, **options).model
        yield Case(row, model, [(row, feed) for feed in feeds], source)


def function_cases() -> Iterator[Case]:
    x = sample_floats(4000)
    for name, function in FUNCTIONS.items():
        with np.errstate(all="ignore"):
            sizes = abs(np.stack([x, function.exact(x.astype(np.float64))]))
        ordinary = ((sizes > 1e-30) & (sizes < 1e30)).all(0)
        feeds = [(ORDINARY_FLOATS, {"x": x[None, ordinary]}), (EXTREME_FLOATS, {"x": x[None]})]
        model = onnxlut.rewrite(small_models.one_function(name), no_divider=True, check=False).model
        yield Case(name, model, list(feeds), function=function)


def small_cases() -> Iterator[Case]:
    no_divider: dict[str, Any] = {"no_divider": True, "quantize": False}
    forms = [(SMALL_NO_DIVIDER, build, no_divider) for build in (small_models.encoder, small_models.decoder)]
    forms += [(SMALL_ORT, small_models.encoder, {"scale_rows": False})]
    # MNN cannot run this model's ReduceL2, rewritten or not, and --no-divider takes that out.
    forms += [(SMALL_TABLES, small_models.encoder, {"op_types": ["Gather"], "no_divider": True})]
    for row, build, options in forms:
        source = build(layers=1)
        padded = synthetic_feeds(source, {"input_ids": (2, 24)}, count=1)
        model = onnxlut.rewrite(source, check=False, **options).model
        yield Case(build.__name__, model, [(row, feed) for feed in padded], source)


def edge_cases() -> Iterator[Case]:
    """With fixed shapes, as an NPU needs. The second feed of the encoder is padded."""
    builders = small_models.encoder, small_models.vision
    for build, (row, options) in itertools.product(builders, EDGE_ROWS.items()):
        shapes = {"input_ids": (1, 24)} if build is small_models.encoder else {}
        source = build(layers=1)
        model = onnxlut.rewrite(source, check=False, shapes=shapes, **options).model
        yield Case(
            build.__name__, model, [(row, feed) for feed in synthetic_feeds(source, shapes, 2)], source
        )
    source = small_models.speech()
    for row, options in BY_HEAD_ROWS.items():
        model = onnxlut.rewrite(source, check=False, **options).model
        yield Case("speech", model, [(row, feed) for feed in synthetic_feeds(source, {}, 1)], source)


def _case(name: str, source: onnx.ModelProto, feeds: list[tuple[str, NDArray[Any]]], **options: Any) -> Case:
    model = onnxlut.rewrite(source, quantize=False, check=False, **options).model
    words = ", ".join([*(f"{key} {value}" for key, value in options.items()), name])
    return Case(words, model, [(row, {"x": x}) for row, x in feeds])


def one_op_model(op: str, opset: int, dims: str) -> onnx.ModelProto:
    header = f'<ir_version: {10 if opset > 18 else 8}, opset_import: ["": {opset}]>'
    return onnx.parser.parse_model(f"{header} g (float[{dims}] x) => (float[{dims}] y) {{ y = {op}(x) }}")


def _scores(shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Gaussian rows from nearly flat to peaked, then rows that are masked, flat and one-hot."""
    rng = np.random.default_rng(shape)
    x = (rng.normal(size=shape) * np.exp(rng.uniform(-4, 3, (*shape[:-1], 1)))).astype(np.float32)
    rows, lowest = x.reshape(-1, shape[-1]), float(np.finfo(np.float32).min)
    for row, mask in zip(rows, (-np.inf, lowest, -10_000), strict=False):
        row[rng.random(row.size) < 0.5] = mask
    rows[3], rows[4], rows[5], rows[6, 1:] = -np.inf, lowest, 1.5, -np.inf
    return x


def _not_finite() -> NDArray[np.float32]:
    x = _scores((1, 2, 6, 19))
    x[0, 1, 2, 0], x[0, 1, 3, 18], x[0, 1, 4, 5:7], x[0, 1, 5] = np.nan, np.inf, (np.nan, np.inf), np.nan
    return x


def _long_rows(length: int) -> NDArray[np.float32]:
    """Nearly flat rows, and flat ones whose sums lie beside a power of two. All sum to more than 2^24."""
    x = np.random.default_rng(0).normal(0, 0.1, (1, 1, 8, length)).astype(np.float32)
    power = 1 << (length.bit_length() - 1)
    for row, live in zip(x[0, 0], (length, power + 1, power, power - 1, power // 32 * 31), strict=False):
        row[:live], row[live:] = 0, -np.inf
    return x
