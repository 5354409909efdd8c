"""The errors that onnxlut raises on purpose."""


class OnnxlutError(Exception):
    """Base class. The message names the cause and is fit to show to a user."""

    exit_status = 2


class InputError(OnnxlutError, ValueError):
    """A model, feed, plan or option cannot be used."""


class OutputError(OnnxlutError):
    """A result could not be written. What was there before is intact."""


class CheckError(OnnxlutError):
    """The input loads in ONNX Runtime and what was made from it does not work."""

    exit_status = 1


def cause_of(error: BaseException) -> str:
    """What another library's error says. Some say nothing, and then its type has to do."""
    words = error.strerror if isinstance(error, OSError) and error.strerror else str(error).strip()
    if words:
        return words
    if isinstance(error, MemoryError):
        return "out of memory"
    inner = error.__cause__
    return cause_of(inner) if inner else f"{type(error).__name__}, with no message"
