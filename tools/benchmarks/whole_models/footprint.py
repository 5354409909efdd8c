"""A session's load time and memory, in a process that holds nothing else.

python footprint.py MODEL LIBRARY FEEDS.npz
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import onnxruntime as ort


def _megabytes(field: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def main(model: str, library: str, arrays: str) -> None:
    options, feeds = ort.SessionOptions(), dict(np.load(arrays))
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    options.register_custom_ops_library(library)
    before, start = _megabytes("VmRSS"), time.perf_counter()
    session = ort.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    seconds = time.perf_counter() - start
    session.run(None, {entry.name: feeds[entry.name] for entry in session.get_inputs()})
    peak, resident = _megabytes("VmHWM") - before, _megabytes("VmRSS") - before
    print(json.dumps({"load_ms": seconds * 1e3, "peak_mb": peak, "resident_mb": resident}))


if __name__ == "__main__":
    main(*sys.argv[1:])
