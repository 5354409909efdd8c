"""What a fusion rule is, and what it may ask about the graph around a layer."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from onnxlut.arithmetic.linear import Floats
from onnxlut.model.scope import Scope
from onnxlut.ops.activation import Activation
from onnxlut.ops.activation.site import ActivationSite
from onnxlut.ops.linear.fused.layer import Layer
from onnxlut.ops.lowering import Lowering
from onnxlut.ops.norm import Norm

M = TypeVar("M")
C = TypeVar("C", bound="Context")


class Context:
    """The activations by their input, the norms by their output, and the nodes that layers have taken."""

    def __init__(self, lowering: Lowering) -> None:
        self.facts, self.taken = lowering.facts, lowering.taken
        self.norms = {(s.scope, s.output): s for s in Norm().sites(self.facts) if not s.obstacle}
        self.activations: dict[tuple[Scope, str], list[ActivationSite]] = defaultdict(list)
        for site in Activation().sites(self.facts):
            self.activations[site.scope, site.source] += [] if site.obstacle else [site]

    def constant(self, scope: Scope, name: str) -> Floats | None:
        value = self.facts.value(scope, name)
        return value if value is not None and value.dtype == np.float32 else None


@dataclass(frozen=True)
class Rule(Generic[M, C]):
    """`pattern` finds what a layer might take in, `check` says if it may, and `rewrite` does it."""

    name: str
    pattern: Callable[[Layer, C], Iterable[M]]
    check: Callable[[Layer, M, C], object]
    rewrite: Callable[[Layer, M, C], Layer]

    def find(self, layer: Layer, context: C) -> M | None:
        return next((m for m in self.pattern(layer, context) if self.check(layer, m, context)), None)
