"""The Python interface as docs/python.md gives it."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import onnxlut
from onnxlut.errors import cause_of
from onnxlut.runtime.sessions import describe
from tests.support import BACKENDS, language_model, normal, parse, rewritten, run, token_feed

X = normal(3, 9)


@pytest.fixture(scope="module")
def with_our_op():
    return rewritten(parse("g (float[n, m] x) => (float[n, m] y) { y = Softmax(x) }"), backend="op").model


def assert_softmax(session):
    assert np.array_equal(session.run(None, {"x": X})[0], onnxlut.softmax(X))


def test_a_session_takes_its_model_in_any_form_under_either_name(with_our_op, tmp_path):
    (path := tmp_path / "m.onnx").write_bytes(with_our_op.SerializeToString())
    for source in (with_our_op, path, str(path), path.read_bytes()):
        for session in (onnxlut.session(source), onnxlut.session(path=source), onnxlut.session(model=source)):
            assert_softmax(session)
    for arguments in ({}, {"path": path, "model": path}):
        with pytest.raises(TypeError, match="one model"):
            onnxlut.session(**arguments)


@pytest.mark.parametrize("registered", [False, True])
def test_options_serve_many_sessions_and_threads(with_our_op, registered):
    options = onnxruntime.SessionOptions()
    if registered:
        options.register_custom_ops_library(onnxlut.library_path())
    with ThreadPoolExecutor(4) as pool:
        sessions = list(pool.map(lambda _: onnxlut.session(with_our_op, 1, options=options), range(8)))
    for session in (*sessions, onnxruntime.InferenceSession(with_our_op.SerializeToString(), options)):
        assert_softmax(session)


def test_mobile_takes_a_model_in_memory_and_feeds_as_arrays(tmp_path):
    model, steps = onnxlut.rewrite(language_model(), backend="op").model, []
    before = model.SerializeToString()
    result = onnxlut.mobile(model, str(tmp_path), inputs=token_feed(), progress=steps.append)
    assert isinstance(result, onnxlut.MobileResult)
    (packaged,) = result.models
    assert (Path(packaged.output).name, packaged.difference, len(steps)) == ("model.ort", 0, 3)
    assert "LutSoftmax" in Path(result.config).read_text()
    assert run(packaged.output, token_feed())[0].shape == (2, 48, 96)
    assert model.SerializeToString() == before


def test_mobile_gives_feeds_that_come_only_once_to_every_model(with_our_op, tmp_path):
    (tmp_path / "in").mkdir()
    for name in "ab":
        (tmp_path / "in" / f"{name}.onnx").write_bytes(with_our_op.SerializeToString())
    result = onnxlut.mobile(tmp_path / "in", tmp_path / "out", inputs=iter([{"x": X}]))
    assert [packaged.difference for packaged in result.models] == [0, 0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"style": "Fixed"}, "one of"),
        ({"check": False, "inputs": {"x": X}}, "no-check"),
        ({"tokenizer": "t"}, "text"),
    ],
)
def test_mobile_refuses_options_that_do_not_fit(with_our_op, options, words, tmp_path):
    with pytest.raises(onnxlut.InputError, match=words):
        onnxlut.mobile(with_our_op, tmp_path, **options)


def test_threads_get_the_results_that_one_thread_gets(tmp_path):
    model = language_model(layers=1)

    def work(job):
        number, backend = job
        result = onnxlut.rewrite(model, tmp_path / f"{number}.onnx", backend=backend, external_data=True)
        parity = onnxlut.verify(model, result.path, token_feed(), threads=1)
        return run(result.path, token_feed())[0].tobytes(), parity.outputs, onnxlut.inspect(result.path).sites

    alone = list(map(work, enumerate(BACKENDS)))
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(work, enumerate(BACKENDS * 2))) == alone * 2


def test_an_error_with_no_words_still_has_a_cause():
    wrapped = RuntimeError()
    wrapped.__cause__ = OSError(28, "No space left on device")
    assert cause_of(wrapped) == "No space left on device"
    assert cause_of(MemoryError()) == "out of memory"
    assert describe(AssertionError(" ")) == "AssertionError, with no message"
    assert "FAIL" in describe(Exception("[ONNXRuntimeError] : 1 : FAIL : "))
