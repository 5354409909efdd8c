"""LutGroupQueryAttention gives the NumPy model's bits, works in place, and refuses what does not fit."""

from dataclasses import replace

import numpy as np
import onnxruntime as ort
import pytest

import onnxlut
from onnxlut.arithmetic.attention import attention
from onnxlut.runtime.sessions import load_failure
from tests.custom_ops.attention.group_query import HOSTILE, OUTPUTS, random_step, sharing, step
from tests.support import normal, run, session, sqnr

CACHE = ("past_key", "past_value")


def assert_expected(actual, case):
    for got, wanted in zip(actual, case.expected(), strict=True):
        np.testing.assert_array_equal(got, wanted, strict=True)


@pytest.mark.parametrize("seed", range(90))
def test_every_kernel_gives_the_models_bits(each_kernel, seed):
    case = random_step(seed).halved(*CACHE) if seed % 5 == 0 else random_step(seed)
    results = [run(case.ours(), case.feed) for _ in each_kernel()]
    assert_expected(results[0], case)
    for other in results[1:]:
        np.testing.assert_equal(other, results[0])


PROMPT = step(40, [40, 23], pairs=16)
SPECIAL = {
    "no cache": replace(PROMPT.fed(past_key=None, past_value=None), outputs=OUTPUTS[:1]),
    "another layer's cache": sharing(PROMPT),
    "another layer's cache, not passed on": replace(sharing(step(1, [70], pairs=8)), outputs=OUTPUTS[:1]),
    "continued batch": step(20, [90, 45], 100, pairs=16),
    "odd sizes": step(11, [30], size=13, pairs=5),
    "threads": step(200, [700], size=64, pairs=32, extras="sinks", local_window_size=300),
    "sink of -inf": PROMPT.fed(head_sink=np.float32([-np.inf, 1e30, 0, -1e30])),
    "blind rows": PROMPT.fed(
        attention_bias=np.where(np.arange(40) < 9, -1e9, np.zeros((1, 1, 40, 1))).astype("f")
    ),
}


@pytest.mark.parametrize("name", SPECIAL)
def test_special_step(each_kernel, name):
    case = SPECIAL[name]
    for _ in each_kernel():
        assert_expected(onnxlut.session(case.ours(), 3).run(None, case.feed), case)


def test_the_default_scale_is_right_at_any_head_size():
    ours = session(step(1, [2], heads=(1, 1)).ours())
    for size in (*range(1, 130), 192, 256, 65536):
        case = step(1, [2], heads=(1, 1), size=size)
        assert_expected(ours.run(None, case.feed), case)


def test_every_float16_survives_and_every_float32_rounds_as_in_numpy():
    halves = np.arange(1 << 16, dtype=np.uint16).view(np.float16)
    exact = halves[np.isfinite(halves)].astype(np.float32)
    nudged = [(exact.view(np.int32) + by).view(np.float32) for by in (0, 0xFFF, 0x1000, 0x1001)]
    values = np.concatenate(
        [*nudged, exact + np.float32(2**-25), np.float32([np.inf, -1e9, 65520, 65519] * 8)]
    )
    values = values.reshape(-1, 1, 32)
    case = step(1, [1] * len(values), heads=(1, 1)).halved(*CACHE).fed(value=values)
    y, _, stored = run(case.ours(), case.feed)
    with np.errstate(over="ignore"):
        np.testing.assert_array_equal(stored[:, 0], values.astype(np.float16))
    np.testing.assert_allclose(y, stored[:, 0].astype(np.float32), rtol=1e-6)  # One key weighs 1.


@pytest.mark.parametrize("queries", [3, 40])
def test_the_cap_is_tanh(queries):
    q, k, v = normal(queries, 32, scale=3), normal(32, 90) + 2, normal(90, 32)
    weights = np.exp(5 * np.tanh(0.1 * q.astype(float) @ k / 5))
    assert sqnr(weights / weights.sum(1, keepdims=True) @ v, attention(q, k, v, scale=0.1, cap=5)) > 33


