"""Time LutGroupQueryAttention beside ONNX Runtime's GroupQueryAttention, with one buffer as past and present.

python -m tools.benchmarks.group_query [--shape 9x3x64x2048+0] [--threads 1]
"""

import re
from functools import partial

import click
import numpy as np
import onnx
import onnxruntime as ort
from onnx import helper

import onnxlut
from tools.common.timing import Call, processor, race

SHAPES = (
    "9x3x64x2048+0",
    "9x3x64x128+0",
    "9x3x64x1+2048",
    "9x3x64x1+128",
    "32x8x128x1+2048",
    "4x1x256x1+2048",
    "9x3x64x9+2048",
    "9x3x64x2048+0:softcap",
    "9x3x64x1+2048:float16",
)


class Step:
    """From `HEADSxKV_HEADSxSIZExNEW+PAST`, with packed projections and rotary, as genai builds it."""

    def __init__(self, shape: str) -> None:
        found = re.fullmatch(r"(\d+)x(\d+)x(\d+)x(\d+)\+(\d+)(:softcap|:float16)?", shape)
        if not found:
            raise click.BadParameter(f"{shape!r} should look like {SHAPES[0]}")
        heads, kv_heads, size, new, past = map(int, found.groups()[:5])
        dtype, rng = np.dtype("f2" if found[6] == ":float16" else "f4"), np.random.default_rng(0)
        cache = (1, kv_heads, past + new, size)
        shapes = {"qkv": (1, new, (heads + 2 * kv_heads) * size), "past_key": cache, "past_value": cache}
        self.feed = {name: rng.standard_normal(dims).astype(dtype) for name, dims in shapes.items()}
        self.feed |= {"last": np.array([past + new - 1], np.int32), "total": np.array(past + new, np.int32)}
        angles = np.outer(np.arange(past + new), 1e4 ** -np.arange(0, 1, 2 / size))
        tables = {"cos": np.cos(angles).astype(dtype), "sin": np.sin(angles).astype(dtype)}
        node = helper.make_node(
            "GroupQueryAttention",
            ["qkv", "", "", "past_key", "past_value", "last", "total", *tables],
            ["y", "present_key", "present_value"],
            domain="com.microsoft",
            num_heads=heads,
            kv_num_heads=kv_heads,
            do_rotary=1,
            softcap=50.0 if found[6] == ":softcap" else 0.0,
        )
        graph = helper.make_graph(
            [node],
            "step",
            [
                helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)
                for name, x in self.feed.items()
            ],
            [onnx.ValueInfoProto(name=name) for name in node.output],
            [onnx.numpy_helper.from_array(table, name) for name, table in tables.items()],
        )
        opsets = [helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)]
        self.model = helper.make_model(graph, ir_version=8, opset_imports=opsets)

    def set_up(self, model: onnx.ModelProto, threads: int) -> Call:
        session = onnxlut.session(model, threads)
        binding = session.io_binding()
        binding.bind_output("y")
        for name, array in self.feed.items():
            value = ort.OrtValue.ortvalue_from_numpy(array)
            binding.bind_ortvalue_input(name, value)
            if name.startswith("past"):
                binding.bind_ortvalue_output(name.replace("past", "present"), value)
        return partial(session.run_with_iobinding, binding)


@click.command(help=__doc__)
@click.option("--shape", "shapes", multiple=True, default=SHAPES)
@click.option("--threads", default=1)
@click.option("--rounds", default=5)
def main(shapes: tuple[str, ...], threads: int, rounds: int) -> None:
    print(f"{processor()}, ONNX Runtime {ort.__version__}, threads: {threads}\n")
    print("| Heads x KV heads x size x new + past | ORT, µs | fused, µs | Speed-up |\n|---|--:|--:|--:|")
    for shape in shapes:
        step = Step(shape)
        models = {"ort": step.model, "fused": onnxlut.rewrite(step.model, backend="fused").model}
        best = race({name: partial(step.set_up, model, threads) for name, model in models.items()}, rounds)
        theirs, ours = best["ort"] * 1e6, best["fused"] * 1e6
        print(f"| {shape} | {theirs:,.0f} | {ours:,.0f} | {theirs / ours:.2f} |", flush=True)


if __name__ == "__main__":
    main()
