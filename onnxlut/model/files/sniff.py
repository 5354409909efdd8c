"""Naming what a file is, when it is not an ONNX model."""

import re

_EXPORT = "export it to ONNX first"
_SIGNATURES = (
    (rb"version https://git-lfs", "is a Git LFS pointer, not the model: run `git lfs pull`"),
    (
        rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|\?xml|!--)",
        "is an HTML page, not a model: download the file itself (on Hugging Face, /resolve/ and not /blob/)",
    ),
    (rb"PK\x03\x04.*(data\.pkl|\.pt|archive/)", f"is a PyTorch checkpoint: {_EXPORT}"),
    (rb"PK\x03\x04", f"is a zip archive, such as a PyTorch or Keras file: unpack it, or {_EXPORT}"),
    (rb"\x80[\x02-\x05]", f"is a PyTorch checkpoint or another pickle: {_EXPORT}"),
    (rb"....TFL3", f"is a TFLite model: {_EXPORT}"),
    (rb"....ORTM", "is in ONNX Runtime's .ort format: use the .onnx file that it was made from"),
    (rb"GGUF", f"is a GGUF model: {_EXPORT}"),
    (rb'....\0\0\0\0\{"', f"holds safetensors weights, with no graph: {_EXPORT}"),
    (rb"\x89HDF", f"is an HDF5 (Keras) file: {_EXPORT}"),
    (rb"\x1f\x8b", "is compressed with gzip: unpack it first"),
    (rb"\s*[{\[]\s*[\"{\[]", "is JSON text, not an ONNX model"),
)


def other_format(head: bytes) -> str | None:
    """The rest of a sentence that starts with the file's name, given its first bytes."""
    if not head:
        return "is empty"
    return next((words for pattern, words in _SIGNATURES if re.match(pattern, head, re.DOTALL)), None)
