"""Reading, writing and editing ONNX. Nothing here knows a method, or an op that we replace."""
