"""`rewrite` and `inspect` from the command line, and the formats that they store."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.runtime import sessions
from tests.support import assert_refused, cli, language_model, parse, run, token_feed


@pytest.fixture
def model(tmp_path):
    """Two attention sites, and a softmax over the vocabulary."""
    proto = language_model()
    proto.graph.node.add(op_type="Softmax", name="final", input=["logits"], output=["odds"])
    proto.graph.output.append(onnx.helper.make_tensor_value_info("odds", 1, ["b", "n", 96]))
    onnx.save(proto, tmp_path / "bert.onnx")
    return tmp_path / "bert.onnx"


def test_summary_and_report(model, tmp_path):
    result = cli("rewrite", model, "--method", "rexp", "--bits", "8", "--report", tmp_path / "r.json")
    assert result.exit_code == 0
    for words in ("bert.lut.onnx, which loads", "Softmax  3 replaced, 0 left", "24 bytes", "9 quantized"):
        assert words in result.stdout
    assert "Quantizing" in result.stderr
    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["format_version"], report["sites_replaced"], report["table_bytes"]) == (1, 3, 24)
    sizes = [path.stat().st_size for path in (model, tmp_path / "bert.lut.onnx")]
    assert [report["bytes_before"], report["bytes_after"]] == sizes


@pytest.mark.parametrize(
    ("flags", "left"),
    [
        (["--only", "attention"], ["final"]),
        (["--include", "*1", "--include", "odds"], ["attention0"]),
        (["--include", "att*", "--exclude", "attention[0]"], ["attention0", "final"]),
    ],
)
def test_choosing_sites(flags, left, model, tmp_path):
    result = cli("rewrite", model, "--strict", *flags)
    assert result.exit_code == 1
    assert f"Left: {left[0]} (Softmax), because" in result.stdout
    assert [
        n.name for n in onnx.load(tmp_path / "bert.lut.onnx").graph.node if n.op_type == "Softmax"
    ] == left
    predicted = json.loads(cli("inspect", model, "--json", *flags).stdout)["sites"]
    assert [site["name"] for site in predicted if site["action"] == "left"] == left


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--include", "atention*"], "'atention*' matches no softmax"),
        (["--exclude", "x"], "'x' matches no softmax"),
        (["--op-types", "MatMul,Relu"], "not 'Relu'"),
        (["--backend", "op", "--carry", "float"], "is for --backend graph"),
        (["--plan", "p.json", "--bits", "8"], "--bits cannot be given"),
    ],
)
def test_bad_options(flags, words, model):
    assert_refused(cli("rewrite", model, *flags), words)
    assert list(model.parent.iterdir()) == [model]


def test_a_model_with_no_softmax(tmp_path):
    onnx.save(parse("g (float[n] x) => (float[n] y) { y = Neg(x) }"), tmp_path / "m.onnx")
    result = cli("rewrite", tmp_path / "m.onnx", "--strict")
    assert result.exit_code == 0
    assert "has no softmax" in result.stdout


@pytest.mark.parametrize(
    ("width", "options", "words"),
    [
        (50_000, {}, "use exp2 with --bits 16"),
        (8, {"carry": "float"}, "rows of up to 8,224"),
        (8, {"method": "rexp", "bits": 4, "sum_entries": 256}, "ends in zeros"),
        (8, {"overflow": "paper"}, "does nothing for exp2"),
    ],
)
def test_cautions(width, options, words):
    model = parse(f"g (float[n, {width}] x) => (float[n, {width}] y) {{ y = Softmax(x) }}")
    (notice,) = onnxlut.rewrite(model, **options).report.notices
    assert words in notice
    assert onnxlut.rewrite(model, bits=16).report.notices == []


def test_without_the_library(model, monkeypatch):
    monkeypatch.setattr(sessions, "_LIBRARY_PATTERNS", ())
    assert_refused(cli("rewrite", model, "--backend", "op"), "no C compiler", "--backend graph")
    assert cli("rewrite", model).exit_code == 0


def test_graph_and_op_give_a_whole_model_the_same_bits(model):
    for options in ({}, {"method": "rexp", "overflow": "paper"}, {"method": "lut2d", "overflow": "paper"}):
        graph, op = (onnxlut.rewrite(onnx.load(model), backend=b, **options).model for b in ("graph", "op"))
        assert np.array_equal(run(graph, token_feed())[0], run(op, token_feed())[0])


def test_inspect_before_and_after(model):
    before = json.loads(cli("inspect", model, "--json").stdout)
    assert before["sites"][0] == {
        **{"name": "attention0", "scope": "main", "form": "Softmax", "axis": -1, "flatten": False},
        **{"type": "float32", "shape": ["b", 2, "n", "n"], "attention": True, "mask": "additive"},
        **{"action": "graph", "method": "exp2 at 8 bits", "reason": None, "advice": None},
    }
    assert (before["sites"][2]["attention"], before["settings"]) == (False, None)
    assert before["dividing_ops"] == {"LayerNormalization": 3}

    path = onnxlut.rewrite(model, method="lut2d", bits=4, backend="op").path
    after = onnxlut.inspect(path)
    assert (after.quantized, after.dividing_ops) == (True, before["dividing_ops"])
    plain = onnxlut.inspect(onnxlut.rewrite(model, model.with_name("plain.onnx"), scale_rows=False).path)
    assert (plain.quantized, plain.dividing_ops["DynamicQuantizeLinear"]) == (True, 3)
    assert "lut2d at 4 bits; op back end" in cli("inspect", path).stdout


def test_names_from_a_model_stay_text(tmp_path):
    proto = parse("g (float[n] x) => (float[n] y) { y = LogSoftmax(x) }")
    proto.graph.node[0].name = "[/bold]\x1b[2J\u202e:smile:\n"
    onnx.save(proto, tmp_path / "m.onnx")
    for command in ("inspect", "rewrite"):
        assert r"[/bold]\x1b[2J\u202e:smile:\n" in cli(command, tmp_path / "m.onnx").stdout


PLAN = (Path(__file__).parents[1] / "stored" / "format1.plan.json").read_text()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_replaying_a_plan(encoding, model, tmp_path):
    (tmp_path / "plan.json").write_text(PLAN, encoding)
    result = onnxlut.rewrite(model, plan=tmp_path / "plan.json")
    assert [site.action for site in result.report.sites] == ["graph", "op", "left"]
    assert (result.report.weights_quantized, result.report.table_bytes) == (6, 264 + 96)
    assert onnxlut.inspect(result.path).settings == onnxlut.Plan.load(tmp_path / "plan.json")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{", "not valid JSON"),
        ("[" * 100_000, "nests too deeply"),
        ("[]", "needs a format_version"),
        ('{"format_version": 2}', "upgrade"),
        ('{"format_version": 1, "bist": 8}', "unknown field, 'bist'"),
        ('{"format_version": 1, "bits": "8"}', "bits must be one of"),
        ('{"format_version": 1, "include": [1]}', "list of strings"),
        ('{"format_version": 1, "sites": {"other": {}}}', "'other' matches no softmax"),
    ],
    ids=range(8),
)
def test_bad_plans(text, words, model, tmp_path):
    (tmp_path / "plan.json").write_text(text)
    assert_refused(cli("rewrite", model, "--plan", tmp_path / "plan.json"), words)


def python(code, **environment):
    clean = {key: value for key, value in os.environ.items() if key != "ORT_DISABLE_TELEMETRY"}
    return subprocess.check_output([sys.executable, "-c", code], env=clean | environment, text=True)


def test_help_imports_nothing_heavy():
    code = """
import sys
from onnxlut.cli import main
for command in ([], *([name] for name in main.commands)):
    main([*command, "--help"], standalone_mode=False)
print("loaded:", sorted({"onnxruntime", "onnx", "numpy"} & sys.modules.keys()))"""
    assert python(code).endswith("loaded: []\n")


def test_telemetry_is_off_unless_the_user_chose():
    code = "import os, onnxlut; print(os.environ['ORT_DISABLE_TELEMETRY'])"
    assert python(code) == "1\n"
    assert python(code, ORT_DISABLE_TELEMETRY="true") == "true\n"


@pytest.mark.parametrize("backend", ["graph", "op", "fused"])
def test_the_summary_says_when_the_library_is_needed(pair, backend):
    output = cli("rewrite", pair[0], "--backend", backend).output
    assert ("onnxlut.library_path()" in output) == (backend != "graph")
