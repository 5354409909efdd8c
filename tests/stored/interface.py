"""The public interface as lines of text, each one thing that a program may rely on.

It uses public names only, so it describes any release: `python interface.py > interface.txt`.
"""

import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import click
import numpy as np
import onnx
from click.testing import CliRunner

import onnxlut
from onnxlut.cli import main

MODEL = """<ir_version: 10, opset_import: ["": 17]>
g (float[n, 32] x, bool[n, n] keep) => (float[n, 32] logits, float[n, 32] z) <float low = {-10000}> {
    [head] q = MatMul(x, w)  k = Transpose(x)  s = MatMul(q, k)  m = Where(keep, s, low)
    [attention] p = Softmax(m)  logits = MatMul(p, x)  [left] l = LogSoftmax(x)  z = Div(l, low)
}"""
PLAN = {"format_version": 1, "method": "rexp", "sum_entries": 32, "sites": {"attention": {"bits": 16}}}
# Their keys come from the model.
_MAPS = ("dividing_ops", "cpu_ops", "sites")
_JSON_TYPES = {bool: "boolean", int: "number", float: "number", str: "string", list: "list", dict: "object"}


def describe(folder):
    objects, documents = _results(folder)
    lines = {*_names(), *_commands(), *(line for item in objects for line in _attributes(item))}
    return lines | {line for name, document in documents for line in _fields(f"json {name}: ", document)}


def _names():
    for name in (*onnxlut.__all__, "__version__"):
        yield f"name {name}"
        item = getattr(onnxlut, name)
        if inspect.isclass(item) and issubclass(item, Exception):
            yield from (f"error {name} is a {base.__name__}" for base in item.__mro__[1:-2])
            yield f"error {name} exits {item.exit_status}"
        elif callable(item):
            yield from _signature(name, item)
    yield from _signature("testing.assert_parity", onnxlut.testing.assert_parity)


def _signature(name, function):
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        if p.kind is p.POSITIONAL_OR_KEYWORD:
            yield f"call {name}: {p.name} at {position}"
        else:
            yield f"call {name}: {'**' if p.kind is p.VAR_KEYWORD else ''}{p.name}"
        if p.default is p.empty:
            yield from [] if p.kind is p.VAR_KEYWORD else [f"needs {name}: {p.name}"]
        else:
            literal = isinstance(p.default, str | int | float | tuple | None)
            yield f"call {name}: {p.name} = {repr(p.default) if literal else '...'}"


def _attributes(item):
    """Of a result, and of all that it holds. A softmax method's arithmetic is not public."""
    if isinstance(item, list | dict):
        for inner in item.values() if isinstance(item, dict) else item:
            yield from _attributes(inner)
    elif hasattr(item, "exp_table"):
        settings = ("name", "bits", "sum_entries", "overflow", "table_bytes")
        yield from (f"attribute Method.{name}" for name in settings if hasattr(item, name))
    elif dataclasses.is_dataclass(item):
        kind = type(item).__name__
        yield from _signature(kind, type(item))
        for name in (name for name in dir(item) if not name.startswith("_")):
            yield f"attribute {kind}.{name}"
            value = getattr(item, name)
            yield from _signature(f"{kind}.{name}", value) if inspect.ismethod(value) else _attributes(value)


def _commands():
    for name, command in {"onnxlut": main, **main.commands}.items():
        arguments = [p for p in command.params if isinstance(p, click.Argument)]
        for p in command.params:
            flags = [f"argument {arguments.index(p)}"] if p in arguments else [*p.opts, *p.secondary_opts]
            for flag in flags:
                yield f"command {name} {flag}"
            start = f"command {name} {flags[-1] if p in arguments else p.opts[-1]}"
            if p.required:
                yield f"needs {start}"
            if p not in arguments:
                yield f"{start} {'is a switch' if p.is_flag else 'takes a value'}"
                yield from [f"{start} repeats"] if p.multiple else []
                yield from [f"{start} = {p.default}"] if isinstance(p.default, str | int) else []
            yield from (f"{start} may be {choice}" for choice in getattr(p.type, "choices", ()))


def _fields(path, value):
    if value is not None and not path.endswith(" "):
        yield f"{path} is {_JSON_TYPES[type(value)]}"
    if isinstance(value, list):
        for item in value:
            yield from _fields(f"{path}[]", item)
    for key, item in value.items() if isinstance(value, dict) else ():
        inner = f"{path}{'' if path.endswith(' ') else '.'}{'*' if path.endswith(_MAPS) else key}"
        yield from [inner] if item is None else _fields(inner, item)


def _results(folder):
    rng, model = np.random.default_rng(0), onnx.parser.parse_model(MODEL)
    model.graph.initializer.append(onnx.numpy_helper.from_array(rng.standard_normal((32, 32), "f") / 32, "w"))
    (folder / "in").mkdir()
    onnx.save(model, source := folder / "in" / "m.onnx")
    (plan := folder / "plan.json").write_text(json.dumps(PLAN))
    feeds = [{"x": rng.standard_normal((16, 32), "f"), "keep": np.tri(16, dtype=bool)} for _ in range(2)]

    result = onnxlut.rewrite(source, folder / "m.onnx", plan=plan)
    tuned = onnxlut.tune(source, feeds, folder / "tuned.onnx", min_sqnr=90, exclude=["attention"], threads=1)
    reports = {
        "rewrite report": [result.report, onnxlut.rewrite(folder / "in").report],
        "inspection": [onnxlut.inspect(path) for path in (source, result.path, folder / "in")],
        "verify result": [onnxlut.verify(source, result.path, feeds, min_sqnr=99, threads=1)],
    }
    documents = [(name, report.to_dict()) for name, some in reports.items() for report in some]
    documents += [("plan", result.report.plan.to_dict())]
    documents += [("record", json.loads(result.model.metadata_props[0].value))]
    commands = [("mobile report", ["mobile", result.path, "-o", folder, "--report"])]
    for method in ("exp2", "rexp", "lut2d"):
        commands += [(f"{method} tables", ["tables", "--method", method, "-o"])]
        commands += [(f"{method} vectors", ["tables", "--method", method, "--rows", 1, "--vectors"])]
    for name, words in commands:
        assert CliRunner().invoke(main, map(str, [*words, folder / "out.json"])).exit_code == 0
        documents.append((name, json.loads((folder / "out.json").read_text())))
    return [result, tuned, *reports.values()], json.loads(json.dumps(documents))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print(*sorted(describe(Path(name))), sep="\n")
