"""The platforms that we build wheels for."""

from dataclasses import dataclass
from importlib.metadata import distribution
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DIST = ROOT / "dist"


@dataclass(frozen=True)
class Platform:
    tag: str
    zig_target: str

    @property
    def processor(self) -> str:
        return self.zig_target.split("-")[0]

    @property
    def system(self) -> str:
        return self.zig_target.split("-")[1].split(".")[0]

    def wheels(self) -> list[Path]:
        return sorted(DIST.glob(f"onnxlut-*-py3-none-{self.tag}.whl"))


# Each is as old as ONNX Runtime 1.23's own wheels allow, or older.
WINDOWS = Platform("win_amd64", "x86_64-windows-gnu")
LINUX = Platform("manylinux_2_17_x86_64", "x86_64-linux-gnu.2.17")
ARM_LINUX = Platform("manylinux_2_17_aarch64", "aarch64-linux-gnu.2.17")
MAC = Platform("macosx_13_0_arm64", "aarch64-macos.13.0")
INTEL_MAC = Platform("macosx_13_0_x86_64", "x86_64-macos.13.0")
PLATFORMS = (WINDOWS, LINUX, ARM_LINUX, MAC, INTEL_MAC)


def zig() -> str:
    (program,) = (
        f for f in distribution("ziglang").files or () if f.match("ziglang/zig") or f.match("ziglang/zig.exe")
    )
    return Path(program.locate()).as_posix()
