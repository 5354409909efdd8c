"""python -m tests.guides: run every command and Python example of the README and the guides.

Each page gets a new folder, with models under the names that it uses. A `text` block is sample output, which
the commands since the last such block must print. CI runs this, and not pytest, because one guide needs a
cross-compiler, and some need the MiniLM that `make demo` fetches.
"""

import json
import math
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
from tools.conformance.install import COMPILER_PACKAGES, install_compilers
from tools.rv32 import program

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "docs/concepts.md", *sorted((ROOT / "docs/guides").glob("*.md"))]
# These show MiniLM's output, figures included. The others run on small models, where only the words agree.
ON_MINILM = ("README.md", "cpu.md", "phone.md")
DOWNLOADS = "<!-- needs a download -->\n"
NUMBER = r"\d[\d,]*(?:\.\d+)?"
# These set up the checkout itself, so they must stand in one of CI's own scripts instead.
SET_UP = ("make ", "pip install ")
SCRIPTS = "".join((ROOT / name).read_text() for name in (".ci/run", "tools/ci/check_install.sh"))


def furnish(folder):
    onnx.save(small_models.encoder(layers=1), folder / "model.onnx")
    (folder / "build/demo").mkdir(parents=True)
    shutil.copy(folder / "model.onnx", folder / "build/demo")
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
    blocks = re.findall(rf"^({DOWNLOADS})?```(sh|python|text)\n(.*?)^```", page.read_text(), re.M | re.S)
    for language, body in (block[1:] for block in blocks if not block[0]):
        if language != "sh":
            yield language, body
        else:
            lines = body.replace("\\\n", "").splitlines()
            yield from ((language, line.partition("  #")[0].strip()) for line in lines)


def agrees(shown, printed, figures):
    """Another CPU rounds differently, so a figure may be a little off."""
    words = [re.sub(NUMBER, "0", line).split() for line in (shown, printed)]
    numbers = ([float(n.replace(",", "")) for n in re.findall(NUMBER, line)] for line in (shown, printed))
    close = all(math.isclose(a, b, rel_tol=0.03, abs_tol=0.05) for a, b in zip(*numbers, strict=False))
    return words[0] == words[1] and (close or not figures)


def stale(sample, printed, figures):
    for shown in sample.splitlines():
        if shown != "..." and not any(agrees(shown, line, figures) for line in printed):
            return f"{shown!r} is not among\n" + "\n".join(printed)
    return None


def fault(language, text, folder, printed):
    if language == "sh" and text.startswith(SET_UP):
        return None if text in SCRIPTS else "no script of CI runs it"
    paths = {
        "PATH": [folder, Path(sys.executable).parent, os.environ["PATH"]],
        "PYTHONPATH": [ROOT, program.COMPILER, COMPILER_PACKAGES],
    }
    done = subprocess.run(
        [language, "-c", text],
        cwd=folder,
        env=os.environ | {name: os.pathsep.join(map(str, entries)) for name, entries in paths.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    printed += done.stdout.splitlines()
    return f"exit status {done.returncode}\n{done.stdout}" if done.returncode else None


def main():
    program.install()
    install_compilers()
    faults = []
    for page in PAGES:
        with tempfile.TemporaryDirectory() as name:
            furnish(folder := Path(name))
            real, found, printed = page.name in ON_MINILM, list(examples(page)), []
            for file in ("model.onnx", "tokenizer.json") if real else ():
                shutil.copy(ROOT / "build/demo" / file, folder)
            assert found, f"{page.name} has no example"
            for language, text in found:
                if language == "text":
                    faults.append(stale(text, printed, real))
                    printed.clear()
                else:
                    faults.append(fault(language, text, folder, printed))
                print(f"{page.name}: {text.splitlines()[0]}: {faults[-1] or 'ok'}", flush=True)
    sys.exit(any(faults))


if __name__ == "__main__":
    main()
