"""python -m tools.wheels.build [NAME...]: build into dist/ the wheels with a NAME in their tag, or all."""

import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from tools.wheels.platforms import DIST, PLATFORMS, ROOT, Platform, zig


def build(platform: Platform) -> Path:
    settings = {
        # Kept between runs, so that only changed files are compiled.
        "build-dir": (ROOT / "build" / "wheels" / platform.tag).as_posix(),
        "cmake.define.CMAKE_TOOLCHAIN_FILE": (ROOT / "custom_ops/toolchains/zig.cmake").as_posix(),
        "cmake.define.ZIG": zig(),
        "cmake.define.ZIG_TARGET": platform.zig_target,
        "cmake.define.ONNXLUT_WERROR": "ON",
        "install.strip": "false",  # The linker has done it, and this machine's strip may not know the format.
    }
    # A developer's own flags, such as -march=native, must not reach a wheel.
    inherited = ("CC", "CFLAGS", "CPPFLAGS", "LDFLAGS", "ARCHFLAGS", "CMAKE_ARGS")
    environment = {name: value for name, value in os.environ.items() if name not in inherited}
    environment["PATH"] = sysconfig.get_path("scripts") + os.pathsep + os.environ.get("PATH", "")
    environment |= {"CMAKE_GENERATOR": "Ninja", "ONNXLUT_NEED_LIBRARY": "1"}

    def run(*words: str | Path) -> None:
        done = subprocess.run(
            [sys.executable, "-m", *words], env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )
        if done.returncode:
            sys.exit(f"{done.stdout.decode(errors='replace')}\nThe wheel for {platform.tag} was not built.")

    with tempfile.TemporaryDirectory() as folder:
        options = [f"--config-setting={name}={value}" for name, value in settings.items()]
        run("build", "--wheel", "--no-isolation", "--outdir", folder, *options, ROOT)
        run("wheel", "tags", "--remove", "--platform-tag", platform.tag, *Path(folder).glob("*.whl"))
        (wheel,) = Path(folder).glob("*.whl")
        for older in platform.wheels():
            older.unlink()
        DIST.mkdir(exist_ok=True)
        (DIST / wheel.name).write_bytes(wheel.read_bytes())
    return DIST / wheel.name


def main(names: list[str]) -> None:
    for name in names:
        if not any(name in platform.tag for platform in PLATFORMS):
            sys.exit(f"No platform has '{name}' in its tag: {', '.join(p.tag for p in PLATFORMS)}")
    for platform in PLATFORMS:
        if not names or any(name in platform.tag for name in names):
            print(build(platform).relative_to(ROOT), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
