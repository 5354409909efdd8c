import numpy as np
import onnx
import pytest
from hypothesis import HealthCheck, settings

# Before any test imports onnxruntime, so that its telemetry is off.
import onnxlut
from tests.support import language_model, token_feed

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def pair(tmp_path):
    """An original and its default rewrite."""
    onnx.save(language_model(), tmp_path / "lm.onnx")
    return tmp_path / "lm.onnx", onnxlut.rewrite(tmp_path / "lm.onnx").path


@pytest.fixture
def feed_folder(tmp_path):
    (folder := tmp_path / "feeds").mkdir()
    for seed in range(4):
        np.savez(folder / f"{seed}.npz", **token_feed(seed))
    return folder
