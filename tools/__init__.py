"""Evaluation and benchmarks. Not part of the installed package."""

import os

# Some of these import ONNX Runtime before onnxlut.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
