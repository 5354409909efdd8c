"""What `rewrite` itself costs: against ORT's quantizer, on a model over 2 GB, and as nodes multiply.

python -m tools.benchmarks.rewrite build/models/distilbert/model.onnx
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper

_QUANTIZER = """
import sys
from onnxruntime.quantization import quantize_dynamic
quantize_dynamic(sys.argv[1], sys.argv[2], per_channel=sys.argv[3] == "channel",
                 op_types_to_quantize=["MatMul", "Gather"], extra_options={"EnableSubgraph": True})
"""
# A child's peak memory starts at its parent's, so a small process stands between.
_METER = """
import os, subprocess, sys
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass
class Cost:
    seconds: float
    peak_bytes: int

    def __str__(self) -> str:
        return f"{self.seconds:6.2f} s {self.peak_bytes / 1e6:6.0f} MB"


def measure(*arguments: object) -> Cost:
    command = [sys.executable, "-c", _METER, sys.executable, *map(str, arguments)]
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(done.stderr)
    return Cost(time.perf_counter() - start, int(done.stdout))


def best_of(rounds: int, commands: dict[str, list[object]]) -> dict[str, Cost]:
    """Takes the commands in turn, so that a slow spell of the machine falls on all."""
    runs = [{name: measure(*command) for name, command in commands.items()} for _ in range(rounds)]
    return {
        name: Cost(min(run[name].seconds for run in runs), max(run[name].peak_bytes for run in runs))
        for name in commands
    }


def rewrite_command(model: Path, folder: Path, *flags: str) -> list[object]:
    return ["-m", "onnxlut", "rewrite", model, "-o", folder / "out.onnx", *flags]


def write_chain(path: Path, layers: int, width: int) -> Path:
    """`layers` of MatMul, Softmax and Add, with their weights in a data file."""
    weight = np.random.default_rng(0).standard_normal((width, width), np.float32).tobytes()
    x, y = (helper.make_tensor_value_info(f"h{i}", TensorProto.FLOAT, ["n", width]) for i in (0, layers))
    graph = helper.make_graph([], "chain", [x], [y])
    with path.with_suffix(".data").open("wb") as data:
        for i in range(layers):
            tensor = graph.initializer.add(name=f"w{i}", data_type=TensorProto.FLOAT, dims=[width, width])
            tensor.data_location = TensorProto.EXTERNAL
            place = {"location": f"{path.stem}.data", "offset": data.tell(), "length": data.write(weight)}
            for key, value in place.items():
                tensor.external_data.add(key=key, value=str(value))
            graph.node.add(op_type="MatMul", input=[f"h{i}", f"w{i}"], output=[f"s{i}"])
            graph.node.add(op_type="Softmax", input=[f"s{i}"], output=[f"p{i}"])
            graph.node.add(op_type="Add", input=[f"p{i}", f"h{i}"], output=[f"h{i + 1}"])
    model = helper.make_model(graph, ir_version=10, opset_imports=[helper.make_opsetid("", 17)])
    path.write_bytes(model.SerializeToString())
    return path


def against_the_quantizer(model: Path, folder: Path, rounds: int) -> None:
    # The quantizer writes beside its input, so it gets a copy.
    onnx.save(onnx.load(model), copy := folder / "copy.onnx")
    peers: dict[str, list[object]] = {
        f"quantize_dynamic, per {scale}": ["-c", _QUANTIZER, copy, folder / "peer.onnx", scale]
        for scale in ("channel", "tensor")
    }
    costs = best_of(rounds, {"onnxlut rewrite": rewrite_command(copy, folder), **peers})
    ours = costs.pop("onnxlut rewrite")
    print(f"{'onnxlut rewrite':32}{ours}")
    for name, peer in costs.items():
        slower, larger = ours.seconds / peer.seconds, ours.peak_bytes / peer.peak_bytes
        print(f"{name:32}{peer}   rewrite takes {slower:.2f}x the time, {larger:.2f}x the memory")


def over_two_gigabytes(folder: Path) -> None:
    model = write_chain(folder / "large.onnx", layers=9, width=8192)
    print(f"A model of {model.with_suffix('.data').stat().st_size / 1e9:.2f} GB")
    for flags in (("--no-quantize", "--no-check"), ()):
        print(f"  {' '.join(flags) or 'defaults':30}{measure(*rewrite_command(model, folder, *flags))}")


def ten_times_the_nodes(folder: Path, rounds: int) -> None:
    models = {
        f"{3 * layers:,} nodes": write_chain(folder / f"{layers}.onnx", layers, 32) for layers in (100, 1000)
    }
    for flags in (("--no-check",), ()):
        costs = best_of(rounds, {name: rewrite_command(m, folder, *flags) for name, m in models.items()})
        small, large = costs.values()
        times = ", ".join(f"{name} in {cost.seconds:.2f} s" for name, cost in costs.items())
        print(f"{' '.join(flags) or 'defaults':32}{times}: {large.seconds / small.seconds:.1f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model", type=Path, help="a float model, such as DistilBERT")
    parser.add_argument("--only", choices=("quantizer", "large", "nodes"))
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    with tempfile.TemporaryDirectory() as name:
        if args.only in (None, "quantizer"):
            against_the_quantizer(args.model, Path(name), args.rounds)
        if args.only in (None, "large"):
            over_two_gigabytes(Path(name))
        if args.only in (None, "nodes"):
            ten_times_the_nodes(Path(name), args.rounds)


if __name__ == "__main__":
    main()
