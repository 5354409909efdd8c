"""The files of an exported folder: its models, and the tokenizer and configuration beside them."""

import os
import shutil
from pathlib import Path

from onnxlut.errors import InputError
from onnxlut.model.files.external import stays_inside


def list_folder(folder: Path, output: Path | None = None) -> tuple[list[Path], list[Path]]:
    """The models and the other files. Hidden entries, such as `.git`, are passed over."""
    if output is not None and output.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"the output {output} is the input folder, or inside it")
    if output is not None and output.exists() and not output.is_dir():
        raise InputError(f"a folder gives a folder, but the output {output} is a file")
    models: list[Path] = []
    others: list[Path] = []
    for parent, subfolders, names in os.walk(folder):
        # The walk passes over links to folders, but would follow Windows's junctions.
        here = Path(parent).resolve()
        own = (name for name in subfolders if (here / name).resolve() == here / name)
        subfolders[:] = sorted(name for name in own if not name.startswith("."))
        for path in (Path(parent) / name for name in sorted(names) if not name.startswith(".")):
            if path.suffix.lower() == ".onnx":
                models.append(path)
            elif path.is_file():
                others.append(path)
    if not models:
        raise InputError(f"{folder} holds no .onnx file")
    for path in others:
        if not any(stays_inside(path, anchor) for anchor in (folder / "-", *models)):
            raise InputError(f"{path} is a link that leaves the folder; copy the file there")
    return models, others


def copy_others(others: list[Path], data_files: set[Path], source: Path, target: Path) -> None:
    """Copy what lay beside the models, except their weights and any name that is already written."""
    for path in others:
        copy = target / path.relative_to(source)
        if path not in data_files and not copy.exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
