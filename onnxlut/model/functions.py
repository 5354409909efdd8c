"""Giving each local function that holds a site one element type and one set of attributes."""

from collections.abc import Callable, Hashable
from functools import cache

from onnx import FunctionProto, ModelProto, NodeProto

from onnxlut.errors import InputError
from onnxlut.model.facts import Facts
from onnxlut.model.protos import FunctionId, function_id, nested_bodies
from onnxlut.model.scope import Scope, Scopes

MAX_COPIES = 10_000


def specialize(model: ModelProto, suggests_site: Callable[[NodeProto], bool]) -> int:
    """Bind attribute references, copying a function whose calls differ. Returns the copies made."""
    if not model.functions:
        return 0
    scopes = Scopes(model)
    facts = Facts(scopes)
    originals = {function_id(function): function for function in model.functions}
    wanted = _holders(originals, suggests_site)
    versions: dict[FunctionId, dict[Hashable, FunctionProto]] = {identity: {} for identity in wanted}
    names = {function.name for function in model.functions}
    roots = [scopes.main]
    for root in roots:
        for scope, call in [(s, n) for s in root.walk() for n in s.nodes if function_id(n) in wanted]:
            original, known = originals[function_id(call)], versions[function_id(call)]
            arguments = [facts(scope, name) for name in call.input]
            version = _bound(original, call)
            signature = (tuple(fact.element_type for fact in arguments), version.SerializeToString())
            if signature not in known:
                if len(roots) > MAX_COPIES:
                    raise InputError(f"the model's functions have over {MAX_COPIES:,} variants, the limit")
                while known and version.name in names:
                    version.name += f"_{len(known)}"
                names.add(version.name)
                known[signature] = version
                roots.append(Scope(version, model))
                facts.analyse(roots[-1], arguments)
            call.op_type = known[signature].name
    copies = []
    for identity, known in versions.items():
        for number, version in enumerate(known.values()):
            if number == 0:
                originals[identity].CopyFrom(version)
            else:
                copies.append(version)
    model.functions.extend(copies)
    return len(copies)


def _nodes(function: FunctionProto) -> list[NodeProto]:
    return [node for body in nested_bodies(function) for node in body.node]


def _holders(
    functions: dict[FunctionId, FunctionProto], suggests_site: Callable[[NodeProto], bool]
) -> list[FunctionId]:
    """The functions that may have a site in them, or in one that they call."""

    @cache
    def holds(identity: FunctionId) -> bool:
        nodes = _nodes(functions[identity])
        return any(holds(function_id(n)) if function_id(n) in functions else suggests_site(n) for n in nodes)

    return list(filter(holds, functions))


def _bound(function: FunctionProto, call: NodeProto) -> FunctionProto:
    values = {entry.name: entry for entry in (*function.attribute_proto, *call.attribute)}
    version = FunctionProto()
    version.CopyFrom(function)
    for node in _nodes(version):
        for position in reversed(range(len(node.attribute))):
            entry = node.attribute[position]
            if entry.ref_attr_name in values:
                name = entry.name
                entry.CopyFrom(values[entry.ref_attr_name])
                entry.name = name
            elif entry.ref_attr_name:
                del node.attribute[position]
    return version
