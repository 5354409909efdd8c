"""A Llama checkpoint as a GGUF file for llama.cpp. It has no vocabulary, so it takes token ids."""

import json
from pathlib import Path

import gguf
import ml_dtypes
import numpy as np

from tools.evaluation.runtime import Array

_TYPES = {"F32": np.float32, "F16": np.float16, "BF16": ml_dtypes.bfloat16}


def write_gguf(checkpoint: Path, path: Path, kind: str = "Q8_0") -> Path:
    """`checkpoint` is a folder with config.json and model.safetensors. Every matrix gets the type `kind`."""
    config = json.loads((checkpoint / "config.json").read_text(encoding="utf-8"))
    layers, heads = config["num_hidden_layers"], config["num_attention_heads"]
    kv_heads = config["num_key_value_heads"]
    writer = gguf.GGUFWriter(path, "llama")
    writer.add_tokenizer_model("no_vocab")
    writer.add_vocab_size(config["vocab_size"])
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_block_count(layers)
    writer.add_head_count(heads)
    writer.add_head_count_kv(kv_heads)
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_rope_freq_base(config["rope_theta"])
    names, quantized = (
        gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, layers),
        gguf.GGMLQuantizationType[kind],
    )
    for name, values in _tensors(checkpoint / "model.safetensors").items():
        if name.endswith(("q_proj.weight", "k_proj.weight")):
            values = _interleaved(values, heads if "q_proj" in name else kv_heads)
        stored = names.get_name(name, try_suffixes=(".weight",))
        if stored is None:
            raise ValueError(f"{name} is not a tensor of a Llama")
        if values.ndim == 1:
            writer.add_tensor(stored, values)
        else:
            writer.add_tensor(stored, gguf.quants.quantize(values, quantized), raw_dtype=quantized)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def _tensors(path: Path) -> dict[str, Array]:
    data = np.memmap(path, np.uint8, "r")
    start = 8 + int(data[:8].view("<u8")[0])
    entries = {name: e for name, e in json.loads(data[8:start].tobytes()).items() if name != "__metadata__"}
    raw = {
        name: data[start:][slice(*e["data_offsets"])].view(_TYPES[e["dtype"]]) for name, e in entries.items()
    }
    return {name: np.array(raw[name], np.float32).reshape(e["shape"]) for name, e in entries.items()}


def _interleaved(weights: Array, heads: int) -> Array:
    """llama.cpp rotates neighbouring channels, where the checkpoint pairs the two halves of a head."""
    return weights.reshape(heads, 2, -1, weights.shape[1]).swapaxes(1, 2).reshape(weights.shape)
