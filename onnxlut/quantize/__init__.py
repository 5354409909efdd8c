"""8-bit weights: finding them, choosing among them, and ONNX Runtime's quantizer on those chosen."""
