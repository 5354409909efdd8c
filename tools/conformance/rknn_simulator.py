"""python rknn_simulator.py MODEL.onnx INPUTS.npz OUTPUT.npy: run once on Rockchip's simulator of an RK3588.

It runs in RKNN's own environment, so it imports nothing of ours. The NPU computes in float16.
"""

import sys
from importlib import import_module

import numpy as np


def main(model: str, inputs: str, output: str) -> None:
    rknn = import_module("rknn.api").RKNN()
    rknn.config(target_platform="rk3588")
    if rknn.load_onnx(model) or rknn.build(do_quantization=False) or rknn.init_runtime():
        sys.exit("RKNN refused the model")
    arrays = list(np.load(inputs).values())
    np.save(output, rknn.inference(arrays, data_format=["nchw"] * len(arrays))[0])


if __name__ == "__main__":
    main(*sys.argv[1:])
