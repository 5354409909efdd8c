"""What a wheel holds, read without running it."""

import re
import subprocess
import sys
import zipfile
from dataclasses import dataclass
from pathlib import Path

import lief

from tools.native.check_binary import DIVIDES, ORT_NAME, OWN_NAME
from tools.wheels.platforms import ROOT, Platform

_LIBRARIES = {"linux": "libonnxlut_ops.so", "windows": "libonnxlut_ops.dll", "macos": "libonnxlut_ops.dylib"}
_LINKERS_OWN = {"___dso_handle", "__mh_dylib_header"}
# What every machine with that system has.
_SYSTEM_LIBRARIES = {
    "linux": r"libc\.so\.6",
    "windows": r"(?i)kernel32\.dll|api-ms-win-crt-[a-z]+-l1-1-0\.dll",
    "macos": r"/usr/lib/libSystem\.B\.dylib",
}
_PROCESSORS = {"X86_64": "x86_64", "AMD64": "x86_64", "AARCH64": "aarch64", "ARM64": "aarch64"}
# A compiler can leave out an instruction set's kernels only for all ops at once (common/cpu.h).
# So one instruction of each set, which no other set has, shows that all are there.
_KERNEL_MARKS = {
    "x86_64": {
        "AVX2": r"vpmaddubsw\s.*%ymm",
        "AVX-VNNI": r"\{vex\}\s+vpdpbusd",
        "AVX-512": r"vpermw\s.*%zmm",
        "AVX-512 VNNI": r"vpdpbusd\s.*%zmm",
    },
    "aarch64": {"NEON": r"\stbl[\s.]", "dot product": r"\sudot[\s.]", "i8mm": r"\ssmmla[\s.]"},
}


@dataclass
class Library:
    system: str
    processor: str
    exports: set[str]
    needs: set[str]


def unpack(platform: Platform, folder: Path) -> Path:
    """Returns the library."""
    (wheel,) = platform.wheels()
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder)
    return folder / "onnxlut" / "lib" / _LIBRARIES[platform.system]


def _read(binary: object) -> Library:
    if isinstance(binary, lief.ELF.Binary):
        system, processor, needs = "linux", binary.header.machine_type.name, list(binary.libraries)
        exports = [str(symbol.name) for symbol in binary.dynamic_symbols if symbol.exported]
    elif isinstance(binary, lief.PE.Binary):
        system, processor, needs = "windows", binary.header.machine.name, list(binary.libraries)
        exports = [str(function.name) for function in binary.exported_functions]
    else:
        assert isinstance(binary, lief.MachO.Binary)
        system, processor = "macos", binary.header.cpu_type.name
        needs = [each.name for each in binary.libraries if each.command != each.TYPE.ID_DYLIB]
        names = {str(symbol.name) for symbol in binary.exported_symbols}
        exports = [name.removeprefix("_") for name in names - _LINKERS_OWN]
    return Library(system, _PROCESSORS.get(processor, processor), set(exports), set(map(str, needs)))


def library_faults(path: Path, platform: Platform) -> list[str]:
    lief.logging.disable()
    binary = lief.parse(path)
    library = _read(binary)
    foreign = [name for name in library.needs if not re.fullmatch(_SYSTEM_LIBRARIES[platform.system], name)]
    features = ["--mattr=+dotprod,+i8mm"] * (library.processor == "aarch64")
    code = subprocess.check_output(["llvm-objdump", "-d", "--no-show-raw-insn", *features, path], text=True)
    kind = (library.system, library.processor)
    marks = _KERNEL_MARKS[platform.processor]
    # On Windows the compiler's own printf is linked in, and that divides.
    used = set(re.findall(r"^ *[0-9a-f]+:\s+(\w+)", code, re.M)) if library.system != "windows" else {"ret"}
    return [
        *["was not disassembled"] * (not used & {"ret", "retq"}),
        *[f"divides with {name}" for name in sorted(used) if DIVIDES.fullmatch(name)],
        *[f"is for {kind}"] * (kind != (platform.system, platform.processor)),
        *[f"exports {sorted(library.exports)}"] * (library.exports != {OWN_NAME, ORT_NAME}),
        *[f"needs {sorted(foreign)}"] * bool(foreign),
        *[f"has no {name} kernels" for name, mark in marks.items() if not re.search(mark, code)],
        *(_mac_faults(binary, platform) if isinstance(binary, lief.MachO.Binary) else []),
    ]


def _mac_faults(binary: lief.MachO.Binary, platform: Platform) -> list[str]:
    oldest = "macosx_{}_{}_".format(*binary.build_version.minos) if binary.build_version else "no version"
    imports = {str(symbol.name) for symbol in binary.imported_symbols}
    return [
        *[f"is for {oldest}"] * (not platform.tag.startswith(oldest)),
        *["is not signed, as ARM Macs demand"]
        * (platform.processor == "aarch64" and not binary.has_code_signature),
        *["does not keep itself loaded"] * ("_dlopen" not in imports),
        *["does not ask macOS about the CPU"] * ("_sysctlbyname" not in imports),
    ]


def package_faults(library: Path) -> list[str]:
    """The wheel has the package's sources and this library, and nothing else."""

    def files(package: Path) -> set[str]:
        paths = (path for path in package.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
        return {path.relative_to(package).as_posix() for path in paths}

    wanted = {name for name in files(ROOT / "onnxlut") if not name.startswith("lib/")} | {
        f"lib/{library.name}"
    }
    found = files(library.parents[1])
    return [f"{'lacks' if name in wanted else 'holds'} {name}" for name in sorted(wanted ^ found)]


def audit_faults(platform: Platform) -> list[str]:
    command = [sys.executable, "-m", "auditwheel", "show", *map(str, platform.wheels())]
    words = " ".join(subprocess.check_output(command, text=True).split())
    found = re.search(rf'following platform tag: "manylinux_2_(\d+)_{platform.processor}"', words)
    accepted = found and int(found[1]) <= int(platform.tag.split("_")[2])
    return [f"is refused by auditwheel: {words}"] * (not accepted)
