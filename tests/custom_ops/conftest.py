import os
from unittest import mock

import pytest

import onnxlut
from onnxlut.runtime.sessions import load_failure, quiet_options
from tests.custom_ops.nodes import forged

ALL_KERNELS = ("scalar", "neon", "avx2", "avxvnni", "avx512")


def _using(kernel):
    return mock.patch.dict(os.environ, ONNXLUT_KERNEL=kernel)


@pytest.fixture(scope="session")
def kernels():
    """Those that this CPU runs."""
    found = []
    for kernel in ALL_KERNELS:
        with _using(kernel):
            failure = load_failure(forged())
        assert failure is None or "this CPU runs only" in failure
        found += [] if failure else [kernel]
    assert found[0] == "scalar"
    return found


@pytest.fixture(scope="session")
def load(kernels):
    """Turns a model into a function from an input to each kernel's output."""

    def load_on_every_kernel(model, threads=1):
        sessions = {}
        for kernel in kernels:
            with _using(kernel):
                sessions[kernel] = onnxlut.session(model, threads, options=quiet_options())
        return lambda x: {kernel: session.run(None, {"x": x})[0] for kernel, session in sessions.items()}

    return load_on_every_kernel
