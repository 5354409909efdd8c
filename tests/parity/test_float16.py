"""`verify --runtime float16`"""

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.model.files.load import load
from onnxlut.parity.float16 import Float16Runner
from tests.support import cli, normal, parse

FEED = {"x": normal(8, 64, scale=30)}
BIG = {"big": np.float32(1e4), "small": np.float32(1e-4), "yes": np.array(True), "once": np.array(1)}
DETOUR = "[up] u = Mul(x, big)  [down] {} = Mul(u, small)"


def model(body, functions="", opset=17, **weights):
    text = f"g (float[n, 64] x) => (float[n, 64] y) {{ {body} }} {functions}"
    return parse(text, opset, weights, domains=["local"] * bool(functions))


def in_float16(original, rewritten, feed=FEED):
    return onnxlut.verify(original, rewritten, feed, runtime="float16")


@pytest.mark.parametrize("opset", [9, 17, 21])
def test_every_input_constant_and_result_is_rounded(tmp_path, opset):
    k = normal(64, seed=1)
    source = model("a = Mul(x, k)  b = Add(a, x)  y = Mul(b, k)", opset=opset, k=k)
    x, half = FEED["x"].astype(np.float16), k.astype(np.float16)
    found = Float16Runner(load(source), tmp_path / "m.onnx", 1)(FEED)
    assert list(found) == ["y"]
    np.testing.assert_array_equal(found["y"], (x * half + x) * half)


@pytest.mark.parametrize(
    ("body", "functions"),
    [
        (DETOUR.format("y"), ""),
        (
            f"""y = If(yes) <then_branch = a () => (float[n, 64] z) {{ {DETOUR.format("z")} }},
                else_branch = b () => (float[n, 64] w) {{ w = Neg(x) }}>""",
            "",
        ),
        (
            f"""y = Loop(once, yes, x) <body = b (int64 i, bool c, float[n, 64] v) => (bool d, float[n, 64] z)
                {{ d = Identity(c)  {DETOUR.format("z")} }}>""",
            "",
        ),
        (
            "y = local.F(x, big, small)",
            f'<domain: "local", opset_import: ["": 17]> F (x, big, small) => (y) {{ {DETOUR.format("y")} }}',
        ),
    ],
    ids=["main", "If", "Loop", "function"],
)
def test_the_first_overflow_is_named_at_any_depth(body, functions):
    original, detour = model("y = Identity(x)"), model(body, functions, **BIG)
    assert onnxlut.verify(original, detour, FEED).passed
    result = in_float16(original, detour)
    assert (result.passed, result.blame) == (False, ["runtime"])
    assert (result.overflows, result.original_overflows) == (["up"], [])
    assert "up (Mul). The original does not overflow. In float16 the original passes" in result.notices[0]
    assert "up overflows" in result.advice[0]


def test_an_overflow_is_named_though_it_makes_the_run_fail():
    look_up = "i = Cast<to = 7>(d)  y = Gather(table, i)"
    weights = BIG | {"table": np.ones(400, np.float32)}
    source = model(f"{DETOUR.format('d')}  {look_up}", **weights)
    result = in_float16(model(f"d = Identity(x)  {look_up}", **weights), source)
    assert (result.blame, result.overflows) == (["failed run"], ["up"])
    assert "up overflows" in result.advice[0]


def test_an_overflow_that_the_original_has_too(tmp_path):
    onnx.save(model(DETOUR.format("y"), **BIG), source := tmp_path / "m.onnx")
    np.savez(feed := tmp_path / "feed.npz", **FEED)
    result = cli("verify", source, onnxlut.rewrite(source).path, "--runtime", "float16", "--inputs", feed)
    said = " ".join(result.stdout.split())
    assert result.exit_code == 1
    assert "The original overflows too, first at up (Mul). In float16 the original fails" in said


def test_masks_and_harmless_overflows_pass():
    keep, lowest = np.float32([1] * 60 + [0] * 4), np.finfo(np.float32).min
    body = "d = Sub(one, keep)  m = Mul(d, lowest)  [masked] s = Add(x, m)  y = Softmax(s)"
    masked = model(body, one=np.float32(1), keep=keep, lowest=lowest)
    result = in_float16(masked, masked)
    assert (result.passed, result.overflows, result.original_overflows) == (True, ["masked"], ["masked"])
    assert "cut" not in " ".join(result.notices)


def test_constants_and_inputs_that_do_not_fit_are_named():
    body = "huge = Constant<value_float = 1e6>()  a = Mul(x, small)  y = Mul(a, huge)"
    source = model(body, small=np.float32(1e-4))
    result = in_float16(source, source)
    assert (result.passed, result.notices[1]) == (
        False,
        "Constants clamped to float16's maximum of 65,504: huge.",
    )
    assert in_float16(source, source, {"x": FEED["x"] * 1e4}).overflows[0] == "x"
