"""Single steps after a prompt. All models get the original's choices, and each keeps its own cache."""

from collections.abc import Mapping

import numpy as np
from onnx import ModelProto

from onnxlut.errors import InputError
from onnxlut.inputs.caches import Caches
from onnxlut.inputs.interface import Array, Feed, input_ports, output_ports
from onnxlut.inputs.shapes import CACHE_SWITCH
from onnxlut.runtime.runners import Outputs, RunError, Runner

MOST_STEPS = 100_000
DEFAULT_STEPS = 8


class Step(Feed):
    """A feed with the original's cache. `presents` names the output that each changed past came from."""

    def __init__(self, feed: Feed, presents: Mapping[str, str]) -> None:
        super().__init__(feed)
        self.presents = presents


class Decoder:
    def __init__(self, model: ModelProto, caches: Caches) -> None:
        ports, self._caches, self._presents = input_ports(model), caches, caches.presents
        self._ids = next((name for name in ("decoder_input_ids", "input_ids") if name in ports), "")
        self._logits = next((name for name in output_ports(model) if "logits" in name.lower()), "")
        masks = [name for name in ports if "mask" in name.lower() and "encoder" not in name]
        self._masks = [
            name for name in masks if name.startswith("decoder") == self._ids.startswith("decoder")
        ]
        length = (ports[self._ids].dims or (None,))[-1] if self._ids else None
        self._fixed = isinstance(length, int) and length != 1

    @property
    def obstacle(self) -> str | None:
        if not self._presents:
            return "it has no past_* inputs with present* outputs"
        if not (self._ids and self._logits):
            return "it has no input_ids, or no logits"
        return f"{self._ids} has a fixed length" if self._fixed else None

    def check_steps(self, wanted: int) -> None:
        if not 0 <= wanted <= MOST_STEPS:
            raise InputError(f"--steps must be from 0 to {MOST_STEPS:,}, not {wanted}")
        if wanted and self.obstacle:
            raise InputError(f"--steps needs a decoder with a cache, but {self.obstacle}")

    def can_decode(self, run: Runner, prompt: Feed) -> bool:
        """Whether the default steps run. Some decoders cannot start from an empty cache, or grow theirs."""
        try:
            outputs = run(prompt)
            for _ in range(DEFAULT_STEPS):
                outputs = run(prompt := self.after(prompt, outputs))
        except (RunError, InputError):
            return False
        return True

    def after(self, feed: Feed, outputs: Outputs) -> Step:
        """The next step, given the original's last feed and what it gave."""
        ids, logits = feed[self._ids], outputs[self._logits]
        if ids.ndim != 2 or not logits.size or any(feed[name].ndim != 2 for name in self._masks):
            raise InputError("--steps needs token ids and masks of the shape [batch, tokens]")
        rows, last = np.arange(len(ids)), self._last_tokens(feed, ids)
        logits = logits.reshape(len(ids), -1, logits.shape[-1])
        chosen = logits[rows, np.minimum(last, logits.shape[1] - 1)].argmax(1)
        step = feed | {self._ids: chosen[:, None].astype(ids.dtype)}
        for name, x in feed.items():
            if name in self._masks:
                step[name] = np.pad(x, [(0, 0), (0, 1)], constant_values=1)
            elif "position" in name.lower() and x.shape[-1:] == ids.shape[1:]:
                step[name] = x[..., rows, last, None] + 1 if x.ndim > 1 else x[-1:] + 1
            elif "type" in name.lower() and x.shape == ids.shape:
                step[name] = x[rows, last, None]
            elif name == CACHE_SWITCH:
                step[name] = np.ones_like(x)
        for op in self._caches.group_queries:
            step |= {
                name: np.asarray(feed[name] + 1)
                for role in ("last_keys", "total")
                if (name := op.given[role]) in feed
            }
        # A merged decoder gives the encoder's keys only when it has no cache yet.
        cached = CACHE_SWITCH in feed and feed[CACHE_SWITCH].any()
        presents = {a: b for a, b in self._presents.items() if not (cached and "encoder" in a)}
        return Step(step | {past: outputs[present] for past, present in presents.items()}, presents)

    def _last_tokens(self, feed: Feed, ids: Array) -> Array:
        """Where each sequence's last token is, before any padding on the right."""
        length = ids.shape[1]
        real = feed[self._masks[0]][:, -length:] != 0 if self._masks else np.ones(ids.shape, bool)
        return np.asarray(length - 1 - real[:, ::-1].argmax(1))
