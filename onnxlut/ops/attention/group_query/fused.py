"""GroupQueryAttention as one `LutGroupQueryAttention` node. The cache passes by no other node."""

from onnx import NodeProto, TensorProto

from onnxlut.analysis.fact import Fact, value_info
from onnxlut.arithmetic.softmax import Method
from onnxlut.model.protos import OUR_DOMAIN
from onnxlut.ops.attention.group_query import GroupQuerySite
from onnxlut.ops.attention.steps import AttentionSteps
from onnxlut.ops.casts import from_float32
from onnxlut.ops.lowering import Lowering
from onnxlut.ops.softmax.custom_op import table_attributes


def lower(lowering: Lowering, site: GroupQuerySite, method: Method) -> None:
    f, op, given = lowering.fragment(site), site.op, site.op.given
    steps = AttentionSteps(f, op.type)
    q, k, v, cos, sin = (given[role] and steps.wide(given[role]) for role in ("q", "k", "v", "cos", "sin"))
    y = f.op(
        "LutGroupQueryAttentionHalf" if op.type == TensorProto.FLOAT16 else "LutGroupQueryAttention",
        *(q, k, v, given["past_k"], given["past_v"], given["last_keys"], given["total"]),
        *(
            cos,
            sin,
            given["positions"],
            given["bias"] and op.bias(steps),
            op.sinks(steps) if op.has_sinks else "",
        ),
        domain=OUR_DOMAIN,
        num_heads=op.heads,
        kv_num_heads=op.kv_heads,
        scale=op.scale,
        softcap=op.cap,
        causal=int(op.causal),
        local_window_size=op.window,
        sliding_window_cache=int(op.evicts),
        rotary_interleaved=int(op.interleaved),
        **table_attributes(method),
    )
    nodes = f.finish({site.output: from_float32(f, y, op.type)})
    ours: NodeProto = next(node for node in nodes if node.domain == OUR_DOMAIN)
    ours.output.extend(site.node.output[1:3])
    lowering.editor.replace(site.scope, site.node, nodes, lowering.mark(site))

    # ONNX Runtime infers no shapes through a custom op.
    batch, length, _ = dims if len(dims := op.facts["q"].dims or ()) == 3 else (None,) * 3
    size = op.head_size
    shapes = [(batch, length, size and size * op.heads), *[(batch, op.kv_heads, None, size)] * 2]
    for name, shape in zip(site.node.output, shapes, strict=False):
        if name:
            lowering.editor.declare(site.scope, value_info(name, Fact(op.type, shape)))
