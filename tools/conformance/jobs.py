"""Handing models to a runtime in a process of its own, since some crash on what they cannot take.

A job is a folder with `model.onnx`, `job.json` and raw tensors. A worker adds `RUNTIME.json`.
"""

import json
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tools.conformance.install import COMPILER_PACKAGES, NODE_PACKAGES, PYTHON_PACKAGES, ROOT

Tensors = Mapping[str, NDArray[Any]]

_SECONDS_FOR_A_WORKER = 600


def store(path: Path, array: NDArray[Any]) -> dict[str, Any]:
    array.tofile(path)
    return {"file": path.name, "type": array.dtype.name, "shape": list(array.shape)}


def fetch(folder: Path, entry: Mapping[str, Any]) -> NDArray[Any]:
    return np.fromfile(folder / entry["file"], entry["type"]).reshape(entry["shape"])


def write_job(folder: Path, output: str, feeds: Sequence[Tensors]) -> None:
    stored = [
        {name: store(folder / f"{number}.{name}", value) for name, value in feed.items()}
        for number, feed in enumerate(feeds)
    ]
    (folder / "job.json").write_text(json.dumps({"output": output, "feeds": stored}))


def run_jobs(runtime: str, folders: Sequence[Path]) -> list[list[NDArray[Any] | str]]:
    """For each job and each of its feeds, the output or the reason why there is none."""
    if runtime == "web":
        command = ["node", str(Path(__file__).with_name("worker.mjs")), str(NODE_PACKAGES)]
    else:
        command = [sys.executable, "-m", "tools.conformance.worker", runtime]
    paths = os.pathsep.join(map(str, (PYTHON_PACKAGES, COMPILER_PACKAGES, ROOT)))
    environment = {**os.environ, "PYTHONPATH": paths, "RUST_BACKTRACE": "0", "TVM_NUM_THREADS": "1"}
    results = [folder / f"{runtime}.json" for folder in folders]
    while pending := [result for result in results if not result.exists()]:
        worker = subprocess.run(
            [*command, *(str(result.parent) for result in pending)],
            env=environment,
            capture_output=True,
            timeout=_SECONDS_FOR_A_WORKER,
        )
        if fatal := next((result for result in pending if not result.exists()), None):
            last_words = worker.stderr.decode(errors="replace").strip()[-300:]
            count = len(json.loads((fatal.parent / "job.json").read_text())["feeds"])
            fatal.write_text(
                json.dumps([f"the process ended with {worker.returncode}: {last_words}"] * count)
            )
    return [
        [
            entry if isinstance(entry, str) else fetch(result.parent, entry)
            for entry in json.loads(result.read_text())
        ]
        for result in results
    ]
