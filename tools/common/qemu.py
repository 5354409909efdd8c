"""Counting the instructions that a program runs under qemu."""

import subprocess
from pathlib import Path


def counting(emulator: str, folder: Path) -> list[str]:
    """The start of a command that prints the count to stderr at each `sched_yield`, and starts it again."""
    major = int(subprocess.check_output([emulator, "--version"], text=True).split()[2].partition(".")[0])
    numbers = {"PLUGIN_VERSION": 1 if major < 9 else 2, "SCHED_YIELD": 24 if "x86" in emulator else 124}
    source, plugin = Path(__file__).with_name("qemu_counter.c"), str(folder.resolve() / "counter.so")
    definitions = (f"-D{name}={number}" for name, number in numbers.items())
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", *definitions, source, "-o", plugin], check=True)
    return [emulator, "-plugin", plugin]
