"""The losses that the project holds itself to, and whether a set of results keeps to them."""

from dataclasses import dataclass
from typing import Any

_PAPER_TASKS = ("sst2", "mrpc", "wmt14", "wmt17")
_POINT_TASKS = (*_PAPER_TASKS, "wmt14-all", "stsb", "speech", "coco", "coco-large")
_FUSED_LIMITS = {**dict.fromkeys(_POINT_TASKS, 0.5), **dict.fromkeys(("wmt14", "wmt17", "wmt14-all"), 0.3)}


@dataclass(frozen=True)
class Target:
    """`field` is the loss that is limited."""

    title: str
    row: str
    limits: dict[str, float]
    field: str = "loss"


_ON_SHORT_TEXT = dict.fromkeys(_PAPER_TASKS, 1.0)
TARGETS = (
    Target("Default against float: 1 point", "exp2-8", dict.fromkeys(_POINT_TASKS, 1.0), "loss_to_float"),
    Target("Default against float: 1.5% perplexity", "exp2-8", {"wikitext2": 1.5}, "loss_to_float"),
    Target("`fused` against default: 0.5 points, 0.3 BLEU", "exp2-8-fused", _FUSED_LIMITS),
    Target("`fused` against float: 2% perplexity", "exp2-8-fused", {"wikitext2": 2.0}, "loss_to_float"),
    Target("8-bit attention alone: 1% perplexity", "float-exp2-8-fused", {"wikitext2": 1.0}),
    Target("`exp2`: 0.3 points", "exp2-8", dict.fromkeys(_POINT_TASKS, 0.3)),
    Target("`exp2`: 0.3% perplexity", "float-exp2-8", {"wikitext2": 0.3}),
    Target("`rexp` as published, short text only: 1 point", "rexp-8-paper", _ON_SHORT_TEXT),
    Target("`lut2d` as published, short text only: 1 point", "lut2d-8-paper", _ON_SHORT_TEXT),
    Target("`rexp` with a shift, short text only: 1 point", "rexp-8-shift", _ON_SHORT_TEXT),
    Target("`lut2d` with a shift, short text only: 1 point", "lut2d-8-shift", _ON_SHORT_TEXT),
    Target("`rexp` with 512 sums, COCO at its usual size: 1 AP", "rexp-8-paper-512", {"coco": 1.0}),
)


@dataclass(frozen=True)
class Check:
    target: str
    study: str
    loss: dict[str, float]
    limit: float

    @property
    def met(self) -> bool:
        return self.loss["value"] <= self.limit

    @property
    def sure(self) -> bool:
        """Whether the whole interval is within the limit."""
        return self.loss["high"] <= self.limit


def check(studies: dict[str, Any]) -> list[Check]:
    """One check for each target and study whose row was run."""
    return [
        Check(target.title, studies[name]["title"], row[target.field], limit)
        for target in TARGETS
        for name, limit in target.limits.items()
        if name in studies and (row := studies[name]["rows"].get(target.row))
    ]
