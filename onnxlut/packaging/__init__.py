"""Packaging for ONNX Runtime Mobile: convert, check, and say what an accelerator could take."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from onnx import ModelProto

from onnxlut.choices import check_choice
from onnxlut.errors import InputError
from onnxlut.inputs.shapes import Shapes
from onnxlut.inputs.synthetic import synthetic_feeds
from onnxlut.model.files.folder import copy_others, list_folder
from onnxlut.model.files.load import PROTOBUF_LIMIT, ModelSource, StrPath
from onnxlut.model.files.save import save
from onnxlut.model.files.staging import refuse_overwrite, scratch, staged
from onnxlut.model.files.weights import Model
from onnxlut.model.protos import OUR_DOMAIN, all_nodes
from onnxlut.packaging.accelerators import AcceleratorReport, split_reports
from onnxlut.packaging.check import largest_difference
from onnxlut.packaging.converter import CONFIG, convert, merged_config
from onnxlut.parity.feeds import Inputs, read_feeds
from onnxlut.pipeline.job import Progress, silent
from onnxlut.pipeline.record import read_record
from onnxlut.pipeline.rewriting import load_runnable

FORMAT_VERSION = 1
STYLES = ("fixed", "runtime")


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
class MobileResult:
    """`config` is the path of the operator config."""

    config: str
    style: str
    models: list[PackagedModel] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self)}


@dataclass
class _Check:
    """Where the check's feeds come from: `inputs`, or else seeded values in these `shapes`."""

    inputs: Inputs | None
    tokenizer: StrPath | None
    shapes: Shapes

    def feeds(self, model: ModelProto) -> Iterable[Mapping[str, Any]]:
        if self.inputs is not None:
            return read_feeds(self.inputs, model, self.tokenizer, self.shapes)
        # Two, since a merged decoder takes one of its branches on each.
        return synthetic_feeds(model, self.shapes, count=2)


def mobile(
    model: ModelSource,
    output: StrPath,
    *,
    style: str = "fixed",
    check: bool = True,
    inputs: Inputs | None = None,
    tokenizer: StrPath | None = None,
    shapes: Shapes | None = None,
    progress: Progress = silent,
) -> MobileResult:
    """Write a `.ort` for a model, or for each in a folder, and one operator config for them all.

    `output` is a folder, and a `ModelProto` becomes `model.ort` in it. `inputs` are as for `verify`.
    """
    check_choice("style", style, STYLES)
    if not check and (inputs is not None or shapes):
        raise InputError("--inputs and --shape are for the check, so they cannot go with --no-check")
    if tokenizer is not None and inputs is None:
        raise InputError("--tokenizer needs a text file as --inputs")
    target = Path(output)
    if target.exists() and not target.is_dir():
        raise InputError(f"the output {target} is a file; give a folder")
    root, sources, others = _sources(model, target)
    if len(sources) > 1 and isinstance(inputs, Iterator):
        inputs = list(inputs)
    checking = _Check(inputs, tokenizer, shapes or {}) if check else None

    result, config_lines, data_files = MobileResult(str(target / CONFIG), style), [], set()
    with staged(target) as folder:
        for place, source in sources.items():
            progress(f"Reading {place.name}")
            loaded, name = load_runnable(source), place.with_suffix(".ort")
            read = filter(None, [loaded.path, *loaded.data_files])
            refuse_overwrite([target / name, target / CONFIG], read)
            if (folder / name).exists():
                raise InputError(f"two models in {root} would both become {name}; rename one")
            data_files |= loaded.data_files
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            packaged, lines = _package_one(loaded, folder / name, style, checking, progress)
            packaged.output = str(target / name)
            result.models.append(packaged)
            config_lines += lines
        (folder / CONFIG).write_text(merged_config(config_lines), encoding="utf-8", newline="\n")
        copy_others(others, data_files, root, folder)
    return result


def _sources(model: ModelSource, output: Path) -> tuple[Path, dict[Path, ModelSource], list[Path]]:
    """The input's folder, each model by its place in that, and the other files to copy."""
    if isinstance(model, ModelProto):
        return Path(), {Path("model.onnx"): model}, []
    source = Path(model)
    if not source.is_dir():
        return source.parent, {Path(source.name): source}, []
    paths, others = list_folder(source, output)
    return source, {path.relative_to(source): path for path in paths}, others


def _package_one(
    model: Model, target: Path, style: str, check: _Check | None, progress: Progress
) -> tuple[PackagedModel, list[str]]:
    label, record = model.label, read_record(model.proto, model.label)
    if model.total_bytes() > PROTOBUF_LIMIT:
        raise InputError(f"{label} is over 2 GB, which is the most that a .ort file holds")
    feeds = check.feeds(model.proto) if check else None
    # The converter follows links, passes over some names and writes beside its input, so it gets a copy.
    with scratch(target.parent) as work:
        copy = work / "model.onnx"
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
