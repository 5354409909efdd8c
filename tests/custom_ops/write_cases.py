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
from importlib import import_module
from pathlib import Path

import numpy as np

import onnxlut
from onnxlut.choices import BITS, METHODS
from tests.custom_ops import cases
from tests.custom_ops.nodes import SETTINGS, Setting, forged, rewritten
from tests.custom_ops.records import write_model, write_run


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


def write_folders():
    for path in sorted(Path(__file__).parent.glob("*/replays.py")):
        import_module(f"tests.custom_ops.{path.parent.name}.replays").write()


def write_wrong():
    x = cases.every_sum()
    wrong = Setting().expected(x)
    wrong.view(np.uint32)[-1, -1] ^= 1
    write_model("wrong", rewritten(Setting()))
    write_run({"x": x}, wrong)


SETS = {
    "softmax": [write_softmax, write_forgeries],
    "products": [write_folders],
    "wrong": [write_wrong],
}

if __name__ == "__main__":
    for write in SETS[sys.argv[1]]:
        write()
