"""Running the cases of tests/custom_ops on a wheel's library: directly, under qemu, or under Wine."""

import os
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tools.wheels.platforms import ARM_LINUX, ROOT, WINDOWS, Platform

NATIVE = ROOT / "build" / "native"  # tools/native/check.sh leaves the cases and Linux's ORT here.
CASES = NATIVE / "cases"
_SOURCES = [ROOT / "tests/custom_ops/run_cases.c", ROOT / "tools/wheels/by_path.c"]
_FLAGS = ["-O2", "-Wall", "-Wextra", "-Werror", f"-I{ROOT}/custom_ops", f"-I{ROOT}/custom_ops/include"]
_MOST_SECONDS = 900


@dataclass
class Runner:
    platform: Platform
    folder: Path

    @property
    def program(self) -> Path:
        return self.folder / ("run_cases.exe" if self.platform == WINDOWS else "run_cases")

    @property
    def compiler(self) -> str:
        # Not Zig, which would spend minutes on a second C library for Windows programs.
        prefixes = {WINDOWS: "x86_64-w64-mingw32-", ARM_LINUX: "aarch64-linux-gnu-"}
        return prefixes.get(self.platform, "") + "gcc"

    @property
    def environment(self) -> dict[str, str]:
        # Without .NET and a browser, which Wine would offer to download.
        wine = {
            "WINEPREFIX": f"{self.folder}/wine",
            "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe=",
        }
        return {**os.environ, **wine, "WINEDEBUG": "-all", "DISPLAY": "", "ORT_DISABLE_TELEMETRY": "1"}

    def build(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        if self.platform == WINDOWS:
            link = [str(_windows_ort(self.folder))]
        else:
            ort = NATIVE / ("ort-arm" if self.platform == ARM_LINUX else "ort-x86")
            link = [f"-L{ort}", "-lonnxruntime", f"-Wl,-rpath,{ort}", "-ldl"]
        subprocess.run([self.compiler, *_FLAGS, *_SOURCES, *link, "-o", self.program], check=True)

    def fleeting_library(self) -> Path:
        """One that registers nothing and lets itself be unloaded."""
        source, library = self.folder / "fleeting.c", self.folder / "fleeting.dll"
        export = "__declspec(dllexport)" if self.platform == WINDOWS else ""
        source.write_text(f"{export} void *RegisterCustomOps(void *options, void *base) {{ return 0; }}\n")
        subprocess.run([self.compiler, "-shared", "-fPIC", source, "-o", library], check=True)
        return library

    def run(self, library: Path, cases: Path, kernel: str = "", cpu: str = "max") -> tuple[bool, str]:
        """Whether every case passed, and what the runner said."""
        under = {WINDOWS: ["wine"], ARM_LINUX: ["qemu-aarch64", "-cpu", cpu, "-L", str(NATIVE / cpu)]}
        path = "Z:" + str(library).replace("/", "\\") if self.platform == WINDOWS else str(library)
        # Into a file, since Wine's services would hold a pipe open.
        with cases.open("rb") as stdin, (self.folder / "output").open("w+", errors="replace") as output:
            status = subprocess.call(
                [*under.get(self.platform, []), self.program],
                env=self.environment | {"ONNXLUT_LIBRARY": path, "ONNXLUT_KERNEL": kernel},
                stdin=stdin,
                stdout=output,
                stderr=output,
                timeout=_MOST_SECONDS,
            )
            output.seek(0)
            said = output.read().strip()
        return status == 0 and bool(re.search(r" cases, 0 failed$", said, re.M)), said

    def kernels(self, library: Path) -> list[str]:
        """Those that the library finds this CPU to run, which it lists when asked for another."""
        found = re.search(r"this CPU runs only:([ \w]+)", self.run(library, CASES / "wrong", "none")[1])
        return found[1].split() if found else []


@contextmanager
def runner(platform: Platform) -> Iterator[Runner]:
    made = Runner(platform, ROOT / "build" / "wheels" / f"run-{platform.tag}")
    made.build()
    try:
        yield made
    finally:
        if platform == WINDOWS:  # This ends only the server of our own prefix.
            subprocess.call(["wineserver", "--kill"], env=made.environment)


def _windows_ort(folder: Path) -> Path:
    """onnxruntime.dll, out of the newest wheel."""
    for older in folder.glob("*.whl"):
        older.unlink()
    download = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "--only-binary", ":all:"]
    subprocess.run([*download, "--platform", WINDOWS.tag, "-d", folder, "onnxruntime"], check=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        (folder / "onnxruntime.dll").write_bytes(wheel.read("onnxruntime/capi/onnxruntime.dll"))
    return folder / "onnxruntime.dll"


def ops_without_a_run(sets: Sequence[Path]) -> list[str]:
    """The library's ops that are in no model of these cases whose output is compared."""
    sources = "".join(path.read_text() for path in (ROOT / "custom_ops").rglob("*.c"))
    left, model = set(re.findall(r'\.name = "(Lut\w+)"', sources)), b""
    assert left
    for path in sets:
        with path.open("rb") as records:
            while line := records.readline():
                kind, _, size, *_ = line.split()
                data = records.read(int(size))
                model = data if kind == b"model" else model
                if kind == b"expect":  # A node's op_type is field 4: a quotation mark, its length, its text.
                    left = {op for op in left if b'"%c%s' % (len(op), op.encode()) not in model}
    return sorted(left)
