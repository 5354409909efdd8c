import numpy as np
import onnx
import pytest

import onnxlut
from tests.support import assert_refused, cli, language_model, normal, op_types, parse, token_feed

FEEDS = [token_feed(seed) for seed in range(4)]


def test_only_the_sensitive_weight_stays_float_and_the_plan_replays(feed_folder, tmp_path):
    onnx.save(language_model(outlier="wv0"), source := tmp_path / "lm.onnx")
    result = cli("tune", source, "--inputs", feed_folder, "--max-kl", "0.003")
    assert result.exit_code == 0
    assert "PASS on 1 held-out sample" in result.stdout
    assert "Measuring each weight" in result.stderr
    plan, tuned = tmp_path / "lm.lut.plan.json", tmp_path / "lm.lut.onnx"
    assert onnxlut.Plan.load(plan).quantization.keep_float == ("v0",)
    assert cli("rewrite", source, "--plan", plan, "-o", tmp_path / "again.onnx").exit_code == 0
    assert tuned.read_bytes() == (tmp_path / "again.onnx").read_bytes()
    assert onnxlut.verify(source, tuned, token_feed(99), max_kl=0.003).passed


def test_tables_are_as_small_as_the_threshold_allows():
    sizes = [
        onnxlut.tune(language_model(), FEEDS, max_kl=kl, min_sqnr=0).report.table_bytes for kl in (9, 0.002)
    ]
    assert sizes == [10, 48]


def two_sites():
    """One site is nearly one-hot, which any table gets right, and one has a long tail."""
    return parse("""g (float[n, 8] a, float[n, 30000] b) => (float[n, 8] y, float[n, 30000] z) {
        [peaked] y = Softmax(a)  [tailed] z = Softmax(b)
    }""")


@pytest.mark.parametrize("backend", ["graph", "op"])
def test_each_site_gets_the_width_that_it_needs(backend):
    rng = np.random.default_rng(0)
    feeds = [
        {"a": np.eye(8, dtype="f")[:4] * 50, "b": 3 * rng.standard_normal((4, 30000), "f")} for _ in range(4)
    ]
    result = onnxlut.tune(two_sites(), feeds, min_sqnr=32, backend=backend)
    assert result.passed
    assert [site.method for site in result.report.sites] == ["rexp at 2 bits", "exp2 at 16 bits"]


def test_fused_sites():
    result = onnxlut.tune(language_model(), FEEDS, backend="fused")
    assert (result.passed, {site.action for site in result.report.sites}) == (True, {"fused"})


def test_an_impossible_threshold_exits_1_with_the_closest(pair, feed_folder):
    result = cli("tune", pair[0], "--inputs", feed_folder, "--min-sqnr", "120")
    assert result.exit_code == 1
    assert "The closest result was written" in result.stdout
    assert not onnxlut.inspect(pair[1]).quantized


def test_held_out_feeds_are_not_searched_on_and_can_send_the_search_back():
    model = parse("g (float[n, 64] x) => (float[n, 64] y) { y = Softmax(x) }")
    easy, hard = (
        {"x": np.eye(64, dtype="f") * 50},
        {"x": np.random.default_rng(0).standard_normal((64, 64), "f")},
    )
    result = onnxlut.tune(model, [easy, easy, easy, hard], min_sqnr=30)
    assert (result.passed, result.report.sites[0].method) == (True, "exp2 at 8 bits")
    assert "sent the search back" in result.notices[0]


def test_one_batch_is_split_and_one_row_is_refused(pair, tmp_path):
    assert onnxlut.tune(language_model(), token_feed(batch=4)).held_out_feeds == 1
    np.savez(tmp_path / "one.npz", **token_feed(batch=1))
    assert_refused(cli("tune", pair[0], "--inputs", tmp_path / "one.npz"), "two or more samples")
    assert_refused(cli("tune", pair[1], "--inputs", tmp_path / "one.npz"), "already rewritten")
    assert_refused(cli("tune", pair[0]), "--inputs")


def microsoft_layers(op):
    """Two fused nodes, whose weights quantization takes. The first has flat, long rows."""
    weights = {f"w{i}": normal(16, 48, seed=i, scale=scale) for i, scale in enumerate((0.2, 0.3))}
    weights |= {"b": normal(48, scale=0.1)}
    call = {
        "Attention": "[{0}] {1} = com.microsoft.Attention<num_heads = 2>(x, {2}, b)",
        "MultiHeadAttention": """{1}p = MatMul(x, {2})  {1}q, {1}k, {1}v = Split<axis = 2>({1}p)
            [{0}] {1} = com.microsoft.MultiHeadAttention<num_heads = 2>({1}q, {1}k, {1}v)""",
    }[op]
    body = f"{call.format('first', 'y', 'w0')}  {call.format('second', 'z', 'w1')}"
    signature = "g (float[1, n, 16] x) => (float[1, n, 16] y, float[1, n, 16] z)"
    return parse(f"{signature} {{ {body} }}", weights=weights, domains=["com.microsoft"])


TOKENS = [{"x": normal(1, 40, 16, seed=seed)} for seed in range(4)]
both_ops = pytest.mark.parametrize("op", ["Attention", "MultiHeadAttention"])


@both_ops
def test_a_choice_for_a_site_inside_a_fused_node_is_tried_and_kept(op):
    """The loose limit allows any table. Trials that dropped a choice would find the tight one does too."""
    model, thresholds = microsoft_layers(op), {"min_sqnr": {"y": 28, "z": -20}}
    result = onnxlut.tune(model, TOKENS, backend="op", **thresholds)
    sites = {site.name: site.method for site in result.report.sites}
    assert sites == {"first": "exp2 at 8 bits", "second": "rexp at 2 bits"}
    assert result.report.weights_quantized == 2
    assert not result.notices
    measured = onnxlut.verify(model, result.model, TOKENS[3], **thresholds)
    assert [output.metrics for output in measured.outputs] == [output.metrics for output in result.held_out]
    assert {site.name: site.method for site in measured.sites} == sites


@both_ops
@pytest.mark.parametrize("choice", [{"exclude": ["first"]}, {"exclude": ["y"]}, {"include": ["sec*"]}])
def test_a_site_inside_a_fused_node_can_be_left_out(op, choice):
    """No table passes the limit on `y`, so only trials that leave its site alone can find smaller ones."""
    result = onnxlut.tune(microsoft_layers(op), TOKENS, min_sqnr={"y": 70, "z": -20}, **choice)
    assert result.passed
    assert [(s.name, s.method) for s in result.report.sites] == [
        ("first", None),
        ("second", "rexp at 2 bits"),
    ]
    assert list(result.needs) == ["second"]
    assert sum(name.endswith("Attention") for name in op_types(result.model)) == 1
