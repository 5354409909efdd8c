"""Time llama.cpp. This runs in a Python that has llama-cpp-python and gguf, and need not have onnxlut.

It reads a request as JSON from standard input, and writes the fields of a `Timing`.
"""

import importlib
import json
import statistics
import sys
import time


def main() -> None:
    llama_cpp, gguf = map(importlib.import_module, ("llama_cpp", "gguf"))
    request = json.load(sys.stdin)
    prompt, steps, threads = request["prompt"], request["steps"], request["threads"]
    settings = {"n_ctx": len(prompt) + len(steps), "n_threads": threads, "n_threads_batch": threads}
    model = llama_cpp.Llama(request["path"], n_batch=len(prompt), verbose=False, **settings)
    model.eval(prompt[:2])  # Its weights are mapped, and this brings them into memory.
    model.reset()
    seconds = []
    for tokens in (prompt, *([token] for token in steps)):
        start = time.perf_counter()
        model.eval(tokens)
        seconds.append(time.perf_counter() - start)

    sizes = {tensor.name: int(tensor.n_bytes) for tensor in gguf.GGUFReader(request["path"]).tensors}
    looked_up = sizes["token_embd.weight"] if "output.weight" in sizes else 0
    family = model.metadata["general.architecture"]
    layers, width, heads, kv_heads = (
        int(model.metadata[f"{family}.{key}"])
        for key in ("block_count", "embedding_length", "attention.head_count", "attention.head_count_kv")
    )
    head_size = int(model.metadata.get(f"{family}.attention.key_length", width // heads))
    timing = {"prompt_seconds": seconds[0], "step_seconds": statistics.median(seconds[1:])}
    # Keys and values are float16.
    timing |= {
        "weight_bytes": sum(sizes.values()) - looked_up,
        "token_bytes": 4 * layers * kv_heads * head_size,
    }
    json.dump(timing, sys.stdout)


if __name__ == "__main__":
    main()
