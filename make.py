"""python make.py TARGET...: what `make` runs, for any system. Each target sets up what it needs in .venv.

demo     fetch MiniLM, rewrite it, and check it against the original
test     run the tests, which need a C compiler
lint     check style, types and the direction of imports
wheels   cross-build the wheels into dist/; wheels=NAME builds those with NAME in their platform tag
setup    only install what all of those need
"""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / os.environ.get("VENV", ".venv")
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")
DEMO = Path("build", "demo")
EXTRAS = {"demo": ["demo"], "test": ["test"], "lint": ["test", "lint"], "wheels": ["wheels"]}
EXTRAS["setup"] = [extra for extras in EXTRAS.values() for extra in extras]


def run(program: str, *arguments: str | Path) -> None:
    print("+", program, *arguments, flush=True)
    if status := subprocess.run([BIN / program, *arguments], cwd=ROOT).returncode:
        sys.exit(status)


def fingerprint() -> str:
    """Of all that an editable install does not follow: its place, the dependencies and the C."""
    digest = hashlib.sha256(os.fsencode(ROOT))
    for path in (ROOT / "pyproject.toml", *sorted((ROOT / "custom_ops").rglob("*"))):
        digest.update(path.read_bytes() if path.is_file() else b"")
    return digest.hexdigest()


def install(extras: set[str]) -> None:
    if "test" in extras and sys.version_info < (3, 11) and not BIN.exists():
        sys.exit("The tests need Python 3.11 or newer, for the ONNX Runtime that is their reference.")
    if not any(BIN.glob("pip*")) and subprocess.run([sys.executable, "-m", "venv", VENV]).returncode:
        sys.exit(f"Could not make a virtual environment in {VENV}.")
    stamp, now = VENV / "extras.json", fingerprint()
    present = set(json.loads(stamp.read_text()).get(now, [])) if stamp.exists() else set()
    if not extras <= present:
        wanted = sorted(extras | present)
        run("python", "-m", "pip", "install", "-q", "--no-compile", "--editable", f".[{','.join(wanted)}]")
        stamp.write_text(json.dumps({now: wanted}))


def demo() -> None:
    model = DEMO / "model.onnx"
    if not (ROOT / model).exists():
        run("python", "-m", "models", "minilm", "-o", DEMO)
    shutil.copy(ROOT / "tools" / "sentences.txt", ROOT / DEMO)
    run("onnxlut", "rewrite", model)
    feeds = ("--inputs", DEMO / "sentences.txt", "--tokenizer", DEMO / "tokenizer.json")
    run("onnxlut", "verify", model, DEMO / "model.lut.onnx", *feeds, "--html", DEMO / "report.html")
    print(f"\nThe same as a page: {DEMO / 'report.html'}. The guides' commands run in {DEMO}.")


def test() -> None:
    if not any(VENV.glob("[Ll]ib/**/site-packages/onnxlut/lib/*onnxlut_ops*")):
        (VENV / "extras.json").unlink()  # So that the next run looks for a compiler again.
        sys.exit("The tests need the custom-op library, and no C compiler was found to build it.")
    run("pytest", "-q", "--numprocesses", "auto", "--maxprocesses", "8", "--dist", "worksteal")


def lint() -> None:
    run("ruff", "check", ".")
    run("ruff", "format", "--check", ".")
    run("mypy")
    run("lint-imports", "--no-cache")


def main(words: list[str]) -> None:
    targets = [word.partition("=") for word in words]
    if not targets or any(name not in EXTRAS or (value and name != "wheels") for name, _, value in targets):
        sys.exit(__doc__)
    os.environ.update(ORT_DISABLE_TELEMETRY="1", PIP_DISABLE_PIP_VERSION_CHECK="1")
    # Packages are installed uncompiled, so without its cache Python would compile them at every start.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    install({extra for name, _, _ in targets for extra in EXTRAS[name]})
    for name, _, value in targets:
        if name == "wheels":
            run("python", "-m", "tools.wheels.build", *value.split())
        elif name != "setup":
            {"demo": demo, "test": test, "lint": lint}[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
