"""Writing one record of the stream that write_cases.py describes."""

import sys

from onnx import helper


def _write(kind, name, data, *numbers):
    sys.stdout.buffer.write(f"{kind} {name} {len(data)} {' '.join(map(str, numbers))}\n".encode() + data)


def write_model(name, model, kind="model"):
    _write(kind, name, model.SerializeToString(), 0, 0)


def write_run(feeds, expected, output="y", outcome="expect"):
    for kind, name, x in [*(("input", *feed) for feed in feeds.items()), (outcome, output, expected)]:
        _write(kind, name, x.tobytes(), helper.np_dtype_to_tensor_dtype(x.dtype), x.ndim, *x.shape)
