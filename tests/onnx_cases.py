"""ONNX's own node tests, from the installed package."""

import importlib

import numpy as np
import onnx
from onnx import TensorProto, helper
from onnx.backend.test.case import node as onnx_cases


def node_cases(modules):
    """Importing an op's module registers its cases. `collect_testcases` would build those of every op."""
    state = np.random.get_state()
    with np.errstate(all="ignore"):
        for name in modules:
            np.random.seed(0)
            importlib.import_module(f"{onnx_cases.__name__}.{name}")
    np.random.set_state(state)
    return list(onnx_cases._NodeTestCases)


def with_float_ends(model):
    """NumPy cannot pass bfloat16 to or from ONNX Runtime."""
    model = onnx.ModelProto.FromString(model.SerializeToString())
    graph = model.graph
    for port in (*graph.input, *graph.output):
        if port.type.tensor_type.elem_type == TensorProto.BFLOAT16:
            inner, port.name = port.name, f"{port.name}_float"
            port.type.tensor_type.elem_type = TensorProto.FLOAT
            if port in graph.input:
                graph.node.insert(0, helper.make_node("Cast", [port.name], [inner], to=TensorProto.BFLOAT16))
            else:
                graph.node.append(helper.make_node("Cast", [inner], [port.name], to=TensorProto.FLOAT))
    return model


def plain(x):
    return x.astype(np.float32) if x.dtype.name == "bfloat16" else x
