import json
from xml.etree import ElementTree

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.testing import assert_parity
from tests.ops.softmax.test_plain import FUNCTIONS, NESTED
from tests.support import assert_refused, cli, language_model, normal, parse, run, sqnr, token_feed

FEEDS = [token_feed(seed, length=96) for seed in range(2)]


def verified(model, inputs=FEEDS, thresholds=None, **options):
    return onnxlut.verify(model, onnxlut.rewrite(model, **options).model, inputs, **thresholds or {})


def unary(body, output="float[n, m] y"):
    return parse(f"g (float[n, m] x) => ({output}) {{ {body} }}")


def test_metrics_match_a_direct_calculation():
    model = language_model()
    rewritten = onnxlut.rewrite(model, method="rexp").model
    a, b = (
        np.concatenate([run(m, feed)[0] for feed in FEEDS]).astype(np.float64) for m in (model, rewritten)
    )
    log_a, log_b = (x - np.log(np.exp(x).sum(-1, keepdims=True)) for x in (a, b))
    metrics = onnxlut.verify(model, rewritten, iter(FEEDS)).outputs[0].metrics
    assert metrics.sqnr_db == pytest.approx(sqnr(a, b))
    assert metrics.cosine == pytest.approx((a * b).sum() / np.linalg.norm(a) / np.linalg.norm(b))
    assert metrics.max_error == np.abs(a - b).max()
    assert metrics.top1 == (a.argmax(-1) == b.argmax(-1)).mean() < 1
    assert metrics.kl == pytest.approx((np.exp(log_a) * (log_a - log_b)).sum(-1).mean(), rel=1e-3)


def test_a_pass_gives_its_margin_in_decibels():
    result = verified(language_model(), thresholds={"min_sqnr": 20, "max_kl": {"*": None}})
    assert f"with {result.outputs[0].metrics.sqnr_db - 20:.1f} dB to spare" in result.advice[0]
    assert "with no error" in onnxlut.verify(language_model(), language_model(), FEEDS).advice[0]


@pytest.mark.parametrize("backend", ["graph", "op", "fused"])
def test_a_default_rewrite_passes(backend):
    result = verified(language_model(), backend=backend)
    assert (result.passed, result.blame, result.notices) == (True, [], [])
    assert [(site.name, site.fused) for site in result.sites] == [
        (f"attention{i}", backend == "fused") for i in (0, 1)
    ]
    assert all(30 < site.sqnr_db < 60 and site.rows == 2 * 2 * 2 * 96 for site in result.sites)
    assert result.outputs[0].tables.sqnr_db > result.outputs[0].quantization.sqnr_db


@pytest.mark.parametrize(
    ("model", "options", "cause", "advice"),
    [
        ({"sharpness": 0.12}, {"method": "rexp", "overflow": "paper"}, "table range", "--overflow shift"),
        ({"sharpness": 0.4}, {"method": "lut2d", "bits": 2}, "table precision", "--method exp2"),
        ({"outlier": "head"}, {"scale_rows": False, "reduce_range": True}, "quantization", "onnxlut tune"),
    ],
)
def test_failures_are_blamed_on_their_cause(model, options, cause, advice):
    result = verified(language_model(**model), **options)
    assert (result.passed, result.blame) == (False, [cause])
    assert advice in result.advice[0]


def test_a_rewrite_of_other_weights_is_not_blamed_on_the_settings():
    result = onnxlut.verify(language_model(), onnxlut.rewrite(language_model(sharpness=2)).model, FEEDS)
    assert result.blame == ["other"]


def test_site_figures_on_known_rows():
    x = np.zeros((4, 40), np.float32)
    x[1:, 2:] = -np.inf
    x[3] = -np.inf
    (site,) = verified(unary("y = Softmax(x)"), {"x": x}, method="rexp", overflow="paper").sites
    assert (site.rows, site.largest_sum, site.cut_off) == (3, 40, True)
    assert site.past_table == pytest.approx(1 / 3)
    assert site.row_sum_drift == pytest.approx((1 + 2 / 255) / 3, rel=1e-4)
    assert site.table_range == pytest.approx(15.5, abs=0.01)


