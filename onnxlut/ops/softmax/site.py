"""A place where a model computes softmax."""

import math
from dataclasses import dataclass, field, replace

from onnxlut.analysis.facts import Facts
from onnxlut.arithmetic.softmax.primitives import MAX_ROW_LENGTH
from onnxlut.ops.site import DECOMPOSED, INFER_SHAPES, Obstacle, Site, SiteReport
from onnxlut.ops.softmax.consumers import Consumers, find_consumers
from onnxlut.ops.softmax.roles import role

DECOMPOSED_OPS: tuple[str, ...] = ("Exp", "ReduceSum", "Div")


@dataclass
class SoftmaxSite(Site):
    """Its `source` is the scores, and its result the weights."""

    attention: bool = False
    masks: list[str] = field(default_factory=list)
    consumers: Consumers = field(default_factory=Consumers)
    gain: float = 1  # What its lowering has multiplied the scores by.

    @property
    def ops(self) -> tuple[str, ...]:
        return DECOMPOSED_OPS if self.form == DECOMPOSED else super().ops

    def report(self) -> SiteReport:
        return replace(super().report(), attention=self.attention, mask="+".join(self.masks) or None)


def described(site: SoftmaxSite, facts: Facts) -> SoftmaxSite:
    """Fill in all that follows from the scores and from what reads the weights."""
    site.element_type = facts.float_type(site.scope, site.source)
    site.dims = facts(site.scope, site.source).dims
    site.result_type = facts.float_type(site.scope, site.output) or site.element_type
    site.attention, site.masks = role(site, facts)
    if site.axis == -1 or (site.dims and site.axis == len(site.dims) - 1):
        site.axis, site.flatten = -1, False
    site.obstacle = site.obstacle or _obstacle(site)
    try:
        site.consumers = site.consumers if site.obstacle else find_consumers(site, facts)
    except Obstacle as obstacle:
        site.obstacle = obstacle
    return site


def _obstacle(site: SoftmaxSite) -> Obstacle | None:
    length = math.prod(size for size in site.row_dims if isinstance(size, int))
    if site.element_type is None:
        return Obstacle("its element type is unknown", INFER_SHAPES)
    if length > MAX_ROW_LENGTH:
        return Obstacle(
            f"its rows have {length:,} elements, over the limit of {MAX_ROW_LENGTH:,}",
            "check its axis: before opset 13 a row is every dimension from the axis on",
        )
    return None
