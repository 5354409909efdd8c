"""Installing the other runtimes under `build/`, apart from the development environment."""

import shutil
import subprocess
import sys
from pathlib import Path

from tools.ci.debian import install_debian

ROOT = Path(__file__).resolve().parents[2]
HOME = ROOT / "build" / "conformance"
PYTHON_PACKAGES = HOME / f"python-{sys.implementation.cache_tag}"
COMPILER_PACKAGES = HOME / f"compilers-{sys.implementation.cache_tag}"
NODE_PACKAGES = HOME / "node"

# Pinned, since the run holds each runtime to the results in docs/runtimes.md.
VERSIONS = {
    "openvino": "2026.5.1",
    "tract": "0.23.9",
    "mnn": "3.6.1",
    "opencv-python-headless": "5.1.0.95",
    "ncnn": "1.0.20261020",
    "pnnx": "20261020",
}
COMPILER_VERSIONS = {
    "onnxruntime-qnn": "2.7.0",
    "iree-base-compiler": "3.14.0",
    "iree-base-runtime": "3.14.0",
    "apache-tvm": "0.27.0.post1",
    "apache-tvm-ffi": "0.1.16",
}
WEB_VERSION = "1.31.1"
# RKNN needs torch and an old NumPy, so it is not installed. This variable names a Python that has it.
RKNN_PYTHON = "RKNN_PYTHON"


def install() -> None:
    # Their dependencies are NumPy, which is here already, and things not wanted: telemetry and torch.
    install_python(PYTHON_PACKAGES, VERSIONS)
    install_compilers()
    install_debian("conformance")
    npm = ["npm", "install", "--silent", "--no-audit", "--no-fund", "--ignore-scripts", "--no-package-lock"]
    _once(NODE_PACKAGES, [*npm, "--prefix", str(NODE_PACKAGES), f"onnxruntime-web@{WEB_VERSION}"])


def install_compilers() -> None:
    """The guides need these too, and CI runs them at the same time."""
    import fcntl  # Tests import this module on Windows, which lacks it.

    HOME.mkdir(parents=True, exist_ok=True)
    with (HOME / "compilers.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        install_python(COMPILER_PACKAGES, COMPILER_VERSIONS)


def install_python(folder: Path, versions: dict[str, str]) -> None:
    """Without their dependencies."""
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--no-compile",
        "--target",
        str(folder),
    ]
    _once(folder, [*pip, *(f"{name}=={version}" for name, version in versions.items())])


def _once(folder: Path, command: list[str]) -> None:
    stamp = folder / ".installed"
    if stamp.exists() and stamp.read_text() == repr(command):
        return
    print(f"Installing into {folder}", file=sys.stderr)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    subprocess.run(command, check=True, stdout=sys.stderr)
    stamp.write_text(repr(command))
