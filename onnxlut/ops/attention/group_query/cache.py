"""GroupQueryAttention's lengths, positions and cache in standard ops.

Keys are counted from the start of a sequence's text. A count is a scalar, or [batch, 1] where it can
differ between sequences.
"""

from functools import reduce

from onnx import TensorProto

from onnxlut.ops.attention.group_query.node import GroupQuery
from onnxlut.ops.attention.steps import AttentionSteps


class Cache:
    def __init__(self, steps: AttentionSteps, op: GroupQuery) -> None:
        self._steps, self._f, self._op = steps, steps.f, op
        f, given, zero = steps.f, op.given, steps.integer(0)
        self.queries, self.new_keys = f.size(given["q"], 1), f.size(given["k"] or given["q"], 1)
        self._rows = f.size(given["past_k"], 2) if given["past_k"] else zero
        total = f.op("Reshape", f.cast(given["total"], TensorProto.INT64), f.ints())
        last_keys = f.op("Reshape", f.cast(given["last_keys"], TensorProto.INT64), f.ints(-1, 1))
        self.length = f.op("Add", last_keys, steps.integer(1))
        # A first prompt has no past, and may be padded on the right.
        self._first = f.op("Equal", total, self.queries)
        self._past_length = f.op("Where", self._first, zero, f.op("Sub", self.length, self.queries))
        self.total = self._checked(total, self._faults(total))
        self.query_at = f.op("Add", self._past_length, steps.positions(self.queries))

    def _faults(self, total: str) -> list[str]:
        """Pairs that must be in order, as the flags that say that they are not."""
        f, steps = self._f, self._steps
        ordered = [(steps.integer(1), self.length), (self.length, total), (self.queries, total)]
        ordered.append((steps.integer(0), self._past_length))
        if self._op.evicts:
            ordered += [(steps.integer(self._op.window), self._rows), (self.queries, self.length)]
        else:
            ordered.append((total, f.op("Add", self._rows, self.new_keys)))
        return [f.op("Less", high, low) for low, high in ordered]

    def _checked(self, value: str, faults: list[str]) -> str:
        """`value`, unless a fault makes a Gather fail the run. Left alone, a negative index would wrap."""
        f = self._f
        flags = f.cast(reduce(lambda a, b: f.op("Or", a, b), faults), TensorProto.INT64)
        count = f.reduce_sum(f.op("Reshape", flags, f.ints(-1)), 0, keepdims=False)
        return f.op("Add", value, f.op("Gather", f.ints(0), count))

    def positions(self) -> str:
        """Each token's row in the rotary tables. Of a first prompt's ids, only the very first counts."""
        f, ids = self._f, self._op.given["positions"]
        if not ids:
            return self.query_at
        flat, shape = f.op("Reshape", ids, f.ints(-1)), f.op("Shape", self.query_at)
        in_order = f.op("Reshape", self._steps.positions(f.op("Size", self.query_at)), shape)
        zero = self._steps.integer(0)
        given = f.op("Gather", flat, f.op("Where", self._first, zero, in_order))
        positions = f.op("Add", given, f.op("Where", self._first, self.query_at, zero))
        return self._checked(positions, [f.op("Less", given, zero)])

    def seen_keys(self) -> str:
        """The keys that attention looks at. A bias has a column for every one, evicted or not."""
        if not self._op.evicts or self._op.given["bias"]:
            return self._f.unsqueeze(self._steps.positions(self.total), 0)
        count = self._f.op("Add", self._rows, self.queries)
        return self._f.op("Add", self._evicted(self._past_length), self._steps.positions(count))

    def present_keys(self) -> str:
        f = self._f
        if self._op.evicts:
            return f.op("Add", self._evicted(self.length), self._steps.positions(self._rows))
        count = f.op("Where", f.op("Less", self._rows, self.total), self.total, self._rows)
        return self._steps.positions(count)

    def _evicted(self, length: str) -> str:
        """A full sliding cache drops as many keys at once as it can spare. Counting those needs no Div."""
        f, steps = self._f, self._steps
        at_once = f.op("Sub", self._rows, steps.integer(self._op.window - 1))
        points = f.op("Range", self._rows, self.total, at_once)
        passed = f.cast(f.op("Less", points, length), TensorProto.INT64)
        return f.op("Mul", f.reduce_sum(passed, 1), at_once)

    def joined(self, past: str, new: str) -> str:
        """The past rows, the new ones and a row of zeros, for one head after another.

        This is all that reads the past, so the present may be written over it.
        """
        f = self._f
        rows = f.op("Pad", new, f.ints(0, 0, 0, 0, 0, 0, 1, 0))
        rows = f.concat(past, rows, axis=2) if past else rows
        return f.op("Flatten", rows, axis=3)

    def index(self, keys: str) -> str:
        """Where each head has these keys in `joined`, as [batch, heads, keys]."""
        f, steps, zero = self._f, self._steps, self._steps.integer(0)
        # A layer that shares another's cache brings no keys, and finds them all in the past.
        kept = f.op("Where", f.op("Equal", self.new_keys, zero), self.length, self._past_length)
        old = f.op("Sub", keys, self._evicted(self._past_length)) if self._op.evicts else keys
        row = f.op("Where", f.op("Less", keys, kept), old, f.op("Add", f.op("Sub", keys, kept), self._rows))
        blank = f.op("Add", self._rows, self.new_keys)
        absent = f.op("Or", f.op("Less", row, zero), f.op("Less", blank, row))
        heads = steps.positions(f.op("Mul", f.size(self._op.given["q"], 0), steps.integer(self._op.kv_heads)))
        starts = f.op("Mul", heads, f.op("Add", blank, steps.integer(1)))
        starts = f.op("Reshape", starts, f.ints(-1, self._op.kv_heads, 1))
        return f.op("Add", starts, f.unsqueeze(f.op("Where", absent, blank, row), 1))
