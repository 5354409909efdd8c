"""What each thing that we replace offers. The passes, `inspect`, `verify` and `tune` know nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import ClassVar, Generic, TypeVar

from onnx import NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.arithmetic.softmax import Method
from onnxlut.model.fragment import Fragment
from onnxlut.model.protos import function_id
from onnxlut.model.scope import Scope, Scopes
from onnxlut.ops.lowering import Choice, Lowering
from onnxlut.ops.measuring import Diagnosis, Meter, SiteError, Tap, worst
from onnxlut.ops.site import Site

S = TypeVar("S", bound=Site)
Matcher = Callable[[Scope, NodeProto, Facts], S | None]

# A model has hundreds of such sites, and their error is much the same in every row.
_FEW_ELEMENTS = 1 << 14


class Role(Enum):
    """When an op's sites are replaced."""

    LISTED = auto()  # Always. Reports list them as `sites`, and a plan picks them and their method by name.
    QUANTIZED = auto()  # As a part of quantization.
    HARD = auto()  # With --no-divider.


class Op(ABC, Generic[S]):
    """Ops of one `kind` share their sites. Each is tried with the back ends that it has, fastest first."""

    kind: ClassVar[str]
    role: ClassVar[Role]
    backends: ClassVar[tuple[str, ...]] = ("graph",)
    patterns: Sequence[Matcher[S]]

    @abstractmethod
    def suggests(self, node: NodeProto) -> bool:
        """Whether the node may be part of a site. With no such node, a graph is not searched."""

    @abstractmethod
    def oldest_opset(self, site: S, backend: str) -> int:
        """The oldest opset in which the site can be decomposed, if it has to be, and lowered."""

    @abstractmethod
    def lower(self, lowering: Lowering, site: S, choice: Choice) -> None:
        """Replace the site, or raise an `Obstacle` before any edit so that the next back end is tried."""

    def sites(self, facts: Facts) -> list[S]:
        return find_sites([self], facts)

    def has(self, method: Method) -> bool:
        """Whether it can be lowered with this method."""
        return True

    def method(self, site: S, choice: Choice) -> str:
        """What the site became, in words."""
        return self.kind

    def look_alikes(self, scopes: Scopes, sites: Sequence[S]) -> list[str]:
        """The names of nodes that come close to a pattern, and are no part of a site."""
        return []

    def exact(self, f: Fragment, site: S, facts: Facts) -> str:
        """The exact result. What a site's node reads stays in the graph for as long as this does."""
        return f.copy(site.node)[0]

    def taps(self, f: Fragment, site: S, facts: Facts) -> list[Tap]:
        """The values that `meter` takes, once the site is lowered."""
        values = (self.exact(f, site, facts), site.output)
        return [Tap(f.op("Reshape", value, f.ints(-1, 1)), elements=_FEW_ELEMENTS) for value in values]

    def meter(self, site: S, choice: Choice) -> Meter:
        return Meter(site, choice, self.method(site, choice))

    def diagnose(self, errors: list[SiteError], choice: Choice) -> Diagnosis:
        """What to say when the sites of this kind cause a failure."""
        where = f", most of all at {site.name}" if (site := worst(errors)) else ""
        advice = f"The {self.kind} ops are the cause{where}. A rewrite without --no-divider keeps them exact."
        return Diagnosis(self.kind, advice)

    def ladder(self, backend: str) -> list[Choice]:
        """The choices that `tune` tries for a site, from the most accurate to the most wanted."""
        return []


def find_sites(ops: Sequence[Op[S]], facts: Facts) -> list[S]:
    """In the graph's order. A node goes to the first pattern that takes it."""
    functions = facts.scopes.functions
    nodes = [(scope, n) for scope in facts.scopes for n in scope.nodes if function_id(n) not in functions]
    if not any(op.suggests(node) for _, node in nodes for op in ops):
        return []
    patterns = [pattern for op in ops for pattern in op.patterns]
    found = ((pattern(scope, node, facts) for pattern in patterns) for scope, node in nodes)
    return [site for sites in found if (site := next(filter(None, sites), None))]
