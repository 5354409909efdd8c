"""`verify` passes only what it checked, and judges an output by what it holds."""

import json

import numpy as np
import onnx
import pytest

import onnxlut
from tests.parity.test_verify import unary, verified
from tests.support import assert_refused, cli, normal, parse

FEED = {"x": normal(200, 64)}


def head(body, shape="n, m", **weights):
    return parse(f"g (float[n, 64] x) => (float[{shape}] y) {{ {body} }}", weights=weights)


@pytest.mark.parametrize(
    "spelling",
    [
        "y = LogSoftmax(h)",
        "l = LogSoftmax(h)  y = Identity(l)",
        "l = LogSoftmax(h)  y = Transpose(l)",
        "p = Softmax(h)  y = Log(p)",
        "t = ReduceLogSumExp<axes = [1]>(h)  y = Sub(h, t)",
    ],
)
def test_log_probabilities_are_held_to_the_kl_of_their_logits(spelling):
    w, error = normal(64, 500, scale=0.3), normal(64, 500, seed=1)
    models = [head(f"h = MatMul(x, w)  {spelling}", "a, b", w=w + size * error) for size in (0, 0.01, 0.1)]
    near, far = (onnxlut.verify(models[0], other, FEED).outputs[0] for other in models[1:])
    a, b = (FEED["x"].astype(np.float64) @ weights for weights in (w, w + 0.1 * error))
    a, b = (h - np.log(np.exp(h).sum(1, keepdims=True)) for h in (a, b))
    assert far.metrics.kl == pytest.approx((np.exp(a) * (a - b)).sum(1).mean(), rel=1e-3)
    assert (near.passed, far.passed, far.kind, far.metrics.sqnr_db > 12) == (True, False, "logits", True)


def test_probabilities_are_known_by_their_sum():
    model = head("h = MatMul(x, w)  p = Softmax(h)  y = Transpose(p)", "m, n", w=normal(64, 9, scale=0.3))
    (output,) = verified(model, FEED).outputs
    assert (output.kind, output.passed, output.metrics.top1 > 0.9) == ("probabilities", True, True)


def test_an_offset_does_not_hide_ruined_scores():
    w, offset = normal(64, 50, scale=0.2), np.float32(-100)
    others = (w, w + normal(64, 50, seed=1, scale=0.01), normal(64, 50, seed=1, scale=0.2))
    models = [head("h = MatMul(x, w)  y = Add(h, offset)", w=v, offset=offset) for v in others]
    near, far = (onnxlut.verify(models[0], other, FEED) for other in models[1:])
    assert (near.passed, far.passed, far.outputs[0].metrics.sqnr_db > 30) == (True, False, True)
    assert far.outputs[0].metrics.centered_sqnr_db == pytest.approx(-3, abs=0.5)


def detector(seed, classes, ending):
    body = f"""b = MatMul(x, w)  s = Sigmoid(b)  boxes = Mul(s, side)  c = MatMul(x, v)  scores = Sigmoid(c)
        all = Concat<axis = 1>(boxes, scores)  y = {ending}(all)"""
    w, v = normal(64, 4, scale=0.125), normal(64, classes, seed=seed, scale=0.125)
    return head(body, "a, b", w=w, v=v, side=np.float32(640))


@pytest.mark.parametrize(
    ("classes", "ending", "rows", "place"),
    [
        (80, "Identity", 200, "indices 4 to 83 of axis 1"),
        (80, "Transpose", 200, "indices 4 to 83 of axis 0"),
        (80, "Identity", 1, "indices 4 to 83 of axis 1"),
        (1, "Identity", 200, "index 4 of axis 1"),
    ],
)
def test_scores_beside_boxes_are_judged_apart(classes, ending, rows, place):
    model, feed = detector(1, classes, ending), {"x": FEED["x"][:rows]}
    ruined = onnxlut.verify(model, detector(2, classes, ending), feed)
    assert ruined.outputs[0].metrics.sqnr_db > 30
    assert place in "".join(ruined.failures)
    assert verified(model, feed).passed
    assert onnxlut.verify(model, detector(2, classes, ending), feed, min_sqnr={"y": None}).passed


def test_dead_channels_and_flushed_probabilities_are_no_ruin():
    x = abs(normal(200, 64)) + 1
    for size in -1e-30, -1e-7, 1e-4:
        small, none = (np.float32([1] * 32 + [rest] * 32) for rest in (size, 0))
        assert onnxlut.verify(*(head("y = Mul(x, k)", k=k) for k in (small, none)), {"x": x}).passed


def test_chance_makes_no_group_of_small_values():
    """Of a few values with even noise, one is often far smaller than the rest, and lost."""
    models = [head("y = MatMul(x, w)", w=normal(64, 3) + normal(64, 3, seed=1, scale=s)) for s in (0, 0.1)]
    assert onnxlut.verify(*models, [{"x": row[None]} for row in FEED["x"]]).passed


