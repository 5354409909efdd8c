"""What takes the place of hard ops, written once and readable in NumPy. Nothing here knows of ONNX."""
