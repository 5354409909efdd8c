"""The linear ops' cases for write_cases.py."""

import numpy as np

from tests.custom_ops.linear import cases as linear
from tests.custom_ops.linear import forgeries
from tests.custom_ops.records import write_model, write_run


def write():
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
