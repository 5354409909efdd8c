"""Markdown tables from the results file."""

from itertools import groupby
from typing import Any

from tools.common.pages import table
from tools.evaluation import paper, targets
from tools.evaluation.baselines import BASELINES
from tools.evaluation.rows import EXP2, FLOAT, FUSED, GRAPH, METHODS, NO_DIVIDER, PAPER_METHODS, PLAIN

Entry = dict[str, Any]


def tables(studies: dict[str, Entry]) -> dict[str, str]:
    """Those of docs/results.md."""
    detectors = {name: study for name, study in studies.items() if "row_sums" in study}
    others = {name: study for name, study in studies.items() if name not in detectors}
    blocks = {"headline": _headline(studies), "targets": _targets(studies), "methods": _methods(others)}
    if detectors:
        blocks |= {"detection": _methods(detectors), "row-sums": _row_sums(list(detectors.values()))}
    return blocks | {"back-ends": _back_ends(studies), "environment": _environment(studies)}


def every_row(study: Entry) -> str:
    names = list(study["rows"][FLOAT.name]["metrics"])
    lines = (
        [name, f"{row['file_bytes'] / 1e6:.1f}", _loss(row["loss"]), row["reference"]]
        + [f"{row['metrics'][metric]:.2f}" for metric in names]
        for name, row in study["rows"].items()
    )
    return table(["Row", "File MB", "Loss", "Against", *names], lines)


def mostly_quantized(study: Entry) -> bool:
    """Whether the study tries its methods on quantized weights, a few rows aside."""
    quantized = [row["quantized"] for row in study["rows"].values() if row["method"]]
    return 2 * sum(quantized) >= len(quantized)


def _headline(studies: dict[str, Entry]) -> str:
    lines = []
    for study in studies.values():
        rows = [study["rows"].get(row.name) for row in (FLOAT, PLAIN, EXP2, FUSED, NO_DIVIDER)]
        scores = [f"{row['metrics'][study['metric']]:.2f}" if row else "" for row in rows[:3]]
        fields = zip(rows[2:], ("loss_to_float", "loss", "loss"), strict=True)
        losses = [_loss(row[field]) if row else "" for row, field in fields]
        size = f"{rows[2]['file_bytes'] / rows[0]['file_bytes']:.2f}" if rows[2] else ""
        lines.append([f"{study['title']}, {study['metric']}", *scores, size, *losses])
    header = ["Task", "Float", "ORT's arithmetic", "Default", "Its size", "Its loss"]
    return table([*header, "`fused` adds", "`--no-divider` adds"], lines)


def _targets(studies: dict[str, Entry]) -> str:
    lines = []
    for title, group in groupby(targets.check(studies), key=lambda check: check.target):
        checks = list(group)
        worst = max(checks, key=lambda check: check.loss["value"])
        outcome = "met" if all(check.sure for check in checks) else "met, but an interval passes the limit"
        if missed := "; ".join(check.study for check in checks if not check.met):
            outcome = f"**missed** on {missed}"
        lines.append([title, f"{_loss(worst.loss)} on {worst.study}", outcome])
    return table(["Limit on the loss, at 8 bits", "Largest loss", "Outcome"], lines)


def _label(row: Entry) -> str:
    if row["method"] in BASELINES:
        return BASELINES[row["method"]].title
    parts = [f"`{row['method']}`, {row['bits']}"]
    parts += ["shift"] * (row["method"] in PAPER_METHODS and row["overflow"] == "shift")
    return ", ".join(parts + [f"{row['sum_entries']} sums"] * bool(row["sum_entries"]))


def _methods(studies: dict[str, Entry]) -> str:
    """A line for each way to compute softmax, and a column for each study that tries more than one."""
    order = [*METHODS, *BASELINES]
    columns: dict[str, dict[str, str]] = {}
    places: dict[str, tuple[Any, ...]] = {}
    for name, study in studies.items():
        cells, published = {}, paper.SCORES.get(name, {})
        for key, row in study["rows"].items():
            usual = row["backend"] == "op" and row["quantized"] == mostly_quantized(study)
            if row["method"] and usual and not row["no_divider"]:
                theirs = published[row["reference"]] - published[key] if key in published else None
                cells[_label(row)] = _cell(row["loss"], theirs)
                place = order.index(row["method"]), -row["bits"], row["overflow"], row["sum_entries"] or 0
                places[_label(row)] = (*place, row["table_bytes"] or "")
        if len(cells) > 1:
            columns[study["title"]] = cells
    lines = (
        [label, places[label][-1], *(cells.get(label, "") for cells in columns.values())]
        for label in sorted(places, key=lambda label: places[label][:-1])
    )
    return table(["Method, bits", "Bytes", *columns], lines)


def _cell(loss: dict[str, float], theirs: float | None) -> str:
    value = f"{loss['value']:,.0f}" if loss["value"] >= 100 else _number(loss["value"])
    value = f"**{value}**" if loss["low"] > 0 else value
    return value if theirs is None else f"{value} ({_number(theirs)})"


def _row_sums(detectors: list[Entry]) -> str:
    sizes = detectors[0]["row_sums"]["percent_above"]
    lines = []
    for study in detectors:
        sums = study["row_sums"]
        shares = (f"{share:.1f}%" for share in sums["percent_above"].values())
        lines.append([study["title"], sums["longest_row"], sums["mean"], sums["max"], *shares])
    return table(["Images", "Longest row", "Mean sum", "Largest", *(f"Over {size}" for size in sizes)], lines)


def _back_ends(studies: dict[str, Entry]) -> str:
    same: dict[bool, list[str]] = {True: [], False: []}
    for study in studies.values():
        if graph := study["rows"].get(GRAPH.name):
            same[graph["same_outputs"]].append(study["title"])
    verdicts = {True: "gave the same output for every example of", False: "**differed** on"}
    return " ".join(f"`graph` and `op` {verdicts[k]} {', '.join(same[k])}." for k in same if same[k])


def _environment(studies: dict[str, Entry]) -> str:
    environments = (study["environment"] for study in studies.values())
    return "\n\n".join(
        dict.fromkeys("; ".join(f"{k}: {v}" for k, v in e.items()) + "." for e in environments)
    )


def _number(value: float) -> str:
    return f"{round(value, 2) + 0.0:.2f}"


def _loss(loss: dict[str, float]) -> str:
    return f"{_number(loss['value'])} [{_number(loss['low'])}, {_number(loss['high'])}]"
