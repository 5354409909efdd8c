"""Random ops, whose noise would pass for the rewrite's error."""

import zlib
from dataclasses import replace

from onnx import ModelProto, NodeProto, helper

from onnxlut.model.files.weights import Model
from onnxlut.model.protos import MICROSOFT, all_nodes, is_op

_RANDOM = (
    "RandomNormal",
    "RandomNormalLike",
    "RandomUniform",
    "RandomUniformLike",
    "Bernoulli",
    "Multinomial",
)
# Most seeds are float32, which holds these exactly.
_SEEDS = 1 << 24


def random_nodes(model: ModelProto) -> list[NodeProto]:
    """A Dropout counts if it may be in training mode."""
    return [
        node
        for node in all_nodes(model)
        if is_op(node, *_RANDOM)
        or (is_op(node, "Dropout") and any(node.input[2:]))
        or (is_op(node, "BiasDropout", domain=MICROSOFT) and any(node.input[4:]))
    ]


def seeded(model: Model) -> Model:
    """The model with a seed for each random op that has none. The n-th gets the same one in any model."""
    if all(map(_has_seed, random_nodes(model.proto))):
        return model
    copy = replace(model.copy(), path=None)
    for number, node in enumerate(random_nodes(copy.proto)):
        if not _has_seed(node):
            seed = zlib.crc32(str(number).encode()) % _SEEDS  # Neighbouring seeds start alike.
            node.attribute.append(
                helper.make_attribute("seed", float(seed) if is_op(node, *_RANDOM) else seed)
            )
    return copy


def _has_seed(node: NodeProto) -> bool:
    return any(entry.name == "seed" for entry in node.attribute)
