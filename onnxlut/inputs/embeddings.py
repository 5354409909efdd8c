"""What a model's embedding tables say about its inputs: how many tokens it knows, and how many it takes."""

import re
from dataclasses import dataclass, field

from onnx import ModelProto

from onnxlut.analysis.matching import source
from onnxlut.model.flow import Flow
from onnxlut.model.scope import Scope, Scopes

# For each op, pairs of an input with indices and the input with their table.
_LOOK_UPS = {
    "Gather": [(1, 0)],
    "GatherBlockQuantized": [(1, 0)],
    "EmbedLayerNormalization": [(0, 2), (1, 4), (8, 3)],
    "QEmbedLayerNormalization": [(0, 2), (1, 4)],
}
_POSITION_TABLE = re.compile(r"position(al|s)?_?emb|embed_positions|pos_emb|wpe")


@dataclass
class Embeddings:
    rows: dict[str, int] = field(default_factory=dict)  # For each input, the shortest table that it indexes.
    positions: int | None = None


def find_embeddings(model: ModelProto) -> Embeddings:
    found, positions = Embeddings(), []
    for scope in Scopes(model).main.walk():
        for name, tensor in scope.initializers.items():
            if len(tensor.dims) == 2 and _POSITION_TABLE.search(name.lower()):
                positions.append(tensor.dims[0])
        for node in scope.nodes:
            for indices, table in _LOOK_UPS.get(node.op_type, []):
                if max(indices, table) >= len(node.input):
                    continue
                home, name = _origin(scope, node.input[table], Flow.COPY)
                stored = home.initializers.get(name) if home else None
                home, ids = _origin(scope, node.input[indices], Flow.LAYOUT | Flow.REPEAT | Flow.SLICE)
                if stored and stored.dims and home and home.parent is None and ids in home.inputs:
                    found.rows[ids] = min(stored.dims[0], found.rows.get(ids, stored.dims[0]))
    positions += [rows for name, rows in found.rows.items() if "position" in name]
    if positions := [rows for rows in positions if rows > 1]:
        # RoBERTa and BART spend two rows on an offset.
        found.positions = min(rows - 2 if rows % 64 == 2 and rows > 2 else rows for rows in positions)
    return found


def _origin(scope: Scope, name: str, through: Flow) -> tuple[Scope | None, str]:
    name, _ = source(scope, name, through | Flow.ROUND)
    return scope.home(name), name
