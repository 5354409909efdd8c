"""A small Llama with random weights, as onnxruntime-genai's builder lays it out."""

import json

import numpy as np
import onnx

from tests.support import normal, parse

VOCABULARY, WIDTH, HEADS, KV_HEADS, SIZE, LAYERS, LONGEST = 96, 64, 4, 2, 16, 2, 160


def _four_bit(weights, name, x, columns):
    rng = np.random.default_rng(len(weights))
    weights[f"{name}_codes"] = rng.integers(0, 256, (columns, WIDTH // 32, 16), np.uint8)
    weights[f"{name}_scales"] = np.full((columns, WIDTH // 32), 0.025, np.float32)
    attributes = f"K = {WIDTH}, N = {columns}, bits = 4, block_size = 32"
    return f" {name} = com.microsoft.MatMulNBits<{attributes}>({x}, {name}_codes, {name}_scales) "


def llama(window=None):
    """With a `window`, the first layer has a sliding cache, as in Gemma."""
    angles = np.outer(np.arange(LONGEST), 1e4 ** -np.arange(0, 1, 2 / SIZE)).astype(np.float32)
    weights = {"tokens": normal(VOCABULARY, WIDTH), "gains": np.ones(WIDTH, "f"), "one": 1, "ones": [1]}
    weights |= {"cos_cache": np.cos(angles), "sin_cache": np.sin(angles)}
    body = """count = ReduceSum<keepdims = 0>(attention_mask, ones)  less = Sub(count, ones)
        last = Cast<to = 6>(less)  shape = Shape(attention_mask)  length = Gather(shape, one)
        total = Cast<to = 6>(length)  x0 = Gather(tokens, input_ids)"""
    pasts, presents, known = [], [], []
    for i in range(LAYERS):
        sliding = f", local_window_size = {window}, sliding_window_cache = 1" if window and i == 0 else ""
        for ports, time, name in ((pasts, "past", "past_key_values"), (presents, "total", "present")):
            dims = (
                f"batch_size, {KV_HEADS}, {time}_{'sliding' if sliding else 'sequence'}_length, kv_cache_dim"
            )
            ports += [f'float[{dims}] "{name}.{i}.{part}"' for part in ("key", "value")]
        known.append(f"float[batch_size, sequence_length, {(HEADS + 2 * KV_HEADS) * SIZE}] qkv{i}")
        body += f" n{i} = SimplifiedLayerNormalization(x{i}, gains)"
        body += _four_bit(weights, f"qkv{i}", f"n{i}", (HEADS + 2 * KV_HEADS) * SIZE)
        body += f"""a{i}, "present.{i}.key", "present.{i}.value" = com.microsoft.GroupQueryAttention
            <num_heads = {HEADS}, kv_num_heads = {KV_HEADS}, do_rotary = 1{sliding}>(qkv{i}, "", "",
            "past_key_values.{i}.key", "past_key_values.{i}.value", last, total, cos_cache, sin_cache)"""
        body += _four_bit(weights, f"o{i}", f"a{i}", WIDTH)
        body += f"s{i} = Sigmoid(o{i})  m{i} = Mul(o{i}, s{i})  x{i + 1} = Add(x{i}, m{i})"
    body += _four_bit(weights, "logits", f"x{LAYERS}", VOCABULARY)
    text = f"""llama (int64[batch_size, sequence_length] input_ids,
        int64[batch_size, total_sequence_length] attention_mask, {", ".join(pasts)})
        => (float[batch_size, sequence_length, {VOCABULARY}] logits, {", ".join(presents)})
        <{", ".join(known)}> {{ {body} }}"""
    return parse(text, 21, weights, domains=["com.microsoft"])


def genai_config(window=None):
    decoder = {
        "filename": "model.onnx",
        "session_options": {"provider_options": []},
        **{"head_size": SIZE, "hidden_size": WIDTH, "num_hidden_layers": LAYERS},
        **{"num_attention_heads": HEADS, "num_key_value_heads": KV_HEADS},
    }
    if window:
        sliding = {
            "window_size": window,
            "layers": [0],
            "slide_key_value_cache": False,
            "slide_inputs": False,
        }
        decoder["sliding_window"] = sliding
    model = {"type": "llama", "vocab_size": VOCABULARY, "context_length": LONGEST, "decoder": decoder}
    model |= {"eos_token_id": VOCABULARY - 1, "pad_token_id": VOCABULARY - 1}
    return {"model": model, "search": {"max_length": LONGEST, "past_present_share_buffer": True}}


def genai_folder(folder, window=None, config=None):
    folder.mkdir(parents=True)
    onnx.save(llama(window), folder / "model.onnx", save_as_external_data=True, location="model.onnx.data")
    (folder / "genai_config.json").write_text(json.dumps(config or genai_config(window)))
    return folder
