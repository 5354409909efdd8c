"""Activations that are one node."""

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.model.protos import MICROSOFT, attribute, domain_of, op_name, optional
from onnxlut.model.scope import Scope
from onnxlut.ops.activation.site import ActivationSite
from onnxlut.ops.floats import described
from onnxlut.ops.site import Obstacle

_FUNCTIONS = {
    **{("", op): op.lower() for op in ("Gelu", "Sigmoid", "Tanh", "Erf", "Softplus", "Softsign", "Mish")},
    **{("", op): "elu" for op in ("Elu", "Selu", "Celu")},
    ("", "Swish"): "silu",
    (MICROSOFT, "Gelu"): "gelu",
    (MICROSOFT, "BiasGelu"): "gelu",
    (MICROSOFT, "FastGelu"): "gelu_tanh",
    (MICROSOFT, "QuickGelu"): "silu",
}
_DEFAULT_ALPHAS = {"QuickGelu": 1.702, "Selu": 1.6732632423543772}
_SELU_GAIN = 1.0507009873554805


def is_activation(node: NodeProto) -> bool:
    return (domain_of(node), node.op_type) in _FUNCTIONS


def match(scope: Scope, node: NodeProto, facts: Facts) -> ActivationSite | None:
    if not is_activation(node):
        return None
    x, bias = optional(node.input, 2)
    function = _FUNCTIONS[domain_of(node), node.op_type]
    site = ActivationSite(scope, node, op_name(node), x, function=function, bias=bias)
    alpha = attribute(node, "alpha", _DEFAULT_ALPHAS.get(node.op_type, 1.0))
    if attribute(node, "approximate") == b"tanh":
        site.function = "gelu_tanh"
    elif function == "silu":
        site.slope = alpha
    elif function == "elu":
        site.depth = alpha
    if node.op_type == "Selu":
        site.gain = attribute(node, "gamma", _SELU_GAIN)
    elif node.op_type == "Celu" and alpha > 0:
        site.slope = 1 / alpha
    elif node.op_type == "Celu":
        site.obstacle = Obstacle("its alpha is not positive")
    return described(site, facts)
