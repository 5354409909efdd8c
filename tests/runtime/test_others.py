"""What needs no other runtime installed. `python -m tools.conformance` runs the real ones."""

import sys

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.runtime.others import OtherRunner
from tests.support import assert_refused, cli, language_model
from tools.conformance import cases
from tools.conformance.verdicts import CLOSE, DIFFERS, FAILS, SAME, is_acceptable, judge

# Like the real one, it takes its telemetry package if it can, and fails with a position in its source.
OPENVINO = """
try:
    import openvino_telemetry
except ImportError:
    pass

class Core:
    compile_model = None

    def read_model(self, path):
        raise RuntimeError("Exception from src/core.cpp:84:\\nNo conversion rule\\n  was found.")
"""


@pytest.fixture
def folder(tmp_path):
    onnx.save(language_model(), tmp_path / "original.onnx")
    onnxlut.rewrite(language_model(), tmp_path / "graph.onnx")
    return tmp_path


@pytest.mark.parametrize("runtime", ["openvino", "tract", "qnn", "iree"])
def test_a_missing_runtime_names_its_extra(folder, monkeypatch, runtime):
    monkeypatch.setitem(sys.modules, runtime.replace("qnn", "onnxruntime_qnn"), None)
    result = cli("verify", folder / "original.onnx", folder / "graph.onnx", "--runtime", runtime)
    assert_refused(result, f'pip install ".[{runtime}]"')


@pytest.mark.parametrize("runtime", ["openvino", "tract", "float16", "qnn", "iree"])
def test_custom_ops_point_to_the_graph_back_end(folder, runtime):
    onnxlut.rewrite(language_model(), folder / "op.onnx", backend="op")
    result = cli("verify", folder / "original.onnx", folder / "op.onnx", "--runtime", runtime)
    assert_refused(result, "ai.onnxlut", "--backend graph")


def test_telemetry_stays_unloaded_and_a_refusal_gives_the_way_round(folder, monkeypatch):
    (folder / "openvino.py").write_text(OPENVINO)
    (folder / "openvino_telemetry.py").write_text("raise SystemExit('telemetry was imported')")
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setitem(sys.modules, "openvino", None)  # So that it is put back as it was.
    del sys.modules["openvino"]
    with pytest.raises(onnxlut.InputError, match=r"onnx: No conversion rule was found\. .* --no-quantize"):
        OtherRunner(folder / "graph.onnx", "openvino")
    assert "openvino_telemetry" not in sys.modules


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("import os; print('noise', flush=True); os._exit(7)", "crashed with exit status 7: noise"),
        ("print('noise'); raise OSError('no such library')", "no such library"),
    ],
    ids=["a crash", "an error"],
)
def test_a_compiler_that_fails_gives_one_clear_error(folder, monkeypatch, capfd, source, words):
    (folder / "onnxruntime_qnn.py").write_text(source)
    monkeypatch.syspath_prepend(folder)
    result = cli("verify", folder / "original.onnx", folder / "graph.onnx", "--runtime", "qnn")
    assert_refused(result, "QNN cannot run", words)
    assert capfd.readouterr() == ("", "")


def test_the_conformance_run_fails_on_one_wrong_bit():
    y = np.linspace(0, 1, 12, dtype=np.float32)
    outputs = {SAME: y.copy(), DIFFERS: np.nextafter(y, 2), FAILS: y.reshape(3, 4)}
    for kind, found in outputs.items():
        verdict = judge(y, found)
        assert (verdict.kind, is_acceptable(cases.NARROW, "tract", verdict)) == (kind, kind == SAME)
    assert [judge(y * 1.01, y * scale, y).kind for scale in (0.99, 1.02)] == [CLOSE, DIFFERS]
    assert not is_acceptable(cases.MINILM, "web", judge(y, "it crashed", y))
    assert not is_acceptable(cases.NOT_FINITE, "mnn", judge(y, y * np.nan))


def test_only_float16_runtimes_may_lose_more_than_3_db():
    y = np.linspace(0, 1, 12, dtype=np.float32)
    trials = ("qnn", 1.02), ("qnn", 1.03), ("iree", 1.02)  # 34 dB and 30 dB, where ONNX Runtime has 60.
    assert [judge(y * 1.001, y * scale, y, name).kind for name, scale in trials] == [CLOSE, DIFFERS, DIFFERS]
