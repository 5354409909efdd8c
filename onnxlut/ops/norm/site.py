"""A place where a model normalises."""

from dataclasses import dataclass

from onnxlut.ops.site import Site


@dataclass
class NormSite(Site):
    """Its result is `normalised(source + addends) * gain + bias`. A value that is absent is "".

    `norm` is "layer", "rms", "group", "instance", "batch", "l1", "l2" or "embedding". An embedding's source
    is its table of words. A layer or RMS norm's row spans `axes`, which is (-1,) for the usual one, and its
    node may give the row's mean, the inverse of its deviation and the sum that was normalised.
    """

    norm: str = "layer"
    axes: tuple[int, ...] = (-1,)
    gain: str = ""
    bias: str = ""
    epsilon: float = 0
    addends: tuple[str, ...] = ()
    mean_output: str = ""
    inverse_output: str = ""
    sum_output: str = ""

    @property
    def spans_rows(self) -> bool:
        """Whether it is a transformer's kind of norm, over the channels of each token."""
        return self.norm in ("layer", "rms", "embedding")
