"""Keeping an onnxruntime-genai folder loadable: its configuration has to match the rewritten models."""

import json
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from onnxlut.errors import InputError
from onnxlut.model.files.text import read_json
from onnxlut.model.protos import MICROSOFT
from onnxlut.pipeline.report import RewriteReport
from onnxlut.runtime import sessions

CONFIG = "genai_config.json"
_LIBRARY = "custom_ops_library"
_JSON_TYPES: dict[type, str] = {dict: "object", str: "string"}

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
            pipeline = section.get("pipeline", [])
            for stages in pipeline if isinstance(pipeline, list) else [pipeline]:
                sections += (
                    [s for s in stages.values() if isinstance(s, dict)] if isinstance(stages, dict) else []
                )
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

    def write(self, folder: Path, reports: Mapping[Path, RewriteReport], custom: set[Path]) -> list[str]:
        """Put what has to change into `folder`, and say what did. `custom` are the models with our ops."""
        notices = []
        if needy := [section for section in self._sections if self._file(section) in custom]:
            notices += self._add_library(folder, needy)
        rewritten = [reports[path] for path in map(self._file, self._sections) if path in reports]
        if any(map(_has_opened_cache, rewritten)):
            notices += self._stop_sharing()
        if notices:
            text = json.dumps(self._document, indent=4, ensure_ascii=False) + "\n"
            (folder / CONFIG).write_bytes(text.encode(errors="backslashreplace"))
        return notices

    def _add_library(self, folder: Path, needy: list[Section]) -> list[str]:
        library = Path(sessions.library_path())
        shutil.copyfile(library, folder / library.name)
        notices = [
            f"Added {library.name} for onnxruntime-genai to load. It is built for this kind of machine."
        ]
        # A model with no options of its own gets the decoder's.
        for owner in (section if "session_options" in section else self._decoder for section in needy):
            options = owner["session_options"] = self._entry(owner, "session_options", dict)
            if (other := options.setdefault(_LIBRARY, library.name)) != library.name:
                raise InputError(
                    f"{self.path} has the {_LIBRARY} {other!r}, and onnxruntime-genai loads only one: "
                    "use --backend graph"
                )
            if options.get("provider_options"):
                notices[1:] = ["It names other execution providers, but the custom ops run on the CPU."]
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
        search["past_present_share_buffer"] = False
        return ["Turned past_present_share_buffer off, since standard ops cannot update a cache in place."]


def _has_opened_cache(report: RewriteReport) -> bool:
    return any(
        s.form == f"{MICROSOFT}.GroupQueryAttention" and s.action in ("graph", "op") for s in report.sites
    )
