"""Weights that have several consumers. The ops want them tiled, and they must still be stored only once."""

from collections import defaultdict

import numpy as np
from onnx import NodeProto, TensorProto

from onnxlut.analysis.fact import value_info
from onnxlut.analysis.matching import either, match, op
from onnxlut.analysis.references import follow
from onnxlut.arithmetic.linear import tile
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import OUR_DOMAIN, is_op
from onnxlut.model.scope import Scope
from onnxlut.ops.casts import from_float32
from onnxlut.ops.linear.site import LinearSite
from onnxlut.ops.lowering import Lowering
from onnxlut.ops.site import INFIX, SiteKey

_LOOK_UP = op("Mul", op("Cast", op("Gather", "table", "indices")), either(op("Gather", "", "indices"), ""))


class Sharing:
    """`left` has the reason for each site whose weights must stay as they are."""

    def __init__(self, lowering: Lowering, sites: list[LinearSite]) -> None:
        self._lowering = lowering
        self._look_ups: list[tuple[LinearSite, Scope, NodeProto, str]] = []
        self.left: dict[SiteKey, str] = {}
        groups = defaultdict(list)
        for site in sites:
            groups[site.scope.home(site.weights.stored), site.weights.stored].append(site)
        for (home, name), group in groups.items():
            assert home
            if reason := self._obstacle(home, name, group):
                self.left |= {site.key: reason for site in group}

    def _obstacle(self, home: Scope, name: str, sites: list[LinearSite]) -> str | None:
        site = sites[0]
        if len({s.weights.transposed for s in sites}) > 1:
            return "its weights are also multiplied the other way round, and would be stored twice"
        gathers = [
            use for use in follow(self._lowering.editor.scopes, home, name) if is_op(use.node, "Gather")
        ]
        found = [self._look_up(site, scope, node) for scope, node, _ in gathers]
        if None in found or (found and not site.weights.transposed):
            return "its weights are also looked up by another axis, and would be stored twice"
        self._look_ups += filter(None, found)
        return None

    def _look_up(
        self, site: LinearSite, scope: Scope, gather: NodeProto
    ) -> tuple[LinearSite, Scope, NodeProto, str] | None:
        cast = scope.only_consumer(gather.output[0])
        end = scope.only_consumer(cast.output[0]) if cast else None
        found = end and match(_LOOK_UP, scope, end.output[0], self._lowering.facts)
        return (site, scope, end, found.values["indices"]) if end and found else None

    def lower_look_ups(self) -> None:
        """A table that is tied to a product is read from that product's tiles."""
        lowering = self._lowering
        for site, scope, end, indices in self._look_ups:
            matrix, hint = site.matrix(lowering.model), site.weights.stored
            scales = np.broadcast_to(site.array(lowering.model, site.weights.scales), matrix.shape[1:])
            table = (
                lowering.store(site, tile(matrix), f"{hint}_tiles"),
                lowering.store(site, scales, f"{hint}_scales"),
            )
            f = Fragment(lowering.editor, scope, end.output[0] + INFIX)
            if lowering.facts(scope, indices).element_type != TensorProto.INT64:
                indices = f.cast(indices, TensorProto.INT64)
            y = f.op("LutEmbedding", indices, *table, domain=OUR_DOMAIN, depth=len(matrix))
            lowering.editor.replace(
                scope, end, f.finish({end.output[0]: from_float32(f, y, TensorProto.FLOAT)})
            )
            lowering.editor.declare(scope, value_info(end.output[0], lowering.facts(scope, end.output[0])))
