"""The library takes nothing in a model on trust."""

import gc
import platform
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnxruntime as ort
import pytest

import onnxlut
from onnxlut.choices import BITS, METHODS
from onnxlut.runtime.sessions import load_failure
from tests.custom_ops import cases
from tests.custom_ops.nodes import Setting, assert_same_bits, forged

X = np.random.default_rng(0).normal(size=(300, 300)).astype(np.float32)


@pytest.mark.parametrize(("words", "forgeries"), cases.REFUSALS.items(), ids=list(cases.REFUSALS))
def test_bad_attributes_are_refused_when_the_session_loads(words, forgeries):
    for changes in forgeries:
        assert re.search(
            f"ai.onnxlut::LutSoftmax: .*{re.escape(words)}", load_failure(forged(**changes)) or ""
        )


@pytest.mark.parametrize(("axis", "shape"), [(2, (3, 4)), (-3, (3, 4)), (-1, ()), (-(2**63), (3,))])
def test_an_axis_outside_the_input_fails_the_run(load, axis, shape):
    with pytest.raises(Exception, match=f"axis {axis} is outside an input of rank {len(shape)}"):
        load(forged(axis=axis))(np.zeros(shape, np.float32))


@pytest.mark.parametrize("bits", BITS)
@pytest.mark.parametrize("method", METHODS)
def test_kernels_agree_on_any_tables_that_pass(load, method, bits):
    inputs = list(cases.odd_table_inputs())
    for seed in range(16):
        run = load(cases.odd_tables(method, bits, seed))
        for outputs in map(run, inputs):
            assert np.isfinite(outputs["scalar"]).all()
            for kernel, y in outputs.items():
                assert_same_bits(y, outputs["scalar"], f"{kernel}, seed {seed}")


def test_the_tables_come_from_the_model(load):
    doubled = load(forged("rexp", exp_table=[2, 0], sum_table=[6, 0]))(np.float32([[0, -9]]))
    assert doubled["scalar"].tolist() == [[np.float32(12) * np.float32(1 / 255**2), 0]]


def test_a_kernel_that_the_cpu_lacks_is_an_error(monkeypatch):
    foreign = "avx2" if platform.machine().lower() in ("arm64", "aarch64") else "neon"
    for name in foreign, "fastest":
        monkeypatch.setenv("ONNXLUT_KERNEL", name)
        assert re.search(
            f"ONNXLUT_KERNEL is '{name}', but this CPU runs only:.* scalar", load_failure(forged())
        )


def test_no_kernel_that_the_system_reports_is_overlooked(kernels):
    info = Path("/proc/cpuinfo")
    flags = set(info.read_text().split()) if info.exists() else set()
    needs = {"neon": {"asimd"}, "avx2": {"avx2", "fma"}, "avx512": {"avx512bw", "avx512dq", "avx512vl"}}
    assert {kernel for kernel, wanted in needs.items() if wanted <= flags} <= set(kernels)


def test_a_session_outlives_its_options_and_other_sessions():
    def session():
        options = ort.SessionOptions()
        options.register_custom_ops_library(onnxlut.library_path())
        return ort.InferenceSession(forged().SerializeToString(), options)

    first, second = session(), session()
    del first
    gc.collect()
    assert_same_bits(second.run(None, {"x": X})[0], Setting().expected(X))


def test_one_session_serves_several_threads_at_once():
    session = onnxlut.session(forged(), threads=2)
    inputs = [X * scale for scale in range(16)]
    with ThreadPoolExecutor(4) as pool:
        for x, (y,) in zip(inputs, pool.map(lambda x: session.run(None, {"x": x}), inputs), strict=True):
            assert_same_bits(y, Setting().expected(x))
