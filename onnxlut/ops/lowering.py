"""What an op works with while it replaces its sites."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from onnxlut.analysis.facts import Facts
from onnxlut.arithmetic.softmax import Method
from onnxlut.choices import BACKENDS, check_choice
from onnxlut.model.editor import Editor
from onnxlut.model.files.weights import Model
from onnxlut.model.fragment import Fragment
from onnxlut.model.marks import Mark
from onnxlut.ops.site import INFIX, Site


@dataclass(frozen=True)
class Choice:
    """What one site becomes. An op that has only one method looks at `backend` alone."""

    method: Method
    backend: str

    def __post_init__(self) -> None:
        check_choice("backend", self.backend, BACKENDS)


@dataclass
class Tables:
    """The bytes of each table, by any key that is the same wherever the table is."""

    in_hardware: dict[Hashable, int] = field(default_factory=dict)
    stored: dict[str, int] = field(default_factory=dict)


@dataclass
class Lowering:
    """One kind's edits. They are applied together, so `facts` and every site hold until the last."""

    kind: str
    model: Model
    editor: Editor
    facts: Facts
    carry: str
    tables: Tables
    notices: list[str]
    no_divider: bool = False
    quantizes_activations: bool = True
    sites: Sequence[Site] = ()  # All that are being replaced, for an op that takes several as one.
    taken: set[int] = field(default_factory=set)  # The ids of nodes that a replacement has absorbed.
    shared: dict[Hashable, Any] = field(default_factory=dict)  # Values that one site made and others may use.

    @property
    def rounds_to_bytes(self) -> bool:
        """Whether attention's scores may pass through a byte.

        A model without integer products also runs on MNN, which reads an unsigned byte as signed, and on
        RKNN, which takes 8-bit weights beside a QuantizeLinear for a calibrated model. So it gets no byte.
        """
        return self.quantizes_activations and self.carry != "float"

    def store(self, site: Site, array: NDArray[Any], hint: str) -> str:
        return self.editor.weight(self.model, site.scope, array, hint)

    def fragment(self, site: Site) -> Fragment:
        return Fragment(self.editor, site.scope, site.name + INFIX)

    def mark(self, site: Site, ops: tuple[str, ...] = ()) -> Mark:
        return Mark(self.kind, site.name, ops or site.ops)

    def replace(self, site: Site, f: Fragment, outputs: Mapping[str, str]) -> None:
        """Put a fragment in the place of the site's node, given the value for each of its outputs."""
        self.editor.replace(site.scope, site.node, f.finish(outputs), self.mark(site))

    def notice(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)
