"""The fused back end: products, and the ops around them, as `LutLinear` and `LutMlp` nodes.

Each product starts a layer. The rules in `epilogue` extend it over what follows, those in `merging` make one
layer of several, and `nodes` writes the result.
"""

from onnxlut.ops.linear import Linear
from onnxlut.ops.linear.fused import embeddings, merging, nodes
from onnxlut.ops.linear.fused.layer import start_layer
from onnxlut.ops.linear.site import LinearSite
from onnxlut.ops.lowering import Choice, Lowering
from onnxlut.ops.site import Obstacle


class FusedLinear(Linear):
    """It shares that op's sites, and leaves to it those whose weights it cannot take."""

    backends = ("fused",)

    def lower(self, lowering: Lowering, site: LinearSite, choice: Choice) -> None:
        if FusedLinear not in lowering.shared:  # A layer spans sites, so the first lowers them all.
            lowering.shared[FusedLinear] = _lower_all(lowering)
        if reason := lowering.shared[FusedLinear].get(site.key):
            raise Obstacle(reason)

    def method(self, site: LinearSite, choice: Choice) -> str:
        return super().method(site, choice).replace("rows", "blocks")


def _lower_all(lowering: Lowering) -> dict[object, str]:
    """Gives the reason for each site that is left."""
    sites = [site for site in lowering.sites if isinstance(site, LinearSite)]
    sharing = embeddings.Sharing(lowering, sites)
    layers = [start_layer(site, lowering.model) for site in sites if site.key not in sharing.left]
    nodes.write(lowering, merging.merge(merging.Layers(lowering, layers)))
    sharing.lower_look_ups()
    return dict(sharing.left.items())
