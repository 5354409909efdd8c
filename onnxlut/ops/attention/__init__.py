"""Attention: fused ops are decomposed to show their softmax, and whole blocks become one 8-bit custom op."""

from collections.abc import Sequence

from onnxlut.analysis.facts import Facts
from onnxlut.arithmetic.softmax import Method, make_method
from onnxlut.model.fragment import Fragment
from onnxlut.model.scope import Scopes
from onnxlut.ops.attention import fused, group_query, microsoft, standard
from onnxlut.ops.attention.block import match_block
from onnxlut.ops.attention.group_query import GroupQuerySite
from onnxlut.ops.attention.group_query import fused as group_query_op
from onnxlut.ops.attention.group_query.decomposition import decompose
from onnxlut.ops.attention.self_attention import fused as self_attention_op
from onnxlut.ops.lowering import Choice, Lowering
from onnxlut.ops.measuring import Tap
from onnxlut.ops.site import Obstacle
from onnxlut.ops.softmax import Softmax
from onnxlut.ops.softmax.site import SoftmaxSite


class Attention(Softmax):
    """It shares softmax's sites, and leaves to that op those that it cannot fuse."""

    backends = ("fused",)
    patterns = (standard.match, microsoft.match, group_query.match)

    def has(self, method: Method) -> bool:
        return (method.name, method.bits) == ("exp2", 8)

    def lower(self, lowering: Lowering, site: SoftmaxSite, choice: Choice) -> None:
        if not self.has(choice.method):
            raise Obstacle(f"the attention op has no {choice.method}")
        if isinstance(site, GroupQuerySite):
            group_query_op.lower(lowering, site, choice.method)
        else:
            self._lower_block(lowering, site, choice)
        self._account_for(lowering, site, choice)

    def _lower_block(self, lowering: Lowering, site: SoftmaxSite, choice: Choice) -> None:
        block = match_block(site, lowering.facts)
        if block.products & lowering.taken:
            raise Obstacle("it shares a product with other attention")
        lowering.taken |= block.products
        if not self_attention_op.lower(lowering, site, block, choice.method):
            fused.lower(lowering, site, block, choice.method)

    def look_alikes(self, scopes: Scopes, sites: Sequence[SoftmaxSite]) -> list[str]:
        return []

    def exact(self, f: Fragment, site: SoftmaxSite, facts: Facts) -> str:
        block = match_block(site, facts)
        mixing = block.chain.mixing.node
        y = f.copy(mixing)[0]
        return y if block.last is mixing else f.transpose(y, *block.y_perm or ())

    def taps(self, f: Fragment, site: SoftmaxSite, facts: Facts) -> list[Tap]:
        if isinstance(site, GroupQuerySite):
            parts = decompose(f, site.op)
            return [Tap(parts.scores), Tap(parts.outputs[site.output]), Tap(site.output)]
        result = match_block(site, facts).last.output[0]
        return [*super().taps(f, site, facts), Tap(self.exact(f, site, facts)), Tap(result)]

    def ladder(self, backend: str) -> list[Choice]:
        return [*super().ladder("op")[:2], Choice(make_method(), backend)]
