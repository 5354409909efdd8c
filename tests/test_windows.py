"""What Windows does differently, as far as Linux can stand in for it."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import click.core
import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.cli import main
from onnxlut.model.files import staging
from tests.model.test_external import write
from tests.model.test_files import save_external, snapshot
from tests.support import assert_refused, cli, language_model, normal, parse, run, token_feed

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins read /proc")


def in_use(path):
    """Whether this process has the file open or mapped."""
    path = os.path.realpath(path)
    mapped = any(line.endswith(f" {path}") for line in Path("/proc/self/maps").read_text().splitlines())
    return mapped or any(os.path.realpath(link) == path for link in Path("/proc/self/fd").iterdir())


@pytest.fixture
def strict_files(monkeypatch, tmp_path):
    """No file that is in use can be moved, replaced or deleted, nor one that is read-only deleted."""

    def guarded(real, deletes):
        def call(*paths, **options):
            folder = f"/proc/self/fd/{options['dir_fd']}" if options.get("dir_fd") else ""
            for path in (Path(folder, name) for name in paths):
                if path.is_file() and (in_use(path) or (deletes and not path.stat().st_mode & 0o200)):
                    raise PermissionError(13, "Access is denied")
            return real(*paths, **options)

        return call

    for name in ("replace", "rename", "unlink", "remove"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name), name in ("unlink", "remove")))
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    yield
    assert snapshot(temporary) == {}
    assert not list(tmp_path.rglob(".onnxlut-*"))


def mapping_model():
    """A session keeps a table like this mapped for as long as it lives."""
    text = "g (int64[n] i) => (float[n, 64] y) { e = Gather(table, i)  h = MatMul(e, w)  y = Softmax(h) }"
    return parse(text, weights={"table": normal(512, 64), "w": normal(64, 64, scale=0.2)})


FEEDS = [{"i": np.arange(seed, 500, 7)} for seed in range(4)]


def test_every_function_lets_go_of_its_files_in_time(strict_files, tmp_path):
    for _ in range(2):
        path = onnxlut.rewrite(mapping_model(), tmp_path / "m.onnx", external_data=True).path
    assert onnxlut.verify(mapping_model(), onnx.load(path), FEEDS).passed
    assert onnxlut.tune(mapping_model(), FEEDS, tmp_path / "m.onnx", min_sqnr=36).weights
    assert onnxlut.mobile(path, tmp_path).models[0].difference == 0


def test_an_output_that_a_session_holds_is_named_and_left_whole(strict_files, tmp_path):
    path = onnxlut.rewrite(mapping_model(), tmp_path / "m.onnx", external_data=True, method="rexp").path
    before, session = snapshot(tmp_path), onnxlut.session(path)
    assert in_use(f"{path}.data")
    with pytest.raises(onnxlut.OutputError, match=r"m\.onnx\.data: Access is denied\. If a program"):
        onnxlut.rewrite(mapping_model(), path, external_data=True)
    assert snapshot(tmp_path) == before
    del session
    onnxlut.rewrite(mapping_model(), path, external_data=True)


def test_a_file_that_is_held_for_a_moment_is_waited_for(strict_files, tmp_path, monkeypatch):
    (path := tmp_path / "plan.json").write_text("old")
    with path.open() as scanner:
        monkeypatch.setattr(staging, "time", SimpleNamespace(sleep=lambda seconds: scanner.close()))
        onnxlut.Plan().save(path)
    assert onnxlut.Plan.load(path) == onnxlut.Plan()


def test_a_read_only_output_leaves_nothing_behind(strict_files, tmp_path):
    source = save_external(tmp_path / "m.onnx")
    onnxlut.rewrite(source, quantize=False).path.chmod(0o444)
    assert onnxlut.rewrite(source).report.weights_quantized


def test_outputs_are_made_in_a_folder_with_the_usual_permissions(tmp_path):
    """There a file takes its permissions from its first folder, and keeps them when it moves."""
    (tmp_path / "usual").mkdir()
    with staging.staged(tmp_path) as folder:
        assert folder.parent.stat().st_mode == folder.stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_a_drive_that_does_not_exist(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "exists", lambda path: False)
    with pytest.raises(onnxlut.OutputError, match="choose another output"):
        onnxlut.Plan().save(tmp_path / "absent" / "plan.json")


def test_a_drive_that_does_not_number_its_files(tmp_path, monkeypatch):
    source = save_external(tmp_path / "m.onnx")
    onnxlut.rewrite(source, quantize=False)
    real = Path.stat
    monkeypatch.setattr(Path, "stat", lambda p, **o: os.stat_result([(s := real(p, **o))[0], 0, *s[2:]]))
    assert onnxlut.rewrite(source, quantize=False).report.checked
    assert_refused(cli("rewrite", source, "-o", source), "same file")


def test_outputs_that_differ_only_in_case(pair, tmp_path, monkeypatch):
    monkeypatch.setattr(os.path, "normcase", str.lower)
    assert_refused(
        cli("verify", *pair, "--json", tmp_path / "out", "--junit", tmp_path / "OUT"), "two outputs"
    )


def test_a_junction_is_passed_over_as_a_link_is(tmp_path, monkeypatch):
    save_external(tmp_path / "in" / "m.onnx")
    (tmp_path / "in" / "junction").symlink_to(save_external(tmp_path / "elsewhere" / "m.onnx").parent)
    monkeypatch.setattr(os.path, "islink", lambda path: False)
    assert len(onnxlut.inspect(tmp_path / "in").files) == 1


def test_backslashes_in_the_path_of_external_data(tmp_path):
    (folder := tmp_path / "in").joinpath("data").mkdir(parents=True)
    model = language_model()
    write(model, folder, model.graph.initializer, location="data\\weights.bin")
    (folder / "weights.bin").rename(folder / "data" / "weights.bin")
    result = onnxlut.rewrite(folder)
    assert snapshot(result.path).keys() == {"m.onnx", "m.onnx.data"}
    expected = run(onnxlut.rewrite(language_model()).model, token_feed())[0]
    assert np.array_equal(run(result.path / "m.onnx", token_feed())[0], expected)


@pytest.mark.parametrize(
    "location", ["..\\weights.bin", "\\weights.bin", "C:weights.bin", "\\\\pc\\share\\w"]
)
def test_backslashes_do_not_lead_out_of_the_folder(location, tmp_path):
    model = language_model()
    path = write(model, tmp_path, model.graph.initializer, location=location)
    assert_refused(cli("rewrite", path), "leaves the model's folder")


def test_a_pattern_for_nodes_is_not_expanded_to_files(pair, monkeypatch, capsys):
    monkeypatch.chdir(pair[0].parent)
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(sys, "argv", ["onnxlut", "rewrite", "lm.onnx", "--exclude", "*"])
    main(standalone_mode=False)
    assert "2 left" in capsys.readouterr().out


SCRIPT = """
import sys, warnings
from onnxlut.cli import main
warnings.filterwarnings("error", category=EncodingWarning, module="onnxlut")
model, out = "\\u6a21\\u578b.onnx", "\\u6a21\\u578b.lut.onnx"
commands = [
    ["rewrite", model, "--report", "r.json"], ["inspect", model], ["inspect", model, "--json"],
    ["verify", model, out, "--html", "r.html", "--junit", "r.xml"], ["mobile", out, "-o", "."], ["tables"],
    *([name, "--help"] for name in main.commands),
]
assert [main(command, standalone_mode=False) or 0 for command in commands] == [0] * len(commands)
sys.exit(main(["rewrite", "no " + model], standalone_mode=False))
"""


def test_a_console_in_a_code_page(tmp_path):
    model = parse("g (float[n, 16] x) => (float[n, 16] y) { y = Softmax(x) }")
    model.graph.node[0].name = "\u6ce8\u610f"
    onnx.save(model, tmp_path / "\u6a21\u578b.onnx")
    command = [sys.executable, "-X", "warn_default_encoding", "-c", SCRIPT]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, encoding="cp1252")
    assert done.returncode == 2, done.stderr
    assert r"\u6ce8\u610f" in done.stdout
    assert done.stderr.endswith("Error: no \\u6a21\\u578b.onnx does not exist\n")
    assert "\u6ce8\u610f" in (tmp_path / "r.html").read_text(encoding="utf-8")
