"""python -m tools.wheels.check [contents] [linux] [qemu] [wine]: check the wheels in dist/.

For x86-64 Debian or Ubuntu, after `make wheels` and `tools/native/check.sh PYTHON install cases`.
`.ci/run` does all three. A check is trusted only after it has rejected something bad.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from tools.ci.debian import install_debian
from tools.wheels import contents
from tools.wheels.platforms import ARM_LINUX, INTEL_MAC, LINUX, MAC, PLATFORMS, WINDOWS
from tools.wheels.running import CASES, Runner, ops_without_a_run, runner

Verdict = tuple[str, bool]
Libraries = dict[str, Path]


def _sets() -> list[Path]:
    return [path for path in sorted(CASES.iterdir()) if path.name != "wrong"]


def check_contents(libraries: Libraries) -> Iterator[Verdict]:
    install_debian("disassembly")
    for platform in PLATFORMS:
        library = libraries[platform.tag]
        faults = contents.package_faults(library) + contents.library_faults(library, platform)
        faults += contents.audit_faults(platform) if platform.system == "linux" else []
        yield (
            f"{platform.tag}: {'; '.join(faults) or f'a library of {library.stat().st_size:,} bytes'}",
            not faults,
        )
    for given, claimed, reasons in (
        (INTEL_MAC, MAC, ["is for", "no i8mm", "not signed"]),
        (WINDOWS, LINUX, ["needs"]),
    ):
        said = " ".join(contents.library_faults(libraries[given.tag], claimed))
        yield f"{given.tag} does not pass for {claimed.tag}", all(reason in said for reason in reasons)


def _rejections(on: Runner, library: Path) -> Iterator[Verdict]:
    trials = {
        "one wrong bit": (library, "1 cases, 1 failed"),
        "a library that goes with its options": (on.fleeting_library(), "went with its options"),
    }
    for name, (tried, reason) in trials.items():
        passed, said = on.run(tried, CASES / "wrong")
        rejected = not passed and reason in said
        yield f"{on.platform.tag} rejects {name}{'' if rejected else f': {said}'}", rejected


def _every_kernel(on: Runner, library: Path) -> Iterator[Verdict]:
    yield from _rejections(on, library)
    kernels, flags = on.kernels(library), set(Path("/proc/cpuinfo").read_text().split())
    needs = {"avx512": "avx512vl", "avxvnni": "avx_vnni", "avx2": "avx2", "scalar": "sse2"}
    yield f"{on.platform.tag} finds {kernels}", set(kernels) == {k for k in needs if needs[k] in flags}
    for kernel in kernels:
        for cases in _sets():
            passed, said = on.run(library, cases, kernel)
            yield f"{on.platform.tag}, {kernel}, {cases.name}: {said}", passed


def check_linux(libraries: Libraries) -> Iterator[Verdict]:
    missed = ops_without_a_run(_sets())
    yield f"the cases run every op{f' but {missed}' if missed else ''}", not missed
    with runner(LINUX) as on:
        yield from _every_kernel(on, libraries[LINUX.tag])


def check_wine(libraries: Libraries) -> Iterator[Verdict]:
    """The same cases as on Linux, so the same bits."""
    install_debian("windows")
    with runner(WINDOWS) as on:
        yield from _every_kernel(on, libraries[WINDOWS.tag])


def check_qemu(libraries: Libraries) -> Iterator[Verdict]:
    library = libraries[ARM_LINUX.tag]
    with runner(ARM_LINUX) as on:
        yield from _rejections(on, library)
        for cpu in ("cortex-a53", "cortex-a76", "max"):  # plain NEON, dot products, i8mm
            for cases in _sets():
                if cases.name != "softmax" or cpu == "cortex-a53":  # It has one NEON kernel.
                    passed, said = on.run(library, cases, "neon", cpu)
                    yield f"{ARM_LINUX.tag}, {cpu}, {cases.name}: {said}", passed


CHECKS = {"contents": check_contents, "linux": check_linux, "qemu": check_qemu, "wine": check_wine}


def main(names: list[str]) -> None:
    if set(names) - set(CHECKS) or not CASES.is_dir() or not all(p.wheels() for p in PLATFORMS):
        sys.exit(__doc__)
    passes = []
    with tempfile.TemporaryDirectory() as folder:
        libraries = {p.tag: contents.unpack(p, Path(folder, p.tag)) for p in PLATFORMS}
        for name in names or CHECKS:
            for words, passed in CHECKS[name](libraries):
                print(f"{'ok' if passed else 'FAILED'}: {words}", flush=True)
                passes.append(passed)
    print(f"{sum(passes)} passed, {len(passes) - sum(passes)} failed")
    sys.exit(not all(passes))


if __name__ == "__main__":
    main(sys.argv[1:])