@pytest.mark.parametrize("halves", [False, True])
@pytest.mark.parametrize("options", [{}, {"local_window_size": 12, "sliding_window_cache": 1}])
def test_one_buffer_serves_as_past_and_present(options, halves):
    """Rows that hold no key are NaN, to show that they are neither read nor written."""
    rows, kind = 15 if options else 80, np.float16 if halves else np.float32
    buffers = [np.full((1, 2, rows, 32), np.nan, kind) for _ in CACHE]
    apart, length, ours = [np.zeros_like(x) for x in buffers], 0, None
    for seed, queries in enumerate([10, 1, 1, 20, *[1] * 9, 3, 1]):
        length += queries
        case = step(queries, [length], pairs=16, seed=seed, **options).fed(
            **dict(zip(CACHE, apart, strict=True))
        )
        ours = ours or session(case.ours())
        binding = ours.io_binding()
        for name, array in case.feed.items():
            binding.bind_cpu_input(name, array)
        binding.bind_output("y")
        for past, present, buffer in zip(CACHE, OUTPUTS[1:], buffers, strict=True):
            value = ort.OrtValue.ortvalue_from_numpy(buffer)
            binding.bind_ortvalue_input(past, value)
            binding.bind_ortvalue_output(present, value)
        ours.run_with_iobinding(binding)
        y, *apart = case.expected()
        np.testing.assert_array_equal(binding.get_outputs()[0].numpy(), y)
        for buffer, wanted in zip(buffers, apart, strict=True):
            held = wanted.any(axis=3)
            np.testing.assert_array_equal(buffer[held], wanted[held])
            assert np.isnan(buffer[:, :, length:]).all()


MISSHAPEN = {
    "rank 2": PROMPT.fed(query=PROMPT.feed["query"][0]),
    "not 4 heads": PROMPT.fed(query=PROMPT.feed["query"][..., 1:]),
    "no tokens": PROMPT.fed(query=PROMPT.feed["query"][:, :0]),
    "key and value": PROMPT.fed(value=PROMPT.feed["value"][:, 1:]),
    "key and value need": PROMPT.fed(key=None),
    "past_key and past_value": PROMPT.fed(past_value=normal(2, 2, 3, 32)),
    "past_value need": PROMPT.fed(past_key=None),
    "seqlens_k 2": PROMPT.fed(seqlens_k=np.int32([39])),
    "needs 1 element": PROMPT.fed(total_sequence_length=None),
    "cos_cache and": PROMPT.fed(sin_cache=None),
    "sin_cache need": PROMPT.fed(cos_cache=normal(50, 17), sin_cache=normal(50, 17)),
    "position_ids needs": step(3, [9], pairs=8).fed(position_ids=np.int64([[6, 7]])),
    "attention_bias": PROMPT.fed(attention_bias=normal(1, 1, 40, 39)),
    "attention_bias needs": PROMPT.fed(attention_bias=normal(1, 3, 40, 40)),
    "head_sink": PROMPT.fed(head_sink=normal(3)),
}


@pytest.mark.parametrize(("words", "case"), [*MISSHAPEN.items(), *HOSTILE])
def test_inputs_that_do_not_fit_fail_the_run(words, case):
    with pytest.raises(Exception, match=f"LutGroupQueryAttention: .*{words}"):
        run(case.ours(), case.feed)


@pytest.mark.parametrize(
    ("words", "attributes"),
    [
        ("the heads must", {"kv_num_heads": 0}),
        ("the heads must", {"num_heads": 2**40}),
        ("not a multiple", {"kv_num_heads": 3}),
        ("softcap", {"softcap": float("nan")}),
        ("local_window_size is 0", {"local_window_size": 0}),
        ("local_window_size is 5", {"local_window_size": 5, "causal": 0}),
        ("local_window_size is -1", {"sliding_window_cache": 1}),
    ],
)
def test_a_wrong_attribute_fails_the_load(words, attributes):
    assert words in load_failure(PROMPT.having(**attributes).ours())
