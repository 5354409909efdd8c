"""Markdown tables from the results file, and their place in a page."""

import re
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any

from tools.evaluation import paper, targets
from tools.evaluation.baselines import BASELINES
from tools.evaluation.rows import METHODS, PAPER_METHODS

Entry = dict[str, Any]

_BLOCK = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
_HEADLINE_ROWS = ("exp2-8", "rexp-8-shift", "lut2d-8-shift", "exp2-8-fused")


def refresh(text: str, blocks: dict[str, str]) -> str:
    """Fill what lies between each `<!-- table: NAME -->` and the next `<!-- end -->`."""
    return _BLOCK.sub(lambda match: f"{match[1]}{blocks.get(match[2], 'Not run.')}\n{match[3]}", text)


def tables(studies: dict[str, Entry]) -> dict[str, str]:
    blocks = {"headline": _headline(studies), "targets": _targets(studies)}
    for name, study in studies.items():
        blocks[name] = _study(study, paper.SCORES.get(name, {}))
        if "row_sums" in study:
            blocks[f"{name}-all-scores"] = _all_scores(study)
    if detectors := [study for study in studies.values() if "row_sums" in study]:
        blocks["row-sums"] = _row_sums(detectors)
    return {**blocks, "back-ends": _back_ends(studies), "environment": _environment(studies)}


def mostly_quantized(study: Entry) -> bool:
    """Whether the study tries its methods on quantized weights, a few rows aside."""
    quantized = [row["quantized"] for row in study["rows"].values() if row["method"]]
    return 2 * sum(quantized) >= len(quantized)


def _label(row: Entry, study: Entry) -> str:
    """What a row does to softmax, or to the weights if it keeps softmax."""
    method = row["method"]
    if row["plain"]:
        return "quantized, no guards"
    if method is None:
        return "quantized" if row["quantized"] else "float"
    if method in BASELINES:
        return BASELINES[method].title
    parts = [method, f"{row['bits']} bits"]
    if method in PAPER_METHODS:
        parts.append("shift" if row["overflow"] == "shift" else "as published")
    if row["sum_entries"]:
        parts.append(f"{row['sum_entries']} sums")
    if row["quantized"] != mostly_quantized(study):
        parts.append("quantized" if row["quantized"] else "float weights")
    if row.get("no_divider"):
        parts.append("no divider")
    return ", ".join(parts)


def _headline(studies: dict[str, Entry]) -> str:
    def score(study: Entry, name: str) -> str:
        on_float = name in _HEADLINE_ROWS and not mostly_quantized(study)
        row = study["rows"].get(f"float-{name}" if on_float else name)
        mark = "*" if row and row["method"] and not row["quantized"] else ""
        return f"{row['metrics'][study['metric']]:.2f}{mark}" if row else ""

    names = ("float-exact", "exact", *_HEADLINE_ROWS)
    return _table(
        ["Task", "Model", "Score", "Float", "Quantized", "exp2", "rexp", "lut2d", "exp2, fused"],
        (
            [s["title"], s["model"], s["metric"], *(score(s, name) for name in names)]
            for s in studies.values()
        ),
    )


def _targets(studies: dict[str, Entry]) -> str:
    lines = []
    for title, group in groupby(targets.check(studies), key=lambda check: check.target):
        checks = list(group)
        worst = max(checks, key=lambda check: check.loss["value"])
        missed = ", ".join(check.study for check in checks if not check.met)
        lines.append(
            [title, f"{_loss(worst.loss)} on {worst.study}", f"**missed** on {missed}" if missed else "met"]
        )
    return _table(["Limit on the loss, at 8 bits", "Largest loss", "Outcome"], lines)


def _study(study: Entry, published: dict[str, float]) -> str:
    metric = study["metric"]
    lines = []
    for name, row in _ordered(study):
        title = _label(row, study)
        line = [
            title,
            row["table_bytes"] or "",
            f"{row['file_bytes'] / 1e6:.1f}",
            f"{row['metrics'][metric]:.2f}",
        ]
        line.append("" if row["reference"] == name else _loss(row["loss"]))
        if name in published:
            paper_loss = published[row["reference"]] - published[name]
            line += [f"{published[name]:.2f}", "" if row["reference"] == name else f"{paper_loss:.2f}"]
        lines.append(line)
    header = ["Row", "Table bytes", "File MB", metric, "Loss, %" if metric == "perplexity" else "Loss"]
    return _table(header + ([f"Paper's {metric}", "Paper's loss"] if published else []), lines)


def _ordered(study: Entry) -> list[tuple[str, Entry]]:
    """The rows by method and then width, without those of other back ends."""
    methods = [None, *METHODS, *BASELINES]

    def place(row: Entry) -> tuple[Any, ...]:
        return (
            methods.index(row["method"]),
            row["quantized"],
            -row["bits"],
            row["overflow"],
            row["sum_entries"] or 0,
        )

    rows = [(name, row) for name, row in study["rows"].items() if row["backend"] == "op"]
    return sorted(rows, key=lambda item: place(item[1]))


def _all_scores(study: Entry) -> str:
    names = list(study["rows"]["float-exact"]["metrics"])
    lines = (
        [_label(row, study), *(f"{row['metrics'][name]:.1f}" for name in names)] for _, row in _ordered(study)
    )
    return _table(["Row", *names], lines)


def _row_sums(detectors: list[Entry]) -> str:
    sizes = detectors[0]["row_sums"]["percent_above"]
    lines = []
    for study in detectors:
        sums = study["row_sums"]
        shares = (f"{share:.1f}%" for share in sums["percent_above"].values())
        lines.append([study["title"], sums["longest_row"], sums["mean"], sums["max"], *shares])
    return _table(
        ["Images", "Longest row", "Mean sum", "Largest", *(f"Over {size}" for size in sizes)], lines
    )


def _back_ends(studies: dict[str, Entry]) -> str:
    lines = []
    for study in studies.values():
        rows = study["rows"]
        graph = rows.get("exp2-8-graph") or rows.get("float-exp2-8-graph")
        fused = [rows.get("exp2-8-fused"), rows.get("float-exp2-8-fused")]
        counts = [f"{row['fused_sites']} of {row['softmax_sites']}" for row in fused if row]
        agreement = "" if not graph else "same outputs" if graph["same_outputs"] else _loss(graph["loss"])
        losses = [_loss(row["loss"]) if row else "" for row in fused]
        lines.append([study["title"], study["metric"], agreement, counts[0] if counts else "", *losses])
    return _table(["Task", "Score", "Graph", "Sites fused", "Fused loss", "The same, float weights"], lines)


def _environment(studies: dict[str, Entry]) -> str:
    environments = (study["environment"] for study in studies.values())
    return "\n\n".join(
        dict.fromkeys("; ".join(f"{k}: {v}" for k, v in e.items()) + "." for e in environments)
    )


def _loss(loss: dict[str, float]) -> str:
    value, low, high = (f"{round(loss[key], 2) + 0:.2f}" for key in ("value", "low", "high"))
    return f"{value} [{low}, {high}]"


def _table(header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    padded = ([*map(str, line), *[""] * (len(header) - len(line))] for line in lines)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (header, ["---"] * len(header), *padded))