@pytest.mark.parametrize("backend", ["graph", "op"])
def test_sites_in_subgraphs_and_functions_are_measured(backend):
    x = normal(4, 30)
    feeds = [{"x": x, "c": np.array(branch)} for branch in (True, False, False)]
    assert [s.rows for s in verified(parse(NESTED), feeds, backend=backend).sites] == [4, 2 * 2 * 4, 3 * 4]
    assert "No sample reached 1 of the 3" in verified(parse(NESTED), feeds[:1], backend=backend).notices[0]
    sites = verified(parse(FUNCTIONS, domains=["local"]), {"x": x, "d": x}, backend=backend).sites
    assert sorted(site.rows for site in sites) == [4, 8, 30]


def test_long_tensors_are_sampled():
    (site,) = verified(unary("y = Softmax(x)"), {"x": normal(3000, 1000)}).sites
    assert site.rows == 1000


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("y = Sqrt(x)", "NaN where the original has none"),
        ("z = Sub(x, x)  y = Div(x, z)", "infinities"),
        ("y = Concat<axis = 0>(x, x)", "its shape is"),
        ("s = Constant<value_ints = [7, 7]>()  y = Reshape(x, s)", "the model fails on a sample"),
    ],
)
def test_faults_fail_with_every_threshold_off(body, words):
    result = onnxlut.verify(unary("y = Identity(x)"), unary(body), {"x": normal(3, 5)}, min_sqnr={"*": None})
    assert words in result.failures[0]


def test_nan_and_masks_that_both_have_do_not_hide_an_error():
    x = np.float32([[np.nan, -np.inf, np.finfo("f").min, -1e4, 1, 2]])
    doubled = unary("z = Constant<value_float = 0.0>()  p = Greater(x, z)  d = Add(x, x)  y = Where(p, d, x)")
    assert onnxlut.verify(unary("y = Identity(x)"), doubled, {"x": x}).outputs[0].metrics.sqnr_db == 0
    assert "only NaN" in onnxlut.verify(doubled, doubled, {"x": x[:, :1]}).failures[0]


def test_kl_catches_what_cosine_misses():
    """Logits with a large common offset, as GPT-2's have."""
    offset = "c = Constant<value_float = 100.0>()  logits = {}"
    original, ruined = (unary(offset.format(op), "float[n, m] logits") for op in ("Add(c, x)", "Sub(c, x)"))
    result = onnxlut.verify(original, ruined, {"x": normal(20, 50)}, min_cosine=0.999)
    assert [failure.split(" is ")[0] for failure in result.failures] == ["logits: KL (nats)"]


def test_integer_outputs_must_mostly_agree():
    original, other = (unary(f"y = {op}<axis = 1>(x)", "int64[n, 1] y") for op in ("ArgMax", "ArgMin"))
    assert onnxlut.verify(original, original).passed
    assert not onnxlut.verify(original, other).passed


def test_a_sparse_boolean_output_may_not_go_blank():
    body = "c = Constant<value_float = {}>()  y = Greater(x, c)"
    original, blank = (unary(body.format(level), "bool[n, m] y") for level in (1.5, 99.0))
    assert onnxlut.verify(original, original).passed
    assert onnxlut.verify(original, blank).outputs[0].metrics.top1 == 0


def test_good_feeds_do_not_hide_a_ruined_one():
    feeds = [{"x": normal(64, 8, scale=3)}] * 10 + [{"x": normal(2, 500)}]
    result = verified(unary("y = Softmax(x)"), feeds, method="rexp", overflow="paper")
    assert result.outputs[0].metrics.sqnr_db > 12
    assert "is 0.0 on one sample" in result.failures[0]
    assert result.blame == ["table range"]


