"""The attention ops' cases for write_cases.py."""

import numpy as np

from tests.custom_ops.attention import cases as attention
from tests.custom_ops.attention import group_query, self_attention
from tests.custom_ops.records import write_model, write_run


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


def write():
    write_attention()
    write_group_query()
    write_self_attention()
