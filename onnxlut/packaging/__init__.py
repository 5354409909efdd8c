"""Packaging for ONNX Runtime Mobile: convert, check, and say what an accelerator could take."""

import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from onnx import ModelProto

from onnxlut.errors import InputError
from onnxlut.model.files.folder import copy_others, list_folder
from onnxlut.model.files.load import PROTOBUF_LIMIT
from onnxlut.model.files.save import save
from onnxlut.model.files.staging import refuse_overwrite, staged
from onnxlut.model.files.weights import Model
from onnxlut.model.protos import OUR_DOMAIN, all_nodes
from onnxlut.packaging.accelerators import AcceleratorReport, split_reports
from onnxlut.packaging.check import largest_difference
from onnxlut.packaging.converter import CONFIG, convert, merged_config
from onnxlut.parity.feeds import read_feeds
from onnxlut.parity.synthetic import synthetic_feeds
from onnxlut.pipeline.job import Progress, silent
from onnxlut.pipeline.record import read_record
from onnxlut.pipeline.rewriting import load_runnable

FORMAT_VERSION = 1


@dataclass
class PackagedModel:
    """`difference` is the check's largest, as a share of an output's largest value. None if unchecked."""

    input: str
    output: str
    bytes: int
    rewritten: bool
    custom_ops: list[str]
    accelerators: list[AcceleratorReport]
    difference: float | None


@dataclass
class Package:
    config: str
    style: str
    models: list[PackagedModel] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self)}


@dataclass
class Check:
    """Where the check's feeds come from: `inputs`, or else seeded values in these `shapes`."""

    inputs: Sequence[str] = ()
    tokenizer: Path | None = None
    shapes: Mapping[str, Sequence[int]] = field(default_factory=dict)

    def feeds(self, model: ModelProto) -> Iterable[Mapping[str, Any]]:
        if self.inputs:
            return read_feeds(self.inputs, model, self.tokenizer, self.shapes)
        # Two, since a merged decoder takes one of its branches on each.
        return synthetic_feeds(model, self.shapes, count=2)


def package(
    source: Path, output: Path, style: str, check: Check | None, progress: Progress = silent
) -> Package:
    """Write a `.ort` for a model, or for each in a folder, and one operator config for them all."""
    if output.exists() and not output.is_dir():
        raise InputError(f"the output {output} is a file; give a folder")
    paths, others = list_folder(source, output) if source.is_dir() else ([source], [])
    root = source if source.is_dir() else source.parent
    result, config_lines, data_files = Package(str(output / CONFIG), style), [], set()
    with staged(output) as folder:
        for path in paths:
            progress(f"Reading {path.name}")
            model = load_runnable(path)
            name = path.relative_to(root).with_suffix(".ort")
            refuse_overwrite([output / name, output / CONFIG], [path, *model.data_files])
            if (folder / name).exists():
                raise InputError(f"two models in {source} would both become {name}; rename one")
            data_files |= model.data_files
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            packaged, lines = _package_one(model, folder / name, style, check, progress)
            packaged.output = str(output / name)
            result.models.append(packaged)
            config_lines += lines
        (folder / CONFIG).write_text(merged_config(config_lines), encoding="utf-8", newline="\n")
        copy_others(others, data_files, root, folder)
    return result


def _package_one(
    model: Model, target: Path, style: str, check: Check | None, progress: Progress
) -> tuple[PackagedModel, list[str]]:
    label, record = model.label, read_record(model.proto, model.label)
    if model.total_bytes() > PROTOBUF_LIMIT:
        raise InputError(f"{label} is over 2 GB, which is the most that a .ort file holds")
    feeds = check.feeds(model.proto) if check else None
    # The converter follows links, passes over some names and writes beside its input, so it gets a copy.
    with tempfile.TemporaryDirectory(dir=target.parent) as work:
        copy = Path(work) / "model.onnx"
        save(model, copy, external_data=False)
        model.blobs.clear()
        progress(f"Converting: {label}")
        converted, lines = convert(copy, label, style)
        difference = None
        if feeds is not None:
            progress(f"Running the .ort against the .onnx: {label}")
            difference = largest_difference(copy, converted, label, style, feeds)
        converted.replace(target)
    custom_ops = sorted({node.op_type for node in all_nodes(model.proto) if node.domain == OUR_DOMAIN})
    accelerators = split_reports(model.proto, record)
    size = target.stat().st_size
    return PackagedModel(
        label, str(target), size, record is not None, custom_ops, accelerators, difference
    ), lines
