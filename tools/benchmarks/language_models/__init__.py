"""Prompts and decoding steps of a language model, beside llama.cpp and onnxruntime-genai."""
