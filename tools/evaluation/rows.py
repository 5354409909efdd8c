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

_DEFAULTS = [Row(method) for method in METHODS]
_PUBLISHED = [Row(method, overflow="paper") for method in PAPER_METHODS]
_CORE = [FLOAT, QUANTIZED, PLAIN, *_DEFAULTS, GRAPH, FUSED, NO_DIVIDER]
_WIDTHS = [replace(row, bits=bits) for row in (EXP2, *_PUBLISHED) for bits in (16, 4, 2)]


def _on_float(*rows: Row) -> list[Row]:
    """Any change to softmax makes a quantized model round anew. Float weights are free of that noise."""
    return [replace(row, quantized=False) for row in rows]


def _paper_cases(bits: int) -> list[Row]:
    return [Row("rexp", bits, "paper", entries) for entries in (256, 320, 512)]


LANGUAGE = [*_CORE, *_PUBLISHED, *_WIDTHS]
TRANSLATION = [*LANGUAGE, *_on_float(EXP2, FUSED)]
WHOLE_TRANSLATION = [FLOAT, QUANTIZED, EXP2, FUSED, NO_DIVIDER]
SPEECH = _CORE
# On float weights a perplexity is exact enough to show the smallest effect of a table.
LONG_CONTEXT = [
    FLOAT,
    QUANTIZED,
    PLAIN,
    EXP2,
    FUSED,
    NO_DIVIDER,
    *_on_float(*(row for row in LANGUAGE if row.method and row != NO_DIVIDER), Row("index")),
]
DETECTION = [
    *_CORE,
    *_PUBLISHED,
    *_paper_cases(8),
    *_paper_cases(16),
    *map(Row, ("unnormalised", "eq2", "eq2plus", "index", "index8")),
    *_on_float(EXP2, FUSED, Row("rexp", 8, "paper", 512)),
]
LARGE_DETECTION = [FLOAT, QUANTIZED, PLAIN, *_DEFAULTS, FUSED, NO_DIVIDER, *_paper_cases(8)]
