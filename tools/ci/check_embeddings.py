"""Fail unless a rewritten MiniLM keeps its sentence embeddings: mean cosine of 0.98 or more.

python tools/ci/check_embeddings.py FOLDER REWRITTEN.onnx
"""

import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime as ort

from onnxlut.parity.feeds import read_feeds

LEAST_COSINE = 0.98


def main(folder: Path, rewritten: Path) -> None:
    original, text = folder / "model.onnx", Path(__file__).parents[1] / "sentences.txt"
    feeds = list(read_feeds(text, onnx.load(original), folder / "tokenizer.json"))
    # Plain sessions, with no library registered: the graph form must run in stock ONNX Runtime.
    sessions = [ort.InferenceSession(path) for path in (original, rewritten)]
    a, b = (np.stack([session.run(None, feed)[0][0].mean(0) for feed in feeds]) for session in sessions)
    cosine = ((a * b).sum(1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)).mean()
    print(f"Mean cosine of {len(feeds)} sentence embeddings: {cosine:.4f}")
    if not cosine >= LEAST_COSINE:
        sys.exit(f"That is below {LEAST_COSINE}.")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
