"""Giving each local function that holds a site one element type and one set of attributes."""

from collections.abc import Callable, Hashable
from functools import cache

from onnx import FunctionProto, NodeProto

from onnxlut.analysis.facts import Facts
from onnxlut.errors import InputError
from onnxlut.model.protos import FunctionId, bound_function, function_id, nested_bodies
from onnxlut.model.scope import Scope

MAX_COPIES = 10_000


def specialize(facts: Facts, suggests_site: Callable[[NodeProto], bool]) -> int:
    """Bind attribute references, copying a function whose calls differ. Returns the copies made."""
    scopes, model = facts.scopes, facts.scopes.model
    if not model.functions:
        return 0
    originals = {function_id(function): function for function in model.functions}
    wanted = _holders(originals, suggests_site)
    versions: dict[FunctionId, dict[Hashable, FunctionProto]] = {identity: {} for identity in wanted}
    names = {function.name for function in model.functions}
    roots = [scopes.main]
    for root in roots:
        for scope, call in [(s, n) for s in root.walk() for n in s.nodes if function_id(n) in wanted]:
            original, known = originals[function_id(call)], versions[function_id(call)]
            arguments = facts.inputs(scope, call)
            version = bound_function(original, call)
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
    scopes.stale = True
    return len(copies)


def _holders(
    functions: dict[FunctionId, FunctionProto], suggests_site: Callable[[NodeProto], bool]
) -> list[FunctionId]:
    """The functions that may have a site in them, or in one that they call."""

    @cache
    def holds(identity: FunctionId) -> bool:
        nodes = (node for body in nested_bodies(functions[identity]) for node in body.node)
        return any(holds(function_id(n)) if function_id(n) in functions else suggests_site(n) for n in nodes)

    return list(filter(holds, functions))
