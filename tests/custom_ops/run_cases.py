"""Run the cases of write_cases.py from stdin, with nothing but NumPy and any ONNX Runtime.

python run_cases.py LIBRARY < cases
"""

import sys

import numpy as np
import onnxruntime as ort

TYPES = {1: np.float32, 3: np.int8, 5: np.int16, 6: np.int32, 7: np.int64, 9: np.bool_, 10: np.float16}


def load(model):
    options = ort.SessionOptions()
    options.log_severity_level = 4
    options.intra_op_num_threads = 2
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.register_custom_ops_library(sys.argv[1])
    return ort.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def is_refused(call, *arguments):
    try:
        call(*arguments)
    except Exception as error:
        return "ai.onnxlut::" in str(error)
    return False


def same_bits(actual, expected):
    if actual.shape != expected.shape:
        return False
    return np.all(
        (actual.view(np.uint32) == expected.view(np.uint32)) | np.isnan(actual) & np.isnan(expected)
    )


def main():
    feeds, checked, failed = {}, 0, 0
    while line := sys.stdin.buffer.readline():
        kind, name, *numbers = line.decode().split()
        size, element_type, _, *shape = map(int, numbers)
        data = sys.stdin.buffer.read(size)
        if kind == "model":
            case, session = name, load(data)
            continue
        if kind == "input":
            feeds[name] = np.frombuffer(data, TYPES[element_type]).reshape(shape)
            continue
        if kind == "refuse":
            case, passed = name, is_refused(load, data)
        elif kind == "fail":
            passed, feeds = is_refused(session.run, [name], feeds), {}
        else:
            passed = same_bits(session.run([name], feeds)[0], np.frombuffer(data, np.float32).reshape(shape))
            feeds = {}
        checked, failed = checked + 1, failed + (not passed)
        if not passed:
            print(f"FAILED {case} {shape}")
    print(f"ONNX Runtime {ort.__version__}: {checked} cases, {failed} failed")
    return int(failed > 0 or checked == 0)


if __name__ == "__main__":
    sys.exit(main())
