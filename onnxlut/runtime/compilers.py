"""QNN and IREE, which compile a model for one set of input shapes.

They print freely and may crash, so `isolated.py` runs this module's functions in a process of their own.
"""

import importlib
import platform
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime as ort
from numpy.typing import NDArray

from onnxlut.model.files.load import load
from onnxlut.model.files.save import save
from onnxlut.model.protos import opset_of, stored_names
from onnxlut.runtime import sessions

Tensors = dict[str, NDArray[Any]]

# Off a Snapdragon, the library emulates the NPU that these name: that of a Snapdragon 8 Gen 3.
_EMULATED_NPU = {"soc_model": "57", "htp_arch": "75", "vtcm_mb": "8"}
_IREE_OLDEST_OPSET = 17
_IREE_FLAGS = ("--iree-llvmcpu-target-cpu=host", "--mlir-print-op-on-diagnostic=false")


@dataclass
class Placement:
    """How many partitions ran on the accelerator, and how many nodes of each op stayed on the CPU."""

    partitions: int
    cpu_ops: dict[str, int]


@dataclass
class Compiled:
    compute: Callable[[Tensors], list[NDArray[Any]]]
    placement: Placement | None = None


def with_shapes(model: Path, shapes: Mapping[str, tuple[int, ...]], target: Path) -> Path:
    """A copy whose inputs have these shapes, and that records no other size, since one may be stale."""
    sized = load(model)
    graph = sized.proto.graph
    for info in graph.input:
        if info.name in shapes:
            info.type.tensor_type.shape.Clear()
            info.type.tensor_type.shape.dim.extend(
                onnx.TensorShapeProto.Dimension(dim_value=size) for size in shapes[info.name]
            )
    for info in (*graph.value_info, *graph.output):
        for dim in info.type.tensor_type.shape.dim:
            dim.Clear()
    save(sized, target)
    return target


def qnn(model: Path, threads: int | None) -> Compiled:
    package = importlib.import_module("onnxruntime_qnn")
    name = package.get_ep_name()
    if not any(device.ep_name == name for device in ort.get_ep_devices()):
        ort.register_execution_provider_library(name, package.get_library_path())
    options = sessions.quiet_options()
    options.intra_op_num_threads = threads or 0
    options.add_session_config_entry("session.record_ep_graph_assignment_info", "1")
    settings = {"backend_path": package.get_qnn_htp_path()}
    settings |= _EMULATED_NPU if platform.machine().lower() in ("x86_64", "amd64") else {}
    options.add_provider_for_devices([d for d in ort.get_ep_devices() if d.ep_name == name], settings)
    # With its fallback, ONNX Runtime answers a failure by running the whole model on the CPU.
    session = ort.InferenceSession(str(model), options, enable_fallback=False)
    parts = session.get_provider_graph_assignment_info()
    left = Counter(node.op_type for part in parts if part.ep_name != name for node in part.get_nodes())
    placement = Placement(sum(part.ep_name == name for part in parts), dict(left.most_common()))
    return Compiled(lambda feed: list(session.run(None, feed)), placement)


def iree(model: Path, threads: int | None) -> Compiled:
    """It runs on the calling thread."""
    compiler, runtime = (importlib.import_module(f"iree.{part}") for part in ("compiler", "runtime"))
    importer = importlib.import_module("iree.compiler.tools.import_onnx.__main__")
    proto, source = load(model).proto, model.with_suffix(".mlir")
    upgrade = [f"--opset-version={_IREE_OLDEST_OPSET}"] * ((opset_of(proto) or 0) < _IREE_OLDEST_OPSET)
    importer.main(importer.parse_arguments([str(model), "-o", str(source), *upgrade]))
    flags = [*_IREE_FLAGS, *["--mlir-disable-threading"] * (threads == 1)]
    binary = compiler.compile_file(str(source), target_backends=["llvm-cpu"], extra_args=flags)
    module = runtime.load_vm_flatbuffer(binary, driver="local-sync")
    # The others are its initializer, and the same function without the wait for its result.
    main = next(n for n in module.vm_module.function_names if n != "__init" and not n.endswith("$async"))
    stored = set(stored_names(proto.graph))
    names = [info.name for info in proto.graph.input if info.name not in stored]
    types = [onnx.helper.tensor_dtype_to_np_dtype(y.type.tensor_type.elem_type) for y in proto.graph.output]

    def compute(feed: Tensors) -> list[NDArray[Any]]:
        if fed := stored & feed.keys():
            raise ValueError(f"it compiles the stored value of {min(fed)!r} in, so that cannot be fed")
        results = module[main](*(feed[name] for name in names))
        arrays = [np.array(y.to_host()) for y in (results if len(types) > 1 else [results])]
        # Its integers have no sign.
        return [y.view(kind) if kind.kind == "u" else y for y, kind in zip(arrays, types, strict=True)]

    return Compiled(compute)


COMPILERS = {"qnn": qnn, "iree": iree}
