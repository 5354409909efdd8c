"""Perplexity of distilgpt2 with its attention as GroupQueryAttention, before and after a rewrite.

python -m tools.accuracy.group_query_perplexity MODELS/distilgpt2 --text test.txt

Weights stay float, so the loss is attention's alone. The model has no rotary embeddings or shared heads.
"""

import json
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnx
import onnx.parser
import onnxruntime as ort
from numpy.typing import NDArray

import onnxlut
from tools.evaluation.tasks.text import Tokenizer

_LAYER = """
    a{i} = LayerNormalization(x{i}, "{h}.ln_1.weight", "{h}.ln_1.bias")
    b{i} = MatMul(a{i}, "{h}.attn.c_attn.weight")  qkv{i} = Add(b{i}, "{h}.attn.c_attn.bias")
    c{i}, present_key{i}, present_value{i} = com.microsoft.GroupQueryAttention
        <num_heads = {heads}, kv_num_heads = {heads}>(qkv{i}, "", "", past_key{i}, past_value{i}, last, total)
    d{i} = MatMul(c{i}, "{h}.attn.c_proj.weight")  e{i} = Sum(x{i}, d{i}, "{h}.attn.c_proj.bias")
    f{i} = LayerNormalization(e{i}, "{h}.ln_2.weight", "{h}.ln_2.bias")
    g{i} = MatMul(f{i}, "{h}.mlp.c_fc.weight")  h{i} = com.microsoft.FastGelu(g{i}, "{h}.mlp.c_fc.bias")
    j{i} = MatMul(h{i}, "{h}.mlp.c_proj.weight")  x{next} = Sum(e{i}, j{i}, "{h}.mlp.c_proj.bias")
"""


def as_group_query(export: Path) -> onnx.ModelProto:
    """A GPT-2 export's weights in a new graph."""
    config = json.loads((export / "config.json").read_text())
    layers, heads, width = config["n_layer"], config["n_head"], config["n_embd"]
    caches = [f"{part}{i}" for i in range(layers) for part in ("key", "value")]
    pasts, presents = (
        ", ".join(f"float[1, {heads}, ?, {width // heads}] {time}_{name}" for name in caches)
        for time in ("past", "present")
    )
    body = "".join(_LAYER.format(i=i, next=i + 1, h=f"transformer.h.{i}", heads=heads) for i in range(layers))
    model = onnx.parser.parse_model(f"""<ir_version: 8, opset_import: ["": 17, "com.microsoft": 1]>
        gpt2 (int64[1, n] ids, int64[1, n] positions, int32[1] last, int32 total, {pasts})
        => (float[n, ?] logits, {presents}) <int64[1] batch = {{0}}> {{
            t = Gather("transformer.wte.weight", ids)  p = Gather("transformer.wpe.weight", positions)
            x0 = Add(t, p)  {body}
            z = LayerNormalization(x{layers}, "transformer.ln_f.weight", "transformer.ln_f.bias")
            rows = Squeeze(z, batch)  logits = Gemm<transB = 1>(rows, "transformer.wte.weight")
        }}""")
    weights = onnx.load(export / "model.onnx").graph.initializer
    model.graph.initializer.extend(t for t in weights if t.name.startswith("transformer."))
    return model


def surprise(session: ort.InferenceSession, window: NDArray[Any], chunk: int) -> float:
    """The mean over a window, which goes through the cache `chunk` tokens at a time."""
    ports = [port for port in session.get_inputs() if port.name.startswith("past")]
    caches = [np.zeros((1, port.shape[1], 0, port.shape[3]), np.float32) for port in ports]
    total = 0.0
    for start in range(0, len(window) - 1, chunk):
        at = np.arange(start, min(start + chunk, len(window) - 1))
        feed = {"ids": window[None, at], "positions": at[None], "last": at[-1:].astype(np.int32)}
        feed["total"] = np.array(at[-1] + 1, np.int32)
        logits, *caches = session.run(None, feed | {p.name: x for p, x in zip(ports, caches, strict=True)})
        for row, target in zip(logits, window[at + 1], strict=True):
            total += float(np.log(np.exp(row - row.max()).sum()) + row.max() - row[target])
    return total / (len(window) - 1)


@click.command(help=__doc__)
@click.argument("export", type=click.Path(exists=True, path_type=Path))
@click.option("--text", type=click.Path(exists=True, path_type=Path), required=True)
@click.option("--windows", default=24, help="How many of 1,024 tokens, spread over the text.")
@click.option("--chunk", default=1024, help="Tokens a run. Up to 8 take the path of single steps.")
def main(export: Path, text: Path, windows: int, chunk: int) -> None:
    ids = np.array(Tokenizer(export).ids(text.read_text(encoding="utf-8")), np.int64)
    every = ids[: len(ids) // 1024 * 1024].reshape(-1, 1024)
    chosen, original = every[:: max(len(every) // windows, 1)][:windows], as_group_query(export)
    print(
        f"{len(chosen)} windows, {chunk} tokens a run\n\n| Attention | Perplexity | Change |\n|---|--:|--:|"
    )
    perplexities = []
    for backend in (None, "op", "fused"):
        model = onnxlut.rewrite(original, backend=backend, quantize=False).model if backend else original
        session = onnxlut.session(model, threads=1)
        perplexities.append(np.exp(np.mean([surprise(session, window, chunk) for window in chosen])))
        change = perplexities[-1] / perplexities[0] - 1
        print(f"| {backend or 'ONNX Runtime'} | {perplexities[-1]:.3f} | {change:+.2%} |", flush=True)


if __name__ == "__main__":
    main()
