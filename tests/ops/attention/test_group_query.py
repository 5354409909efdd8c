"""GroupQueryAttention on every back end, against ONNX Runtime's own op."""

from dataclasses import replace

import numpy as np
import onnx
import pytest

import onnxlut
from onnxlut.arithmetic.softmax import make_method
from onnxlut.ops.lowering import Choice
from onnxlut.pipeline.plan import Plan
from tests.custom_ops.attention.group_query import HOSTILE, OUTPUTS, random_step, sharing, step
from tests.support import BACKENDS, DIVIDING, normal, op_types, rewritten, run, session, sqnr

every_backend = pytest.mark.parametrize("backend", BACKENDS)
PROMPT = step(20, [20, 13], pairs=16)


def check(case, backend, static=False, **options):
    model = case.microsoft(static)
    result = rewritten(model, backend=backend, **options)
    assert not {"GroupQueryAttention", *DIVIDING} & set(op_types(result.model))
    (y, *caches), (our_y, *our_caches) = run(model, case.feed), run(result.model, case.feed)
    assert y.dtype == our_y.dtype
    assert sqnr(case.unpadded(y), case.unpadded(our_y)) > 28
    for wanted, got, held in zip(caches, our_caches, case.expected()[1:], strict=True):
        # The rows of a sliding cache that hold no key are unspecified.
        rows = held.any(axis=3) if case.attributes.get("sliding_window_cache") else ...
        assert (got.dtype, got.shape) == (wanted.dtype, wanted.shape)
        np.testing.assert_allclose(got[rows], wanted[rows], atol=1e-5 if y.dtype == np.float32 else 1e-2)
    return result


@every_backend
@pytest.mark.parametrize("seed", range(42))
def test_outputs_and_caches_agree(seed, backend):
    case = random_step(seed).halved() if seed % 5 == 0 else random_step(seed)
    assert check(case, backend, static=seed % 2).report.sites[0].action == backend


LEFT_PADDED = np.where(np.arange(20) < 5, np.finfo("f").min, np.zeros((1, 1, 20, 1), "f"))
SPECIAL = {
    "no cache": replace(PROMPT.fed(past_key=None, past_value=None), outputs=OUTPUTS[:1]),
    "another layer's cache": sharing(PROMPT),
    "another layer's cache, one step": sharing(step(1, [9, 30], pairs=8)),
    "fully masked rows": PROMPT.fed(attention_bias=LEFT_PADDED),
    "fully masked rows under a cap": PROMPT.fed(attention_bias=LEFT_PADDED).having(softcap=30.0),
}


@every_backend
@pytest.mark.parametrize("name", SPECIAL)
def test_special_step(name, backend):
    check(SPECIAL[name], backend, static=True)


@every_backend
@pytest.mark.parametrize("attributes", [{"smooth_softmax": 1}, {"do_rotary": 0}])
def test_switches_that_change_the_inputs(attributes, backend):
    model = PROMPT.having(**attributes).microsoft()
    wanted, plain = run(model, PROMPT.feed)[0], run(PROMPT.microsoft(), PROMPT.feed)[0]
    assert (
        sqnr(wanted, run(rewritten(model, backend=backend).model, PROMPT.feed)[0]) > 28 > sqnr(wanted, plain)
    )


@pytest.mark.parametrize("case", [PROMPT, PROMPT.halved()])
def test_the_fused_cache_touches_no_other_node(case):
    graph = rewritten(case.microsoft(), backend="fused").model.graph
    (ours,) = [n for n in graph.node if {"past_key", "past_value", *OUTPUTS[1:]} & {*n.input, *n.output}]
    assert ours.domain == "ai.onnxlut"


def test_another_method_is_opened_instead_of_fused():
    plan = Plan(sites={"attention": Choice(make_method(bits=16), "fused")})
    (site,) = check(PROMPT, "graph", quantize=True, plan=plan).report.sites
    assert (site.action, site.reason) == ("op", "the attention op has no exp2 at 16 bits")


def test_an_old_opset_is_raised():
    model = PROMPT.microsoft()
    model.opset_import[0].version = 9
    assert sqnr(run(model, PROMPT.feed)[0], run(rewritten(model).model, PROMPT.feed)[0]) > 28


def test_hostile_lengths_and_positions_fail_the_opened_form_too():
    sessions = {}
    for _, case in HOSTILE:
        key = str([list(case.feed), case.attributes])
        sessions[key] = sessions.get(key) or session(rewritten(case.microsoft(), backend="op").model)
        with pytest.raises(Exception, match="out of data bounds"):
            sessions[key].run(None, case.feed)


def with_input(position):
    model = PROMPT.microsoft()
    model.graph.initializer.append(onnx.numpy_helper.from_array(normal(32), "more"))
    model.graph.node[0].input.extend([""] * (position - 12) + ["more"])
    return model


INT8 = {name: PROMPT.feed[name].astype(np.int8) for name in ("past_key", "past_value")}
LEFT = {
    "cache is quantized": PROMPT.fed(**INT8).having(k_quant_type="PER_TENSOR").microsoft(),
    "is quantized": with_input(12),
    "normalizes Q and K": with_input(14),
    "query_seqlens": with_input(16),
    "differ in type": PROMPT.halved("past_key", "past_value").microsoft(),
    "output_qk": replace(PROMPT, outputs=(*OUTPUTS, "qk")).having(qk_output=1).microsoft(),
    "no present outputs": replace(PROMPT, outputs=OUTPUTS[:1]).microsoft(),
    "attribute sparsity": PROMPT.having(sparsity=2).microsoft(),
    "required input": PROMPT.fed(seqlens_k=None).microsoft(),
    "equal groups": PROMPT.having(kv_num_heads=3).microsoft(),
    "window of 0": PROMPT.having(local_window_size=0).microsoft(),
    "out of range": PROMPT.having(scale=float("inf")).microsoft(),
}


@every_backend
@pytest.mark.parametrize("words", LEFT)
def test_what_is_left_has_a_reason_and_advice(words, backend):
    result = onnxlut.rewrite(LEFT[words], quantize=False, check=False, backend=backend)
    (site,) = result.report.sites
    assert (site.action, words in site.reason, bool(site.advice)) == ("left", True, True)
    assert result.model == LEFT[words]
