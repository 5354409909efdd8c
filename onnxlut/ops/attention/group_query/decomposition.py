"""GroupQueryAttention in standard ops, around a Softmax."""

import math

from onnxlut.model.fragment import END, Fragment
from onnxlut.ops.attention.group_query.cache import Cache
from onnxlut.ops.attention.group_query.node import GroupQuery
from onnxlut.ops.attention.rotary import rotated
from onnxlut.ops.attention.steps import AttentionSteps, DecomposedAttention


def decompose(f: Fragment, op: GroupQuery) -> DecomposedAttention:
    steps, given = AttentionSteps(f, op.type), op.given
    cache = Cache(steps, op)
    q, k, v = _heads(steps, op)
    q = steps.wide(q)
    if op.rotary:
        q, k = _rotated(steps, op, cache, q, steps.wide(k))
        k = steps.narrow(k)
    joined = [cache.joined(given["past_k"], k), cache.joined(given["past_v"], v)]
    key_at = cache.seen_keys()
    seen, present = cache.index(key_at), cache.index(cache.present_keys())
    keys, values = (steps.wide(f.op("Gather", rows, seen)) for rows in joined)

    # The heads of a group meet their keys as one tall matrix, so nothing is repeated.
    by_head = f.slice(f.op("Shape", q), 0, 3)
    scores = _regrouped(f, steps.scores(_stacked(f, op, q), keys, op.scale, op.head_size), by_head)
    scores = f.op("Add", steps.capped(scores, op.cap), _levels(steps, op, cache, key_at))
    if op.has_sinks:
        sinks = f.op("Reshape", op.sinks(steps), f.ints(-1, 1, 1))
        scores = f.concat(scores, f.op("Expand", sinks, f.concat(by_head, f.ints(1))), axis=3)
        values = f.op("Pad", values, f.ints(0, 0, 0, 0, 0, 0, 1, 0))
    weights = steps.softmax(scores)
    y = _regrouped(f, f.op("MatMul", _stacked(f, op, weights), values), by_head)
    results = [steps.narrow(steps.merge_heads(y)), *(f.op("Gather", rows, present) for rows in joined)]
    return steps.decomposition(op.node, results, weights, scores)


def _heads(steps: AttentionSteps, op: GroupQuery) -> tuple[str, str, str]:
    f, given, heads, kv_heads = steps.f, op.given, op.heads, op.kv_heads
    if not given["k"]:
        packed = steps.split_heads(given["q"], heads + 2 * kv_heads, op.head_size)
        q, k = f.slice(packed, 0, heads, 1), f.slice(packed, heads, heads + kv_heads, 1)
        return q, k, f.slice(packed, heads + kv_heads, END, 1)
    q = steps.split_heads(given["q"], heads, op.head_size)
    # Reshape cannot work out a size where there are no keys.
    size = f.ints(op.head_size) if op.head_size else f.slice(f.op("Shape", q), 3, 4)
    shape = f.concat(f.ints(0, 0, kv_heads), size)
    k, v = (f.transpose(f.op("Reshape", given[role], shape), 0, 2, 1, 3) for role in "kv")
    return q, k, v


def _rotated(steps: AttentionSteps, op: GroupQuery, cache: Cache, q: str, k: str) -> tuple[str, str]:
    f, count = steps.f, op.facts["cos"].size(1)
    pairs = f.ints(count) if count else f.slice(f.op("Shape", op.given["cos"]), 1, 2)
    positions = f.unsqueeze(cache.positions(), 1)
    cos, sin = (steps.wide(f.op("Gather", op.given[role], positions)) for role in ("cos", "sin"))
    q = rotated(f, q, cos, sin, pairs, op.interleaved)
    if op.given["k"]:
        bounds = f.ints(0), f.unsqueeze(cache.new_keys, 0), f.ints(2)
        cos, sin = f.op("Slice", cos, *bounds), f.op("Slice", sin, *bounds)
    return q, rotated(f, k, cos, sin, pairs, op.interleaved)


def _stacked(f: Fragment, op: GroupQuery, x: str) -> str:
    return _regrouped(f, x, f.ints(0, op.kv_heads, -1))


def _regrouped(f: Fragment, x: str, leading: str) -> str:
    return f.op("Reshape", x, f.concat(leading, f.ints(0)))


def _levels(steps: AttentionSteps, op: GroupQuery, cache: Cache, key_at: str) -> str:
    """The bias, or -inf where a query does not see a key."""
    f = steps.f
    key_at, query_at = f.unsqueeze(key_at, 1, 2), f.unsqueeze(cache.query_at, 1, 3)
    seen = f.op("Less", key_at, f.unsqueeze(cache.length, 1, 2))
    if op.causal:
        seen = f.op("And", seen, f.op("Less", key_at, f.op("Add", query_at, steps.integer(1))))
    if op.window > 0:
        seen = f.op("And", seen, f.op("Less", f.op("Sub", query_at, steps.integer(op.window)), key_at))
    return f.op(
        "Where", seen, op.bias(steps) if op.given["bias"] else steps.number(0), steps.number(-math.inf)
    )