@pytest.mark.parametrize(
    ("breakage", "cause"),
    [("y = Reshape(p, one_row)", "failed run"), ("y = Flatten<axis = 0>(p)", "wrong shape")],
)
def test_a_broken_model_is_not_blamed_on_precision(breakage, cause):
    model = unary("y = Softmax(x)", "float[a, b] y")
    broken = onnxlut.rewrite(model).model
    next(node for node in broken.graph.node if "y" in node.output).output[0] = "p"
    tail = head(f"p = Identity(x)  {breakage}", one_row=np.array([1, 64])).graph
    broken.graph.node.append(tail.node[-1])
    broken.graph.initializer.extend(tail.initializer)
    result = onnxlut.verify(model, broken, FEED)
    assert (result.passed, result.blame, len(result.advice)) == (False, [cause], 1)


@pytest.mark.parametrize(
    "noise",
    [
        "r = RandomNormalLike(h)",
        "r = RandomUniformLike<high = 9.0>(h)",
        "r = RandomNormal<shape = [200, 64]>()",
        "s = Sigmoid(x)  r = Bernoulli(s)",
        "r = Dropout(h, half, yes)",
    ],
)
def test_random_ops_draw_the_same_noise_in_both_models(noise):
    weights = {"w": normal(64, 64, scale=0.125), "half": np.float32(0.5), "yes": np.array(True)}
    model = head(f"h = MatMul(x, w)  {noise}  y = Add(h, r)", **weights)
    result = verified(model, [FEED, FEED])
    assert (result.passed, result.random_ops, result.outputs[0].metrics.sqnr_db > 30) == (True, ["r"], True)
    assert "Random ops add noise: r." in result.notices[0]


def test_noise_that_cannot_be_paired_is_named():
    model = head("r = RandomNormalLike(x)  y = Add(x, r)")
    other = head("q = RandomNormalLike(x)  r = RandomNormalLike(q)  y = Add(x, r)")
    assert onnxlut.verify(model, other, FEED).blame == ["noise"]


def test_tune_holds_log_probabilities_to_kl_too():
    model = head("h = MatMul(x, w)  l = LogSoftmax(h)  y = Identity(l)", w=normal(64, 64, scale=0.125))
    assert "max_kl" in onnxlut.tune(model, inputs=FEED).held_out[0].gates


def test_an_output_that_was_always_empty_is_named():
    model = parse("g (float[n] x, float[m] e) => (float[n] y, float[m] z) { y = Neg(x)  z = Neg(e) }")
    result = verified(model, {"x": normal(4), "e": normal(0)})
    assert result.notices[0] == "Empty on these inputs, and so not checked: z."


def table(seed, ids="int64[b, s] input_ids", cast="Identity"):
    body = f"i = {cast}(input_ids)  inputs_embeds = Gather(t, i)"
    text = f"g ({ids}) => (float[b, s, 64] inputs_embeds) {{ {body} }}"
    return parse(text, weights={"t": normal(300, 64, seed=seed)})


def folders(root, embedding):
    text = (
        "g (float[b, s, 64] inputs_embeds) => (float[b, s, 300] logits) { logits = MatMul(inputs_embeds, w) }"
    )
    config = {"embedding": {"filename": "embedding.onnx"}, "decoder": {"filename": "text.onnx"}}
    (before := root / "before").mkdir()
    onnx.save(parse(text, weights={"w": normal(64, 300, scale=0.125)}), before / "text.onnx")
    onnx.save(embedding, before / "embedding.onnx")
    (before / "genai_config.json").write_text(json.dumps({"model": config}))
    return before, onnxlut.rewrite(before, root / "after").path


def test_every_model_of_a_genai_folder_is_checked(tmp_path):
    before, after = folders(tmp_path, table(0))
    options = {"inputs": {"inputs_embeds": normal(1, 9, 64)}, "max_kl": 0.01, "min_sqnr": {"logits": 20}}
    good = onnxlut.verify(before, after, **options)
    assert [(o.name, o.passed) for o in good.outputs] == [
        ("logits", True),
        ("embedding.onnx:inputs_embeds", True),
    ]
    onnx.save(table(1), after / "embedding.onnx")
    bad = onnxlut.verify(before, after, **options)
    assert ([o.passed for o in bad.outputs], bad.blame) == ([True, False], ["other"])
    assert all(line.startswith("embedding.onnx: ") for line in bad.advice)
    assert list(onnxlut.verify(before, after / "text.onnx").unchecked) == ["embedding.onnx"]
    (after / "embedding.onnx").unlink()
    assert_refused(cli("verify", before, after), "embedding.onnx")


def test_a_model_that_cannot_be_fed_is_named(tmp_path):
    result = onnxlut.verify(*folders(tmp_path, table(0, "string[b, s] input_ids", "Cast<to = 7>")))
    assert (result.passed, list(result.unchecked)) == (True, ["embedding.onnx"])
    assert "embedding.onnx was not checked" in result.notices[-1]
