"""The notes in a node's metadata that say why a rewrite added it."""

from collections.abc import Sequence
from dataclasses import dataclass

from onnx import NodeProto, StringStringEntryProto

# "softmax:NAME" on every node that was made for the site NAME.
SITE = "onnxlut.site"
# On the one node that gives the site's result, the ops that stood there, split by spaces.
REPLACES = "onnxlut.replaces"


@dataclass(frozen=True)
class Mark:
    kind: str
    site: str
    replaces: tuple[str, ...] = ()


def is_mark(note: StringStringEntryProto) -> bool:
    return note.key in (SITE, REPLACES)


def read_mark(node: NodeProto) -> Mark | None:
    notes = {entry.key: entry.value for entry in node.metadata_props if isinstance(entry.value, str)}
    if SITE not in notes:
        return None
    kind, _, site = notes[SITE].partition(":")
    return Mark(kind, site, tuple(notes.get(REPLACES, "").split()))


def write_marks(nodes: Sequence[NodeProto], mark: Mark, result: str = "") -> None:
    """Mark the nodes that have no mark yet. `result` names the value that the site gave."""
    for node in nodes:
        if read_mark(node) is None:
            node.metadata_props.add(key=SITE, value=f"{mark.kind}:{mark.site}")
            if mark.replaces and result and result in node.output:
                node.metadata_props.add(key=REPLACES, value=" ".join(mark.replaces))
