"""Keeping a product's bias apart from the GELU after it.

ONNX Runtime joins the two into BiasGelu, which is slower than its Add and its Gelu together. It does that
only for a bias with one axis, so the bias gets a second.
"""

from onnxlut.model.protos import is_op, with_inputs
from onnxlut.ops.activation import Activation
from onnxlut.ops.linear.site import LinearSite
from onnxlut.ops.lowering import Lowering


def keep_bias_from_gelu(lowering: Lowering, site: LinearSite) -> None:
    scope, facts = site.scope, lowering.facts
    if Activation not in lowering.shared:
        gelus = (found for found in Activation().sites(facts) if found.function == "gelu")
        lowering.shared[Activation] = {(gelu.scope, gelu.source) for gelu in gelus}
    add = scope.only_consumer(site.output)
    if not (add and is_op(add, "Add") and (scope, add.output[0]) in lowering.shared[Activation]):
        return
    name = add.input[add.input[0] == site.output]
    bias = facts.value(scope, name)
    if bias is not None and bias.ndim == 1 and (facts(scope, site.output).rank or 0) >= 2:
        row = lowering.store(site, bias[None], name)
        lowering.editor.replace(scope, add, [with_inputs(add, [site.output, row])])
