"""Run a rewritten MiniLM as `.ort` through the C example, and compare with this machine's result.

python -m tools.native.check_example MINILM.onnx FOLDER COMMAND...
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

import onnxlut

# Any ids of ordinary words will do, between [CLS] and [SEP]. 70 is two vector groups and a tail.
TOKENS = [101, *range(2000, 2680, 10), 102]
# Back end, its op, whether to quantize, and the least cosine. The ops give the same bits everywhere,
# but the nodes around them do not. Dynamic quantization turns a last-bit difference into noise
# as large as its own, so only the float model can be held to a tight bound.
RUNS = [
    ("op", b"LutSoftmax", True, 0.99),
    ("fused", b"LutAttention", False, 0.9999),
    ("fused", b"LutMlp", True, 0.999),
]


def main(source: str, folder: str, *command: str) -> int:
    ids = np.array([TOKENS], np.int64)
    feeds = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
    passed = True
    for backend, op, quantize, least in RUNS:
        package = Path(folder, backend + "-quantized" * quantize)
        model = package.with_suffix(".onnx")
        onnxlut.rewrite(source, model, backend=backend, quantize=quantize)
        mobile = [sys.executable, "-m", "onnxlut", "mobile", str(model), "-o", str(package)]
        if (conversion := subprocess.run(mobile, capture_output=True, text=True)).returncode:
            sys.exit(conversion.stderr)
        (converted,) = package.glob("*.ort")

        there = np.array(subprocess.check_output([*command, converted, *map(str, TOKENS)]).split(), float)
        here = onnxlut.session(model).run(None, feeds)[0][0].mean(axis=0)
        cosine = there @ here / (np.linalg.norm(there) * np.linalg.norm(here))
        print(f"{converted.name}: cosine {cosine:.5f} to this machine's embedding")
        passed &= op in converted.read_bytes() and bool(cosine >= least)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
