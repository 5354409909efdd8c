"""Every setting that decides a rewrite's bytes, and the file that stores them."""

import operator
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from onnxlut.arithmetic.softmax import make_method
from onnxlut.choices import CARRIES, SITE_KINDS, check_choice
from onnxlut.errors import InputError
from onnxlut.model.files.load import StrPath
from onnxlut.model.files.staging import write_text
from onnxlut.model.files.text import read_json, to_json
from onnxlut.ops import kinds
from onnxlut.ops.lowering import Choice
from onnxlut.ops.op import Role
from onnxlut.quantize.settings import Quantization

FORMAT_VERSION = 1
# Written only when they are on, so that an older release opens every plan that it can carry out.
_LATER_SWITCHES = ("hidden_weights", "weights_only")
_METHOD_KEYS = ("method", "bits", "sum_entries", "overflow")


@dataclass(frozen=True)
class Plan:
    default: Choice = field(default_factory=lambda: Choice(make_method(), "graph"))
    carry: str = "int"
    quantization: Quantization | None = field(default_factory=Quantization)
    only: str | None = None
    include: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    sites: Mapping[str, Choice] = field(default_factory=dict)
    no_divider: bool = False
    shapes: Mapping[str, tuple[int, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("carry", self.carry, CARRIES)
        check_choice("no_divider", self.no_divider, (True, False))
        if self.only is not None:
            check_choice("only", self.only, SITE_KINDS)
        method, backend = self.default.method, self.default.backend
        if backend == "fused" and (method.name, method.bits) != ("exp2", 8):
            raise InputError(f"--backend fused computes exp2 at 8 bits; for {method}, use --backend op")
        if backend == "fused" and self.quantization and self.quantization.weights_only:
            raise InputError(
                "--weights-only keeps activations in float, and --backend fused computes in 8 bits: "
                "use --backend graph or op"
            )
        if self.carry != "int" and backend != "graph":
            raise InputError("--carry float is for --backend graph")

    @property
    def needs_library(self) -> bool:
        return any(choice.backend != "graph" for choice in (self.default, *self.sites.values()))

    def in_standard_ops(self) -> "Plan":
        sites = {name: Choice(choice.method, "graph") for name, choice in self.sites.items()}
        return replace(self, default=Choice(self.default.method, "graph"), sites=sites)

    @property
    def quantizes_activations(self) -> bool:
        return self.quantization is not None and not self.quantization.weights_only

    @property
    def kinds(self) -> list[str]:
        """The kinds of op that it replaces, in order."""
        wanted = {
            Role.LISTED: True,
            Role.QUANTIZED: self.quantizes_activations,
            Role.HARD: self.no_divider,
        }
        return kinds(*filter(wanted.get, Role))

    def to_dict(self) -> dict[str, Any]:
        quantization = self.quantization and {
            key: list(value) if isinstance(value, tuple) else value
            for key, value in asdict(self.quantization).items()
            if value or key not in _LATER_SWITCHES
        }
        return {
            "format_version": FORMAT_VERSION,
            **_choice_to_dict(self.default),
            "carry": self.carry,
            "quantization": quantization,
            "only": self.only,
            "include": list(self.include),
            "exclude": list(self.exclude),
            "sites": {name: _choice_to_dict(choice) for name, choice in self.sites.items()},
            "no_divider": self.no_divider,
            "shapes": {name: list(sizes) for name, sizes in self.shapes.items()},
        }

    @classmethod
    def from_dict(cls, document: object) -> "Plan":
        check_version(document, FORMAT_VERSION, "plan")
        defaults = cls().to_dict()
        given = _with_defaults(document, defaults, "the plan")
        site_defaults = {key: given[key] for key in (*_METHOD_KEYS, "backend")}
        if not isinstance(given["sites"], dict):
            raise InputError("sites must be a JSON object")
        quantization = None
        if given["quantization"] is not None:
            unstated = defaults["quantization"] | dict.fromkeys(_LATER_SWITCHES, False)
            options = _with_defaults(given["quantization"], unstated, "quantization")
            lists: dict[str, Any] = {key: strings(options[key], key) for key in ("op_types", "keep_float")}
            quantization = Quantization(**options | lists)
        return cls(
            _choice_from_dict(given),
            given["carry"],
            quantization,
            given["only"],
            strings(given["include"], "include"),
            strings(given["exclude"], "exclude"),
            {
                name: _choice_from_dict(_with_defaults(entry, site_defaults, f"site {name!r}"))
                for name, entry in given["sites"].items()
            },
            given["no_divider"],
            checked_shapes(given["shapes"]),
        )

    @classmethod
    def load(cls, path: StrPath) -> "Plan":
        document = read_json(Path(path))
        try:
            return cls.from_dict(document)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def save(self, path: StrPath) -> None:
        write_text(path, to_json(self.to_dict()))


def check_version(document: object, newest: int, kind: str) -> None:
    version = document.get("format_version") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(
            f"not an onnxlut {kind}: it needs a format_version that is a whole number, such as 1"
        )
    if version > newest:
        raise InputError(
            f"the {kind} has format {version}, and this onnxlut reads up to {newest}: upgrade it"
        )


def strings(values: object, what: str) -> tuple[str, ...]:
    """One string, or several, as a tuple."""
    items: list[Any] = list(values) if isinstance(values, list | tuple) else [values]
    if not all(isinstance(item, str) for item in items):
        raise InputError(f"{what} must be a list of strings")
    return tuple(items)


def checked_shapes(shapes: object) -> dict[str, tuple[int, ...]]:
    problem = InputError('shapes must map names to whole sizes, such as {"input_ids": [1, 128]}')
    if not isinstance(shapes, Mapping) or not all(isinstance(name, str) for name in shapes):
        raise problem
    try:
        checked = {name: tuple(map(operator.index, sizes)) for name, sizes in shapes.items()}
    except TypeError:
        raise problem from None
    if not all(0 <= size < 2**63 for sizes in checked.values() for size in sizes):
        raise problem
    return checked


def _with_defaults(document: object, defaults: dict[str, Any], what: str) -> dict[str, Any]:
    if not isinstance(document, dict):
        raise InputError(f"{what} must be a JSON object")
    if unknown := document.keys() - defaults.keys():
        raise InputError(f"{what} has an unknown field, {min(unknown)!r}")
    return defaults | document


def _choice_to_dict(choice: Choice) -> dict[str, Any]:
    method = choice.method
    values = (method.name, method.bits, method.sum_entries, method.overflow)
    return {**dict(zip(_METHOD_KEYS, values, strict=True)), "backend": choice.backend}


def _choice_from_dict(entry: dict[str, Any]) -> Choice:
    return Choice(make_method(*(entry[key] for key in _METHOD_KEYS)), entry["backend"])
