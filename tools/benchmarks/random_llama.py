"""Build a 4-bit onnxruntime-genai folder with SmolLM2-135M's shape and random weights.

python tools/benchmarks/random_llama.py FOLDER      # needs torch, transformers 5 and onnxruntime-genai
"""

import os
import subprocess
import sys
import tempfile

import torch
import transformers
from tokenizers import Tokenizer, models

SHAPE = {"hidden_size": 576, "intermediate_size": 1536, "num_hidden_layers": 30, "vocab_size": 49152}
HEADS = {"num_attention_heads": 9, "num_key_value_heads": 3}

if __name__ == "__main__":
    torch.manual_seed(0)
    config = transformers.LlamaConfig(
        **SHAPE, **HEADS, max_position_embeddings=8192, tie_word_embeddings=True
    )
    with tempfile.TemporaryDirectory() as work:
        transformers.AutoModelForCausalLM.from_config(config).save_pretrained(work)
        transformers.PreTrainedTokenizerFast(tokenizer_object=Tokenizer(models.BPE())).save_pretrained(work)
        builder = [sys.executable, "-m", "onnxruntime_genai.models.builder", "-p", "int4", "-e", "cpu"]
        places = ["-i", work, "-c", f"{work}/cache", "-o", sys.argv[1]]
        environment = os.environ | {"ORT_DISABLE_TELEMETRY": "1"}
        subprocess.run([*builder, *places, "--extra_options", "hf_token=false"], check=True, env=environment)
