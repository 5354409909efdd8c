"""python -m tools.ci.debian: install the Debian packages that the checks need, in one run of apt."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

# By purpose. Each package follows a program, or an absolute path, that shows it to be there.
PACKAGES = {
    "conformance": {"node": "nodejs", "npm": "npm", "iverilog": "iverilog"},
    "disassembly": {"llvm-objdump": "llvm"},
    "rv32": {
        "riscv64-unknown-elf-gcc": "gcc-riscv64-unknown-elf",
        "qemu-riscv32": "qemu-user",
        "/usr/lib/picolibc/riscv64-unknown-elf": "picolibc-riscv64-unknown-elf",
    },
    "windows": {
        "wine": "wine",
        "/usr/lib/wine/wine64": "wine64",
        "x86_64-w64-mingw32-gcc": "gcc-mingw-w64-x86-64-win32",
    },
}


def install_debian(*purposes: str) -> None:
    wanted = [entry for purpose in purposes for entry in PACKAGES[purpose].items()]
    missing = [name for sign, name in wanted if not (shutil.which(sign) or Path(sign).exists())]
    if not missing:
        return
    if not shutil.which("apt-get"):
        sys.exit(f"This check needs these installed: {', '.join(missing)}")
    print(f"Installing with apt-get: {' '.join(missing)}", file=sys.stderr)
    sudo = ["sudo"] * (os.geteuid() != 0)
    apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq", "-o", "DPkg::Lock::Timeout=600"]
    for command in (["update"], ["install", "--yes", "--no-install-recommends", *missing]):
        subprocess.run([*apt, *command], check=True, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    install_debian(*PACKAGES)
