"""python -m tools.ci.installed_tests [PYTEST_ARGUMENT...]: run the tests on an installed wheel.

It needs `tests`, `tools`, `models`, `docs` and pyproject.toml in the current folder, and no `onnxlut` there.
"""

import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from packaging.version import Version

from tools.ci.minimum_versions import CORE_TESTS

# The first need the evaluation's packages, and the second the whole checkout.
ALL_TESTS = ["tests", "--ignore", "tests/evaluation", "--ignore", "tests/test_manual.py"]
# Many tests' own models need this. ONNX Runtime for Intel Macs ends at 1.23.
_RUNTIME_FOR_ALL = Version("1.32")


def main(arguments: list[str]) -> int:
    if Path("onnxlut").exists():
        sys.exit("The tests would import the folder onnxlut here, and not the wheel.")
    tests = ALL_TESTS if Version(version("onnxruntime")) >= _RUNTIME_FOR_ALL else CORE_TESTS
    return subprocess.call([sys.executable, "-m", "pytest", "-q", *tests, *arguments])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
