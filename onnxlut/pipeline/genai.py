"""Keeping an onnxruntime-genai folder loadable: its configuration has to match the rewritten models."""

import json
import platform
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from onnx import TensorProto

from onnxlut.errors import InputError
from onnxlut.model.files.external import locate
from onnxlut.model.files.text import read_json
from onnxlut.model.files.weights import Model, is_external, point_at
from onnxlut.model.protos import MICROSOFT
from onnxlut.pipeline.report import RewriteReport
from onnxlut.runtime import sessions

CONFIG = "genai_config.json"
_LIBRARY = "custom_ops_library"
_OPTIONS = "session_options"
_SHARED = "shared_initializers"
_JSON_TYPES: dict[type, str] = {dict: "object", list: "array", str: "string"}
# For each provider that can capture a graph, the option that decides, and its default.
_CAPTURE_OPTIONS = {
    "cuda": ("enable_cuda_graph", "0"),
    "nvtensorrtrtx": ("enable_cuda_graph", "0"),
    "webgpu": ("enableGraphCapture", "0"),
    "dml": ("enable_graph_capture", "1"),
    "amdgpu": ("", "1"),
}

Section = dict[str, Any]


class Config:
    """Each model has a section, with its `filename` and maybe `session_options` of its own."""

    def __init__(self, path: Path) -> None:
        self.path, self._document = path, read_json(path)
        if not isinstance(self._document, dict):
            raise InputError(f"{path} should hold a JSON object")
        self._model = self._entry(self._document, "model", dict)
        self._decoder = self._entry(self._model, "decoder", dict)
        self._sections = list(self._find_sections())
        if not self._sections:
            raise InputError(f"{path} names no model: model.decoder.filename is missing")

    def _entry(self, section: Section, key: str, kind: type) -> Any:
        """An empty value where there is none."""
        value = section.get(key, kind())
        if not isinstance(value, kind):
            raise InputError(f"{self.path}: {key!r} should be a JSON {_JSON_TYPES[kind]}")
        return value

    def _find_sections(self) -> Iterator[Section]:
        sections = [value for value in self._model.values() if isinstance(value, dict)]
        for section in sections:
            sections += (stage for _, stage in _stages(section))
            if self._entry(section, "filename", str):
                yield section

    @property
    def decoder(self) -> Path:
        return self._file(self._decoder)

    @property
    def models(self) -> list[Path]:
        return list(dict.fromkeys(map(self._file, self._sections)))

    def _file(self, section: Section) -> Path:
        return self.path.parent / str(section.get("filename", ""))

    def gets_no_library(self, path: Path) -> bool:
        """Whether onnxruntime-genai opens this model with no session options."""
        return any(
            self._file(stage) == path and (name != "vision_attn" or stage.get("run_on_cpu"))
            for name, stage in _stages(self._model.get("vision"))
        )

    def check_shared_initializers(self, model: Model) -> None:
        """They take the place of the model's own, so they can be dropped only if they hold the same bytes."""
        own = {tensor.name: tensor for tensor in model.proto.graph.initializer}
        for section in (section for section in self._sections if self._file(section) == model.path):
            for entry in self._entry(section, _SHARED, list):
                if not isinstance(entry, dict):
                    raise InputError(f"{self.path}: each of {_SHARED!r} should be a JSON object")
                tensor = own.get(self._entry(entry, "name", str))
                if tensor is not None and not self._holds_the_same(entry, tensor, model):
                    raise InputError(
                        f"{self.path}: {_SHARED} gives {tensor.name!r} other values than {model.label} has, "
                        "and onnxlut would rewrite the model's own: store the right ones in the model"
                    )

    def _holds_the_same(self, entry: Section, tensor: TensorProto, model: Model) -> bool:
        place = TensorProto(name=tensor.name, data_type=tensor.data_type, dims=tensor.dims)
        sizes = {key: entry.get(key) or 0 for key in ("offset", "length")}
        point_at(place, location=self._entry(entry, "data_file", str), **sizes)
        shared = locate(place, self.path)
        own = model.blob(tensor) if is_external(tensor) else model.array(tensor).tobytes()
        return shared == own or shared.read() == (own if isinstance(own, bytes) else own.read())

    def write(self, folder: Path, reports: Mapping[Path, RewriteReport], custom: set[Path]) -> list[str]:
        """Put what has to change into `folder`, and say what did. `custom` are the models with our ops."""
        notices = []
        if needy := [section for section in self._sections if self._file(section) in custom]:
            notices += self._add_library(folder, needy)
        rewritten = [section for section in self._sections if self._file(section) in reports]
        if any(_has_opened_cache(reports[self._file(section)]) for section in rewritten):
            notices += self._stop_sharing()
        if [section.pop(_SHARED) for section in rewritten if section.get(_SHARED)]:
            notices.append(
                f"Removed {_SHARED}, whose places are in the old data files. Each model has its own."
            )
        if notices:
            text = json.dumps(self._document, indent=4, ensure_ascii=False) + "\n"
            (folder / CONFIG).write_bytes(text.encode(errors="backslashreplace"))
        return notices

    def _add_library(self, folder: Path, needy: list[Section]) -> list[str]:
        library = Path(sessions.library_path())
        shutil.copyfile(library, folder / library.name)
        target = f"{platform.system()} on {platform.machine()}"
        notices = [f"Added {library.name} for onnxruntime-genai to load. It is built for {target}."]
        for section in needy:
            if self.gets_no_library(path := self._file(section)):
                raise InputError(
                    f"{path} has onnxlut's custom ops, and onnxruntime-genai opens it with no library: "
                    "rewrite the original folder"
                )
            # A model gets the decoder's options if it has none, or before its own if it inherits them.
            owner = section if _OPTIONS in section and not _inherits(section) else self._decoder
            options = owner[_OPTIONS] = self._entry(owner, _OPTIONS, dict)
            if (other := options.setdefault(_LIBRARY, library.name)) != library.name:
                raise InputError(
                    f"{self.path} has the {_LIBRARY} {other!r}, and onnxruntime-genai loads only one: "
                    "use --backend graph"
                )
            for user in (owner, section):
                self._refuse_capture(user, "takes no custom op that runs on the CPU", "use --backend graph")
                if self._entry(user, _OPTIONS, dict).get("provider_options"):
                    notices[1:] = ["It names other execution providers, but the custom ops run on the CPU."]
        if self._entry(self._decoder, _OPTIONS, dict).get(_LIBRARY) == library.name:
            for options in (self._entry(s, _OPTIONS, dict) for s in self._sections if _inherits(s)):
                if options.get(_LIBRARY) == library.name:  # Registering it twice is an error.
                    del options[_LIBRARY]
        return notices

    def _stop_sharing(self) -> list[str]:
        search = self._entry(self._document, "search", dict)
        if not search.get("past_present_share_buffer"):
            return []
        if self._decoder.get("sliding_window"):
            return [
                "Its sliding cache needs past_present_share_buffer, so each step copies max_length rows "
                "of every other cache. Keep max_length low, or use --backend fused."
            ]
        why = "needs past_present_share_buffer, and standard ops cannot update a cache in place"
        self._refuse_capture(self._decoder, why, "--exclude the attention")
        search["past_present_share_buffer"] = False
        return ["Turned past_present_share_buffer off, since standard ops cannot update a cache in place."]

    def _refuse_capture(self, section: Section, why: str, advice: str) -> None:
        providers = self._entry(self._entry(section, _OPTIONS, dict), "provider_options", list)
        for name, options in (
            pair for entry in providers if isinstance(entry, dict) for pair in entry.items()
        ):
            short = name.lower().replace("_", "").removesuffix("executionprovider")
            key, default = _CAPTURE_OPTIONS.get(short, ("", "0"))
            if isinstance(options, dict) and str(options.get(key, default)) == "1":
                off = f'set {key} to "0"' if key else "remove that provider"
                raise InputError(
                    f"{self.path} has graph capture on for {name}, which {why}: {off}, or {advice}"
                )


def _stages(section: object) -> Iterator[tuple[str, Section]]:
    pipeline = section.get("pipeline", []) if isinstance(section, dict) else []
    for stages in pipeline if isinstance(pipeline, list) else [pipeline]:
        if isinstance(stages, dict):
            yield from ((name, stage) for name, stage in stages.items() if isinstance(stage, dict))


def _inherits(section: Section) -> bool:
    return bool(section.get("inherit_session_options"))


def _has_opened_cache(report: RewriteReport) -> bool:
    return any(
        s.form == f"{MICROSOFT}.GroupQueryAttention" and s.action in ("graph", "op") for s in report.sites
    )
