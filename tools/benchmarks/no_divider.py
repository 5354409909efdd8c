"""Time `--no-divider` beside ONNX Runtime's plain per-channel quantization, and GELU beside a table.

python -m tools.benchmarks.no_divider MODELS/distilbert/model.onnx [--tokens 128] [--keep FOLDER]
"""

import logging
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnx
from onnxruntime.quantization import quantize_dynamic

import onnxlut
from onnxlut.arithmetic.floats.catalog import FUNCTIONS
from onnxlut.inputs.synthetic import synthetic_feeds
from tools.common.timing import fastest, processor
from tools.small_models import one_function

_ROUNDS = 5
_SEGMENTS, _END = 32, 4
_BUILDERS: dict[str, Callable[[Path, Path], object]] = {
    "ORT's quantizer": lambda source, output: quantize_dynamic(onnx.load(source), output, per_channel=True),
    "default": partial(onnxlut.rewrite, check=False),
    "no divider": partial(onnxlut.rewrite, check=False, no_divider=True),
}
_LINE_TABLE = """<ir_version: 8, opset_import: ["": 17]> g (float[m, n] x) => (float[m, n] y) {
    size = Abs(x)  t = Clip(size, , end)  flat = Reshape(t, any)  position = Mul(flat, step)
    index = Cast<to = 6>(position)  slope = GatherElements(slopes, index)  base = GatherElements(bases, index)
    rise = Mul(slope, flat)  line = Add(rise, base)  shape = Shape(x)  gap = Reshape(line, shape)
    relu = Relu(x)  y = Add(relu, gap) }"""


def _gelu_by_table() -> onnx.ModelProto:
    """The design that the polynomial was chosen over: ReLU plus a line for each segment of the rest."""
    t = np.linspace(0, _END, _SEGMENTS + 1)
    gap = FUNCTIONS["gelu"].exact(-t)
    slopes = np.append(np.diff(gap) / np.diff(t), 0)
    floats = {"slopes": slopes, "bases": gap - slopes * t, "end": _END, "step": _SEGMENTS / _END}
    model = onnx.parser.parse_model(_LINE_TABLE)
    arrays = {name: np.asarray(value, np.float32) for name, value in floats.items()} | {"any": np.array([-1])}
    model.graph.initializer.extend(onnx.numpy_helper.from_array(a, name) for name, a in arrays.items())
    return model


def _race(models: Mapping[str, Path | onnx.ModelProto], feed: Mapping[str, Any], exact: Any = None) -> None:
    runs = {
        name: partial(onnxlut.session(model, threads=1).run, None, feed) for name, model in models.items()
    }
    turns = [{name: fastest(run, 0.1) for name, run in runs.items()} for _ in range(_ROUNDS)]
    best = {name: min(turn[name] for turn in turns) for name in runs}
    for name, seconds in best.items():
        error = "" if exact is None else f", worst error {abs(runs[name]()[0] - exact).max():.1e}"
        share = next(iter(best.values())) / seconds
        print(f"  {name}: {seconds * 1e3:.2f} ms, {share:.2f} of the first's speed{error}")


@click.command(help=__doc__)
@click.argument("model", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--tokens", type=click.IntRange(1), default=128, show_default=True)
@click.option("--keep", type=click.Path(path_type=Path), help="Keep the built models here, and reuse them.")
def main(model: Path, tokens: int, keep: Path | None) -> None:
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as temporary:
        folder = keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        paths = {name: folder / f"{number}.onnx" for number, name in enumerate(_BUILDERS)}
        for name, path in paths.items():
            if not path.exists():
                _BUILDERS[name](model, path)
        print(f"{processor()}, one thread. The model, on {tokens} tokens:")
        _race(paths, next(synthetic_feeds(onnx.load(paths["default"]), {"input_ids": (1, tokens)}, count=1)))
    print(f"GELU, on {tokens} x 3072:")
    x = np.random.default_rng(0).normal(0, 2, (tokens, 3072)).astype(np.float32)
    own = one_function("gelu")
    forms = {"ORT's": own, "polynomial": onnxlut.rewrite(own, no_divider=True).model}
    _race(
        forms | {f"{_SEGMENTS} lines": _gelu_by_table()}, {"x": x}, FUNCTIONS["gelu"].exact(x.astype(float))
    )


if __name__ == "__main__":
    main()
