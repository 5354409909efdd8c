"""Write every op's cases to stdout, to be run where pytest cannot: see run_cases.c and run_cases.py.

A record is a line, `KIND NAME SIZE TYPE RANK DIMS...`, and then SIZE bytes. The kinds:

    model    load this model              input   feed this tensor to the next run
    refuse   fail to load this model      expect  run, and get these bits (any NaN for a NaN)
    fail     run, and get our error

The argument names a set of cases. In `wrong` there is one case, whose last expected bit is flipped:
a runner must reject it.
"""

import os
import sys

import numpy as np
from onnx import helper

import onnxlut
from onnxlut.choices import BITS, METHODS
from tests.custom_ops import cases
from tests.custom_ops.attention import cases as attention
from tests.custom_ops.attention import group_query, self_attention
from tests.custom_ops.linear import cases as linear
from tests.custom_ops.linear import forgeries
from tests.custom_ops.nodes import SETTINGS, Setting, forged, rewritten


def _write(kind, name, data, *numbers):
    sys.stdout.buffer.write(f"{kind} {name} {len(data)} {' '.join(map(str, numbers))}\n".encode() + data)


def write_model(name, model, kind="model"):
    _write(kind, name, model.SerializeToString(), 0, 0)


def write_run(feeds, expected, output="y", outcome="expect"):
    for kind, name, x in [*(("input", *feed) for feed in feeds.items()), (outcome, output, expected)]:
        _write(kind, name, x.tobytes(), helper.np_dtype_to_tensor_dtype(x.dtype), x.ndim, *x.shape)


def write_softmax():
    for setting in SETTINGS:
        write_model(setting, rewritten(setting))
        for x in cases.inputs(setting.method):
            write_run({"x": x}, setting.expected(x))
    longest = cases.longest_rows()
    for setting in (Setting(method, bits) for method in METHODS for bits in (8, 16)):
        write_model(f"longest-{setting}", rewritten(setting))
        write_run({"x": longest}, setting.expected(longest))
    x = np.random.default_rng(0).normal(size=(19, 70, 53)).astype(np.float32)
    for axis in range(3):
        write_model(f"axis{axis}", rewritten(Setting(), 3, axis))
        write_run({"x": x}, Setting().expected(x, axis))


def write_forgeries():
    for number, refusals in enumerate(cases.REFUSALS.values()):
        for changes in refusals:
            write_model(f"refusal{number}", forged(**changes), "refuse")
    # The NumPy model has only the real tables, so here the scalar kernel is the reference.
    os.environ["ONNXLUT_KERNEL"] = "scalar"
    for method, bits, seed in ((m, b, seed) for m in METHODS for b in BITS for seed in range(4)):
        model = cases.odd_tables(method, bits, seed)
        write_model(f"odd-{method}-{bits}-{seed}", model)
        session = onnxlut.session(model, threads=1)
        for x in cases.odd_table_inputs():
            write_run({"x": x}, session.run(None, {"x": x})[0])


def write_attention():
    randoms = ((f"random{seed}", attention.random_case(seed)) for seed in range(100))
    for name, case in (*attention.named_cases(), *randoms):
        write_model(f"attention-{name}", case.model())
        write_run(case.feeds(), case.expected())


def write_group_query():
    for seed in range(30):
        step = group_query.random_step(seed)
        step = step.halved("past_key", "past_value") if seed % 3 == 0 and "past_key" in step.feed else step
        write_model(f"group-query{seed}", step.ours())
        for output, expected in zip(step.outputs, step.expected(), strict=True):
            if expected.dtype == np.float32:
                write_run(step.feed, expected, output)
    for number, (_, step) in enumerate(group_query.HOSTILE):
        write_model(f"group-query-hostile{number}", step.ours())
        write_run(step.feed, np.zeros(0, np.float32), outcome="fail")


def write_self_attention():
    for seed in range(30):
        case = self_attention.random_case(seed)
        write_model(f"self-attention{seed}", case.model())
        for output, expected in zip(case.outputs, case.expected(), strict=True):
            write_run(case.feed, expected, output)
    for number, (_, case) in enumerate(self_attention.BAD_ATTRIBUTES):
        write_model(f"self-attention-attribute{number}", case.model(), "refuse")
    for number, (_, case) in enumerate(self_attention.BAD_INPUTS):
        write_model(f"self-attention-input{number}", case.model())
        write_run(case.feed, np.zeros(0, np.float32), outcome="fail")


def write_linear():
    """The weights are fed, so that each has an allocation of its own size."""
    randoms = ((f"random{seed}", linear.random_case(seed)) for seed in range(60))
    for name, case in (*linear.named_cases(), *randoms, *linear.embedding_cases()):
        write_model(f"linear-{name}", case.model(fed=True))
        feeds = case.feeds() | {key: array for key, array in case.constants().items() if array is not None}
        for output, expected in case.expected().items():
            write_run(feeds, expected, output)
    for number, (_, model) in enumerate(forgeries.bad_attributes()):
        write_model(f"linear-attribute{number}", model, "refuse")
    for number, (_, model, feeds) in enumerate(forgeries.bad_inputs()):
        write_model(f"linear-input{number}", model)
        write_run(feeds, np.zeros(0, np.float32), outcome="fail")


def write_wrong():
    x = cases.every_sum()
    wrong = Setting().expected(x)
    wrong.view(np.uint32)[-1, -1] ^= 1
    write_model("wrong", rewritten(Setting()))
    write_run({"x": x}, wrong)


SETS = {
    "softmax": [write_softmax, write_forgeries],
    "products": [write_attention, write_group_query, write_self_attention, write_linear],
    "wrong": [write_wrong],
}

if __name__ == "__main__":
    for write in SETS[sys.argv[1]]:
        write()
