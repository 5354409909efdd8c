"""`verify` names a cause only on evidence, and a remedy only if it works."""

import numpy as np
import onnx
import pytest

import onnxlut
from tests.parity.test_verify import unary, verified
from tests.support import cli, language_model, normal, parse, token_feed

NEGATIVE = {"x": -np.ones((4, 64), np.float32)}


def with_a_logarithm(outputs):
    text = f"""g (float[n, 64] x) => ({", ".join(f"float[n, 64] {name}" for name in outputs.split())}) {{
        e = Log(x)  h = MatMul(e, w)  lost = Softmax(h)  m = MatMul(x, w)  kept = Softmax(m) }}"""
    return parse(text, weights={"w": normal(64, 64, scale=0.1)})


@pytest.mark.parametrize("options", [{}, {"quantize": False}, {"backend": "op"}, {"no_divider": True}])
@pytest.mark.parametrize("outputs", ["lost", "lost kept"])
def test_no_cause_is_named_where_nothing_was_compared(outputs, options):
    result = verified(with_a_logarithm(outputs), NEGATIVE, **options)
    assert (result.passed, result.blame) == (False, [])
    assert result.failures == ["lost: the original gives only NaN on these inputs, so nothing was compared"]
    (advice,) = result.advice
    assert "--inputs" in advice


def test_the_other_outputs_still_get_their_own_cause():
    result = verified(with_a_logarithm("lost kept"), NEGATIVE, {"min_sqnr": 20}, method="lut2d", bits=2)
    assert (result.blame, len(result.advice)) == (["table precision"], 2)


def test_reports_of_a_failure_with_no_cause(tmp_path):
    onnx.save(with_a_logarithm("lost"), source := tmp_path / "m.onnx")
    np.savez(tmp_path / "feed.npz", **NEGATIVE)
    reports = [f"--{kind}={tmp_path / f'report.{kind}'}" for kind in ("json", "junit", "html")]
    result = cli("verify", source, onnxlut.rewrite(source).path, "--inputs", tmp_path / "feed.npz", *reports)
    assert (result.exit_code, "nothing was compared" in result.stdout) == (1, True)
    for text in (result.stdout, (tmp_path / "report.html").read_text()):
        assert "is the cause" not in text
        assert "FAIL" in text
        assert "FAIL: <" not in text


SOFTMAX = unary("y = Softmax(x)")


@pytest.mark.parametrize(
    ("model", "feed", "level", "helps"),
    [
        (SOFTMAX, {"x": normal(8, 30000, scale=3)}, 32, True),
        (SOFTMAX, {"x": normal(8, 30000, scale=3)}, 60, False),
        (SOFTMAX, {"x": normal(64, 16)}, 45, False),
        (language_model(), token_feed(), 55, False),
    ],
    ids=["a long tail", "a long tail, and too tight a threshold", "short rows", "attention"],
)
def test_16_bits_is_advised_only_if_it_passes(model, feed, level, helps):
    narrow, wide = (verified(model, feed, {"min_sqnr": level}, quantize=False, bits=bits) for bits in (8, 16))
    assert narrow.blame == ["table precision"]
    assert ("--bits 16" in narrow.advice[0], wide.passed) == (helps, helps)
    assert "--bits 16" not in wide.advice[0]
    assert narrow.worst_site.sqnr_db_at_16_bits == pytest.approx(wide.worst_site.sqnr_db, abs=0.5)


def test_the_advice_is_for_the_method_of_the_worst_site():
    plan = onnxlut.Plan.from_dict({"format_version": 1, "sites": {"y": {"method": "rexp", "bits": 2}}})
    assert "--method exp2" in verified(SOFTMAX, {"x": normal(64, 16)}, plan=plan).advice[0]
