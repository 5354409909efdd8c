"""A site: a place where a model computes something that we replace."""

from collections.abc import Callable
from dataclasses import dataclass

from onnx import NodeProto

from onnxlut.analysis.sizes import Dims, named
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import op_name, type_name
from onnxlut.model.scope import Scope, ScopeKey

SiteKey = tuple[ScopeKey, str]

# The form of a site that is several nodes.
DECOMPOSED = "spelled out"  # As released reports have it.
# In the names of the nodes made for a site, after its own.
INFIX = "/lut"

INFER_SHAPES = "add shapes to the model with `python -m onnxruntime.tools.symbolic_shape_infer`"
EXPORT_UNFUSED = "export without attention fusion, or rewrite before optimizing"


class Obstacle(Exception):
    """Why a site stays as it is, and what its owner can do about that."""

    def __init__(self, reason: str, advice: str = "") -> None:
        super().__init__(reason)
        self.reason, self.advice = reason, advice


@dataclass
class Decomposition:
    """A fused op, decomposed: the value for each of its outputs, and the result of the site inside."""

    outputs: dict[str, str]
    inner: str


@dataclass
class SiteReport:
    """`action` is the back end that replaced the site, or "left".

    `reason` says why a site was left, or why it was not fused.
    """

    name: str
    scope: str
    form: str
    axis: int
    flatten: bool
    type: str | None
    shape: list[int | str | None] | None
    attention: bool = False
    mask: str | None = None
    action: str = "left"
    method: str | None = None
    reason: str | None = None
    advice: str | None = None

    @property
    def replaced(self) -> bool:
        return self.action != "left"


@dataclass
class Site:
    """`node` gives the site's result as its first output, or hides a site that `decompose` brings out."""

    scope: Scope
    node: NodeProto
    form: str
    source: str = ""  # The value that it is computed from.
    axis: int = -1
    flatten: bool = False  # The row is every dimension from `axis` on.
    element_type: int | None = None
    result_type: int | None = None  # Not that of the source, where a decomposed form has a Cast.
    dims: Dims | None = None
    decompose: Callable[[Fragment], Decomposition] | None = None
    whole_for: tuple[str, ...] = ()  # The back ends that take the node as it is, and do not decompose it.
    obstacle: Obstacle | None = None
    name: str = ""

    @property
    def output(self) -> str:
        return str(next(filter(None, self.node.output), ""))

    @property
    def row_dims(self) -> Dims:
        """The dimensions that one row spans. Empty where the rank is unknown."""
        return (self.dims or ())[self.axis :][: None if self.flatten else 1]

    @property
    def key(self) -> SiteKey:
        """Finds the site again after edits."""
        return self.scope.key, self.output

    @property
    def ops(self) -> tuple[str, ...]:
        """The chain of ops that it is, as far as an accelerator would care."""
        return (op_name(self.node),)

    def is_decomposed_for(self, backend: str) -> bool:
        return self.decompose is not None and backend not in self.whole_for

    def report(self) -> SiteReport:
        shape = None if self.dims is None else list(named(self.dims) or ())
        element_type = type_name(self.element_type)
        return SiteReport(
            self.name, self.scope.label, self.form, self.axis, self.flatten, element_type, shape
        )
