"""python -m tests.guides: run every command and Python example of the README and the guides.

Each page gets a new folder, with small models under the names that it uses. CI runs this, and not pytest,
because one guide needs a cross-compiler.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import onnx

from tests.decoders import genai_folder
from tools import small_models
from tools.rv32 import program

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs/guides").glob("*.md"))]
# These set up the checkout itself, so they must stand in one of CI's own scripts instead.
SET_UP = ("make ", "pip install ")
SCRIPTS = "".join((ROOT / name).read_text() for name in (".ci/run", "tools/ci/check_install.sh"))


def furnish(folder):
    onnx.save(small_models.encoder(layers=1), folder / "model.onnx")
    genai_folder(folder / "llama")
    text = Path(shutil.copy(ROOT / "tools/sentences.txt", folder)).read_text()
    words = list(dict.fromkeys(["?", *text.split()]))[: small_models.VOCABULARY]
    model = {"type": "WordLevel", "vocab": {word: i for i, word in enumerate(words)}, "unk_token": "?"}
    tokenizer = {"version": "1.0", "added_tokens": [], "pre_tokenizer": {"type": "WhitespaceSplit"}}
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer | {"model": model}))
    # The pinned copy that tools.rv32 installs has no launcher.
    (folder / "emx-onnx-cgen").write_text('#!/bin/sh\nexec python -m emx_onnx_cgen "$@"\n')
    (folder / "emx-onnx-cgen").chmod(0o755)


def examples(page):
    for language, body in re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python":
            yield language, body
        else:
            lines = body.replace("\\\n", "").splitlines()
            yield from ((language, line.partition("  #")[0].strip()) for line in lines)


def fault(language, text, folder):
    if language == "sh" and text.startswith(SET_UP):
        return None if text in SCRIPTS else "no script of CI runs it"
    paths = {
        "PATH": [folder, Path(sys.executable).parent, os.environ["PATH"]],
        "PYTHONPATH": [ROOT, program.COMPILER],
    }
    done = subprocess.run(
        [language, "-c", text],
        cwd=folder,
        env=os.environ | {name: os.pathsep.join(map(str, entries)) for name, entries in paths.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    return f"exit status {done.returncode}\n{done.stdout}" if done.returncode else None


def main():
    program.install()
    faults = []
    for page in PAGES:
        with tempfile.TemporaryDirectory() as name:
            furnish(folder := Path(name))
            found = list(examples(page))
            assert found, f"{page.name} has no example"
            for language, text in found:
                faults.append(fault(language, text, folder))
                print(f"{page.name}: {text.splitlines()[0]}: {faults[-1] or 'ok'}", flush=True)
    sys.exit(any(faults))


if __name__ == "__main__":
    main()
