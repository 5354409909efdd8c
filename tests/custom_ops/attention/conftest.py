import pytest

from onnxlut.runtime.sessions import load_failure
from tests.custom_ops.attention.nodes import normal

KERNELS = ("scalar", "avx2", "avxvnni", "avx512", "neon")


@pytest.fixture(scope="session")
def kernels():
    with pytest.MonkeyPatch.context() as patch:
        return [
            k for k in KERNELS if patch.setenv("ONNXLUT_KERNEL", k) or not load_failure(normal(1, 1).model())
        ]


@pytest.fixture
def each_kernel(monkeypatch, kernels):
    """A function that goes through the kernels that this CPU runs, choosing each for new sessions."""
    assert "scalar" in kernels

    def chosen():
        for kernel in kernels:
            monkeypatch.setenv("ONNXLUT_KERNEL", kernel)
            yield kernel

    return chosen