def test_thresholds_by_output(tmp_path):
    for name, op in (("a", "Identity"), ("b", "Relu")):
        onnx.save(
            unary(f"y = Abs(x)  z = {op}(x)", "float[n, m] y, float[n, m] z"), tmp_path / f"{name}.onnx"
        )

    def verify(*flags):
        return cli("verify", tmp_path / "a.onnx", tmp_path / "b.onnx", *flags)

    assert verify().exit_code == 1
    assert verify("--min-sqnr", "z=2", "--min-sqnr", "90", "--atol", "y=0").exit_code == 0
    assert verify("--min-sqnr", "z=off").exit_code == 0
    for threshold, limit in (("--atol", "1"), ("--min-cosine", "0.9"), ("--max-kl", "z=0.001")):
        assert verify("--min-sqnr", "off", threshold, limit).exit_code == 1
    assert_refused(verify("--min-sqnr", "w=2"), "the outputs are y, z")
    assert_refused(verify("--min-top1", "95"), "from 0 to 1")
    assert_refused(verify("--min-sqnr", "nan"), "must be from")


@pytest.mark.parametrize(
    ("signature", "words"),
    [
        ("(float[n, m] w) => (float[n, m] y) { y = Neg(w) }", "inputs differ: only the original has 'x'"),
        ("(double[n, m] x) => (double[n, m] y) { y = Neg(x) }", "float64"),
        ("(float[n, m] x) => (float[n, m] z) { z = Neg(x) }", "outputs differ"),
    ],
)
def test_models_that_differ_are_bad_input(signature, words):
    with pytest.raises(onnxlut.InputError, match=words):
        onnxlut.verify(unary("y = Neg(x)"), parse("g " + signature))


def test_reports_keep_names_as_text(tmp_path):
    name = "</td><script>alert(1)</script>]]>\x1b[31m&{{ 7 * 7 }}"
    model = unary("y = Softmax(x)")
    model.graph.node[0].name = model.graph.node[0].output[0] = model.graph.output[0].name = name
    onnx.save(model, tmp_path / "m.onnx")
    path = onnxlut.rewrite(tmp_path / "m.onnx", method="rexp", overflow="paper").path
    files = {kind: tmp_path / f"report.{kind}" for kind in ("json", "junit", "html")}
    result = cli("verify", tmp_path / "m.onnx", path, *(f"--{kind}={file}" for kind, file in files.items()))
    assert (result.exit_code, "\x1b" in result.stdout, "made-up" in result.stdout) == (1, False, True)

    document = json.loads(files["json"].read_text())
    assert (document["schema_version"], document["passed"], document["sites"][0]["name"]) == (1, False, name)
    (case,) = ElementTree.parse(files["junit"]).iter("testcase")
    assert case.get("name") == name.replace("\x1b", r"\x1b")
    assert "SQNR" in case.find("failure").get("message")
    page = files["html"].read_text()
    for words in ("FAIL: table range", "table ends at 15.5", "&lt;script&gt;", "{{ 7 * 7 }}"):
        assert words in page
    assert page.count("data:image/png") == 3
    assert not any(words in page for words in ("<script", "http:", "https:", "\x1b"))


def test_a_report_never_replaces_a_model(pair):
    assert_refused(cli("verify", *pair, "--json", pair[1]), "same file")


def test_assert_parity(pair, feed_folder):
    assert assert_parity(*pair, feed_folder).feeds == 4
    with pytest.raises(AssertionError, match=r"logits: SQNR .* below 70\nQuantization is the cause"):
        assert_parity(*pair, feed_folder, min_sqnr=70)


def test_many_outputs_are_cut_to_the_first_the_noisiest_and_every_failure(tmp_path):
    ports = ", ".join(f"float[n, m] y{i}" for i in range(20))
    for name, step in (("a", 0), ("b", 0.01)):
        body = " ".join(
            f"c{i} = Constant<value_float = {1.0 + step * i}>() y{i} = Mul(x, c{i})" for i in range(20)
        )
        onnx.save(unary(body, ports), tmp_path / f"{name}.onnx")
    output = cli("verify", tmp_path / "a.onnx", tmp_path / "b.onnx", "--min-sqnr", "y3=90").output
    rows = [line.split()[0] for line in output.splitlines() if line.startswith("y")]
    assert rows == ["y0", "y3", "y16", "y17", "y18", "y19"]
    assert "14 more outputs pass" in output
