import json
import logging
import subprocess
import sys

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut import packaging
from onnxlut.packaging.check import difference
from tests.support import BACKENDS, assert_refused, cli, language_model, normal, parse, run, token_feed

BRANCHING = """
g (bool c, float[2, n] x) => (float[2, n] y) {
    y = If(c) <then_branch = a () => (float[2, n] p) { p = Softmax(x) },
               else_branch = b () => (float[2, n] q) { q = Tanh(x) }>
}"""


def write(path, model=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    return onnxlut.rewrite(model or language_model(), path, **options).path


def snapshot(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_bytes() for p in folder.rglob("*")}


def config_ops(folder):
    lines = (folder / "required_operators.config").read_text().splitlines()
    entries = [line.split(";") for line in lines if not line.startswith("#")]
    return {(domain, op) for domain, _, ops in entries for op in ops.split(",")}


@pytest.mark.parametrize("style", ["fixed", "runtime"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_each_back_end_gives_an_ort_file_that_stands_alone(tmp_path, backend, style):
    source = write(tmp_path / "in" / "lm.lut.onnx", backend=backend, external_data=True)
    before, out = snapshot(source.parent), tmp_path / "out"
    result = cli("mobile", source, "-o", out, "--style", style)
    assert result.exit_code == 0, result.output
    assert "gives the same outputs" in result.stdout
    assert snapshot(source.parent) == before
    assert snapshot(out).keys() == {"lm.lut.ort", "required_operators.config"}

    expected = run(source, token_feed())[0]
    source.with_name("lm.lut.onnx.data").unlink()
    assert (out / "lm.lut.ort").read_bytes()[4:8] == b"ORTM"
    np.testing.assert_allclose(
        run(out / "lm.lut.ort", token_feed())[0], expected, atol=0.2 * (style != "fixed")
    )
    ours = {"graph": "GatherElements", "op": "LutSoftmax", "fused": "LutAttention"}[backend]
    assert ("ai.onnx" if backend == "graph" else "ai.onnxlut", ours) in config_ops(out)
    assert ("ai.onnx", "Softmax") not in config_ops(out)
    assert str(tmp_path) not in (out / "required_operators.config").read_text()
    assert ("must register" in result.stdout) == (backend != "graph")


def test_a_folder_shares_one_config_and_keeps_its_other_files(tmp_path):
    write(tmp_path / "in" / "lm.optimized.onnx", backend="fused", external_data=True)
    write(tmp_path / "in" / "sub" / "branch.onnx", parse(BRANCHING), backend="op")
    (tmp_path / "in" / "tokenizer.json").write_text("{}")
    assert cli("mobile", tmp_path / "in", "-o", tmp_path / "out").exit_code == 0
    names = {"lm.optimized.ort", "sub", "sub/branch.ort", "tokenizer.json", "required_operators.config"}
    assert snapshot(tmp_path / "out").keys() == names
    assert {"LutAttention", "LutSoftmax", "If", "Tanh"} <= {op for _, op in config_ops(tmp_path / "out")}
    x = normal(2, 9)
    (y,) = run(tmp_path / "out" / "sub" / "branch.ort", {"c": np.array(True), "x": x})
    assert np.array_equal(y, onnxlut.softmax(x))


def test_a_linked_model_keeps_the_name_it_was_given(tmp_path):
    (tmp_path / "lm.onnx").symlink_to(write(tmp_path / "blobs" / "0af3"))
    assert cli("mobile", tmp_path / "lm.onnx", "-o", tmp_path).exit_code == 0
    assert (tmp_path / "lm.ort").is_file()


def test_the_warning_and_the_report_say_what_left_the_accelerator(tmp_path):
    result = cli("mobile", write(tmp_path / "lm.onnx"), "-o", tmp_path, "--report", tmp_path / "report.json")
    assert "moves 2 softmaxes and 7 quantized matrix products off NNAPI, CoreML" in result.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    (model,) = report["models"]
    assert (report["format_version"], model["rewritten"], model["difference"]) == (1, True, 0)
    for accelerator in model["accelerators"]:
        assert accelerator["after"]["partitions"] > accelerator["before"]["partitions"]
        assert accelerator["name"] in result.stdout


def test_a_model_that_is_not_rewritten_is_packaged_as_it_is(tmp_path):
    onnx.save(language_model(), tmp_path / "lm.onnx")
    result = cli("mobile", tmp_path / "lm.onnx", "-o", tmp_path)
    assert result.exit_code == 0
    assert "is not rewritten" in result.stderr
    assert "moves" not in result.stderr
    assert ("ai.onnx", "Softmax") in config_ops(tmp_path)


@pytest.mark.parametrize("wrong", ["another model", "damaged"])
def test_a_bad_conversion_exits_1_and_leaves_the_old_output(tmp_path, monkeypatch, wrong):
    source, out = write(tmp_path / "lm.onnx"), tmp_path / "out"
    assert cli("mobile", write(tmp_path / "other" / "lm.onnx", method="rexp"), "-o", out).exit_code == 0
    before, convert = snapshot(out), packaging.convert

    def convert_wrongly(*arguments):
        path, lines = convert(*arguments)
        path.write_bytes(before["lm.ort"][: 100 if wrong == "damaged" else None])
        return path, lines

    monkeypatch.setattr(packaging, "convert", convert_wrongly)
    result = cli("mobile", source, "-o", out)
    assert result.exit_code == 1
    assert ("does not load" if wrong == "damaged" else "gives another 'logits'") in result.stderr
    assert snapshot(out) == before


def test_a_model_that_seeded_inputs_do_not_suit(tmp_path):
    text = "g (float[n] x) => (float[3, 7] y) { z = Reshape(x, shape)  y = Softmax(z) }"
    source = write(tmp_path / "m.onnx", parse(text, weights={"shape": np.array([3, 7])}))
    assert_refused(cli("mobile", source, "-o", tmp_path / "out"), "--inputs", "--shape", "--no-check")
    assert not (tmp_path / "out").exists()
    np.savez(tmp_path / "feed.npz", x=normal(21))
    for options in ("--shape", "x=21"), ("--inputs", tmp_path / "feed.npz"):
        assert "gives the same outputs" in cli("mobile", source, "-o", tmp_path / "out", *options).stdout
    assert "not checked" in cli("mobile", source, "-o", tmp_path / "out", "--no-check").stdout


def test_refusals_write_nothing(tmp_path):
    good = write(tmp_path / "in" / "a.onnx")
    onnx.save(
        parse("g (float[2] x) => (float[2] y) { y = x.Odd(x) }", domains=["x"]), good.with_name("b.onnx")
    )
    before, out = snapshot(tmp_path), tmp_path / "out"
    assert_refused(cli("mobile", good.parent, "-o", out), "cannot convert", "b.onnx", "Odd")
    assert_refused(cli("mobile", good.parent, "-o", good.parent / "out"), "inside it")
    assert_refused(cli("mobile", good, "-o", good), "is a file")
    assert_refused(cli("mobile", tmp_path / "absent.onnx", "-o", out), "does not exist")
    assert_refused(cli("mobile", good, "-o", out, "--report", good), "same file")
    assert_refused(cli("mobile", good, "-o", out, "--shape", "nothing=3"), "nothing")
    assert snapshot(tmp_path) == before


def test_the_converter_stays_quiet_and_leaves_logging_alone(tmp_path):
    source = write(tmp_path / "lm.onnx", only="attention")
    script = "import logging, sys; from onnxlut.cli import main; main(sys.argv[1:], standalone_mode=False)\n"
    script += f"assert not logging.root.handlers and logging.root.manager.disable == {logging.NOTSET}"
    command = [sys.executable, "-c", script, "mobile", source, "-o", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert result.stdout.startswith("Wrote ")
    steps = [line.split()[0] for line in result.stderr.splitlines()]
    assert steps == ["Reading", "Converting:", "Running", "Warning:"]


def test_differences():
    x = np.array([1, -4, np.nan, -np.inf], np.float32)
    assert difference(x, x) == difference([{"a": 0.5}], [{"a": 0.5}]) == difference(x[:0], x[:0]) == 0
    assert difference(x, x + np.float32([1, 0, 0, 0])) == 0.25
    assert difference(np.zeros(2), np.ones(2)) == 1
    for other in x[:3], x.astype(np.float64), np.nan_to_num(x), x * np.float32([np.nan, 1, 1, 1]):
        assert difference(x, other) == np.inf
    assert difference(np.array([10**9]), np.array([10**9 + 1])) == difference([x], [x, x]) == np.inf
