"""A decoder's key-value cache: which output feeds which input, and what GroupQueryAttention demands of it."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from onnx import ModelProto

from onnxlut.analysis.facts import Facts
from onnxlut.arithmetic.group_query import evicted
from onnxlut.inputs.interface import Feed, Port, input_ports, output_ports
from onnxlut.model.protos import MICROSOFT, is_op, optional
from onnxlut.model.scope import Scopes
from onnxlut.ops.attention.group_query.node import GroupQuery
from onnxlut.runtime.runners import Outputs


class Caches:
    def __init__(self, model: ModelProto) -> None:
        facts, self._inputs, self._outputs = Facts(Scopes(model)), input_ports(model), output_ports(model)
        self.group_queries = [
            GroupQuery(scope, node, facts)
            for scope in facts.scopes.main.walk()
            for node in scope.nodes
            if is_op(node, "GroupQueryAttention", domain=MICROSOFT)
        ]

    @property
    def presents(self) -> dict[str, str]:
        """For each input that is a past, the output that is its next value."""
        pairs = {name: re.sub("^past(_key_values)?", "present", name) for name in self._inputs}
        for op in self.group_queries:
            pairs |= zip(
                (op.given["past_k"], op.given["past_v"]), optional(op.node.output, 3)[1:], strict=True
            )
        return {a: b for a, b in pairs.items() if a != b and a in self._inputs and b in self._outputs}

    @property
    def takes_padding(self) -> bool:
        """Under a window ONNX Runtime's kernels differ on what a padding token gives, or refuse it."""
        return all(op.window < 0 for op in self.group_queries)

    @property
    def positions(self) -> int | None:
        return min(filter(None, (op.facts["cos"].size(0) for op in self.group_queries)), default=None)

    def ports(self, given: Collection[str] = ()) -> dict[str, Port]:
        """The inputs, with the sizes that only the nodes tell, unless an input or dimension is `given`."""
        ports = dict(self._inputs)
        for op in self.group_queries:
            sizes = (None, op.kv_heads, op.window if op.evicts else None, op.head_size)
            for name in {op.given["past_k"], op.given["past_v"]} & ports.keys() - set(given):
                if len(dims := ports[name].dims or ()) == len(sizes):
                    pairs = zip(dims, sizes, strict=True)
                    filled = (a if isinstance(a, int) or a in given else b or a for a, b in pairs)
                    ports[name] = replace(ports[name], dims=tuple(filled))
        return ports

    def lengths(self, feed: Feed) -> Feed:
        """The lengths that go with the rest of a feed, where the model takes them as inputs."""
        found = {}
        for op in self.group_queries:
            tokens, past = feed.get(op.given["q"], feed.get("input_ids")), feed.get(op.given["past_k"])
            if tokens is None or tokens.ndim < 2:
                continue
            batch, total = tokens.shape[:2]
            # Only a batch of one can continue with several tokens.
            if past is not None and past.ndim == 4 and not op.evicts and 1 in (batch, total):
                total += past.shape[2]
            for name, value in ((op.given["last_keys"], total - 1), (op.given["total"], total)):
                if name in feed:
                    found[name] = np.full_like(feed[name], value)
        return found

    def specified(self, feed: Feed, outputs: Outputs) -> Outputs:
        """With NaN, which is not compared, in a sliding cache's unused rows. Those hold stale memory."""
        result = dict(outputs)
        for op in (op for op in self.group_queries if op.evicts):
            if op.given["last_keys"] in feed:
                lengths = feed[op.given["last_keys"]].ravel() + 1
            elif "attention_mask" in feed:
                lengths = feed["attention_mask"].sum(-1).ravel()
            else:
                continue
            for name in set(op.node.output[1:3]) & result.keys():
                if result[name].dtype.kind == "f":
                    result[name] = result[name].copy()
                    for cache, length in zip(result[name], map(int, lengths), strict=False):
                        cache[:, length - evicted(length, cache.shape[1], op.window) :] = np.nan
        return result
