"""python -m tools.ci.minimum_versions [PYTEST_ARGUMENT...]: run the core tests on the oldest versions.

Python and every dependency are held at their minimum in pyproject.toml, in build/minimum-versions.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import tomllib
from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[2]
HOME = ROOT / "build" / "minimum-versions"
EXTRAS = ["text"]
# These tests' own models need a newer ONNX Runtime.
TOO_NEW = {
    "test_steps": "GroupQueryAttention's later options",
    "test_no_zero_point_is_a_vector_of_zeros": "a signed ConvInteger",
    "test_conv_stays_float_unless_asked": "a signed ConvInteger",
    "test_convolutions_that_stay_float": "a norm's gain that broadcasts",
}
CORE_TESTS = [
    *("tests/model", "tests/ops/linear", "tests/parity", "tests/quantize"),
    *("tests/test_interface.py", "tests/test_python.py", "-k", f"not ({' or '.join(TOO_NEW)})"),
]


def minimum_version(requirement: str) -> str:
    parsed = Requirement(requirement)
    versions = [clause.version for clause in parsed.specifier if clause.operator == ">="]
    if len(versions) != 1:
        sys.exit(f"pyproject.toml gives no minimum version for '{requirement}'.")
    return versions[0]


def _output(*command: str) -> str:
    if not shutil.which(command[0]):
        return ""
    done = subprocess.run(command, capture_output=True, text=True)
    return done.stdout if done.returncode == 0 else ""


def _candidates(name: str) -> Iterator[str]:
    yield name
    yield from _output("pyenv", "whence", "--path", name).splitlines()
    yield from _output("uv", "python", "find", name).splitlines()
    _output("apt-get", "-o", "DPkg::Lock::Timeout=600", "install", "--yes", f"{name}-venv")
    yield f"/usr/bin/{name}"


def find_python(version: str) -> str:
    probe = "import ensurepip, sys; print(*sys.version_info[:2], sep='.')"
    for candidate in _candidates(f"python{version}"):
        if _output(candidate, "-c", probe).strip() == version:
            return candidate
    sys.exit(
        f"This check needs Python {version} with venv, and the PATH, pyenv, uv and apt gave none. "
        f"Install it, as with `pyenv install {version}` or `uv python install {version}`."
    )


def main(arguments: list[str]) -> None:
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project = settings["project"]
    requirements = settings["build-system"]["requires"] + project["dependencies"]
    requirements += [each for extra in EXTRAS for each in project["optional-dependencies"][extra]]
    here = [each for each in requirements if not (marker := Requirement(each).marker) or marker.evaluate()]
    pins = [f"{Requirement(each).name}=={minimum_version(each)}" for each in here]
    version = minimum_version(f"python{project['requires-python']}")
    print(f"Python {version},", *pins, flush=True)

    python = HOME / version / "bin" / "python"
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command: str | Path, folder: Path = ROOT) -> None:
        if status := subprocess.call(command, cwd=folder, env=environment):
            sys.exit(status)

    if not python.with_name("pip").exists():
        run(find_python(version), "-m", "venv", HOME / version)
    install: list[str | Path] = [python, "-m", "pip", "install", "--quiet", "--no-compile"]
    run(*install, *pins, "hypothesis", "pytest")
    run(*install, "--no-deps", "--no-build-isolation", f"--config-settings=build-dir={HOME}/cmake", ".")
    # Away from the checkout, so that the tests import the installed package with its library.
    with tempfile.TemporaryDirectory() as folder:
        for name in ("tests", "tools", "models"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        run(python, "-m", "pytest", "-q", *(arguments or CORE_TESTS), folder=Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
