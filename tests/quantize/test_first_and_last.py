"""The first and last layers are told by the norms around them, however a norm is spelled."""

import numpy as np
import pytest

from tests.quantize.support import assert_close, model_of, reasons
from tests.support import normal

ROOT = "v = ReduceMean<axes = [-1]>(q) e = Add(v, epsilon) r = Sqrt(e)"
NORMS = {
    "layer": "n = LayerNormalization(h, gain)",
    "simplified": "n = SimplifiedLayerNormalization(h, gain)",
    "skip": "n = com.microsoft.SkipLayerNormalization(h, h, gain)",
    "decomposed layer": f"m = ReduceMean<axes = [-1]>(h) c = Sub(h, m) q = Mul(c, c) {ROOT} n = Div(c, r)",
    "decomposed rms": f"q = Mul(h, h) {ROOT} i = Reciprocal(r) s = Mul(h, i) n = Mul(gain, s)",
}
NOT_NORMS = {
    "mean": "n = ReduceMean<axes = [1]>(h)",
    "division": "n = Div(h, gain)",
    "centring": "m = ReduceMean<axes = [-1]>(h) n = Sub(h, m)",
}
WEIGHTS = {"body": normal(1024, 512, scale=0.03), "head": normal(512, 8, scale=0.05)}
WEIGHTS |= {"gain": np.full(512, 2, np.float32), "epsilon": np.float32(1e-5)}


@pytest.mark.parametrize("form", [*NORMS, *NOT_NORMS])
def test_a_small_head_stays_float_only_after_a_norm(form):
    feed, text = (
        {"x": normal(2, 9, 1024)},
        f"h = MatMul(x, body) {(NORMS | NOT_NORMS)[form]} y = MatMul(n, head)",
    )
    result = assert_close(model_of(text, feed, WEIGHTS), feed)
    assert result.report.weights_quantized == (1 if form in NORMS else 2)
    assert ("first or last layers" in reasons(result).get("head", "")) == (form in NORMS)
