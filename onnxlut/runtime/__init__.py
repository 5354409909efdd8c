"""Running models: on ONNX Runtime, and on the other runtimes."""
