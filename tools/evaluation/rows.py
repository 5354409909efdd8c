"""The rows of the tables: each is one way to treat a model's weights and softmax."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Row:
    """`method` is one of onnxlut's, one of `baselines.BASELINES`, or None for exact softmax."""

    method: str | None = None
    bits: int = 8
    overflow: str = "shift"
    sum_entries: int | None = None
    backend: str = "op"
    quantized: bool = True
    plain: bool = False  # ONNX Runtime's own arithmetic, per channel.
    no_divider: bool = False

    @property
    def name(self) -> str:
        """The row's name in the results file and on the command line, such as rexp-8-paper-512."""
        parts = [self.method or "exact"]
        if self.method in METHODS:
            parts.append(str(self.bits))
        if self.method in PAPER_METHODS:
            parts.append(self.overflow)
        if self.sum_entries:
            parts.append(str(self.sum_entries))
        if self.plain:
            parts.append("plain")
        if self.no_divider:
            parts.append("no-divider")
        if self.backend != "op":
            parts.append(self.backend)
        return "-".join(parts if self.quantized else ["float", *parts])

    @property
    def reference(self) -> "Row":
        """The row that this one's loss is measured against."""
        if self.backend != "op" or self.no_divider:
            return replace(self, backend="op", no_divider=False)
        return Row(quantized=self.quantized) if self.method else FLOAT


PAPER_METHODS = ("rexp", "lut2d")
METHODS = ("exp2", *PAPER_METHODS)

FLOAT = Row(quantized=False)
QUANTIZED = Row()
PLAIN = Row(plain=True)
EXP2 = Row("exp2")
GRAPH = Row("exp2", backend="graph")
FUSED = Row("exp2", backend="fused")
NO_DIVIDER = Row("exp2", no_divider=True)

_CORE = [FLOAT, QUANTIZED, EXP2, FUSED, NO_DIVIDER]
_SHIFTED = [Row(method) for method in PAPER_METHODS]
_PUBLISHED = [Row(method, overflow="paper") for method in PAPER_METHODS]
_LONG_SUMS = [Row("rexp", 8, "paper", entries) for entries in (256, 320, 512)]


def _widths(rows: list[Row], *widths: int) -> list[Row]:
    return [replace(row, bits=bits) for row in rows for bits in widths]


WHOLE_TRANSLATION = _CORE
SPEECH = [*_CORE, PLAIN, *_SHIFTED]
TRANSLATION = [*SPEECH, *_PUBLISHED, *_widths(_PUBLISHED, 4, 2)]
LANGUAGE = [*SPEECH, GRAPH, *_PUBLISHED, *_widths([EXP2, *_PUBLISHED], 16, 4, 2)]
# Any change to softmax makes a quantized model round anew. Float weights are free of that noise, so a
# perplexity shows the smallest effect of a table.
_ON_FLOAT = [*_widths([EXP2], 16, 8, 4, 2), *_SHIFTED, *_PUBLISHED, FUSED, Row("index")]
LONG_CONTEXT = [*_CORE, PLAIN, *(replace(row, quantized=False) for row in _ON_FLOAT)]
DETECTION = [
    *SPEECH,
    *_PUBLISHED,
    *_LONG_SUMS,
    *map(Row, ("unnormalised", "eq2", "eq2plus", "index", "index8")),
]
LARGE_DETECTION = [*SPEECH, *_LONG_SUMS]
