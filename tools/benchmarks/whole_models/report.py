"""The tables and the picture, from the results' JSON."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from tools.benchmarks.whole_models.contender import FLOAT, FUSED, OPTIMIZED, PLAIN
from tools.benchmarks.whole_models.peers import CTRANSLATE2, OPENVINO
from tools.common.pages import table

Results = dict[str, Any]

# The colours stay apart for colour-blind readers, and so do the markers.
_SERIES = {
    PLAIN: ("ONNX Runtime, quantized", "#000000", "s"),
    OPTIMIZED: ("ONNX Runtime, optimized and quantized", "#777777", "D"),
    OPENVINO: ("OpenVINO, fastest setting", "#e69f00", "^"),
    CTRANSLATE2: ("CTranslate2, int8", "#d55e00", "v"),
    "graph": ("onnxlut, graph", "#56b4e9", "o"),
    "op": ("onnxlut, op", "#009e73", "P"),
    FUSED: ("onnxlut, fused", "#0072b2", "*"),
}
_TOP_DB = 55  # A peer that computes in float would flatten the rest.
_PEERS = (FLOAT, PLAIN, OPTIMIZED, OPENVINO, CTRANSLATE2)
_PICTURED = ("MiniLM, 128", "DistilBERT, 128", "Whisper-tiny's encoder", "distilgpt2, one step")


def _speed_row(name: str, case: Results) -> list[str]:
    times = {contender: found["ms"] for contender, found in case["contenders"].items()}
    best = min(times[peer] for peer in _PEERS if peer in times)
    share = f"{case['share_of_peak']:.0%}" if case["share_of_peak"] else ""
    ratios = (f"{peer / times[FUSED]:.2f}" for peer in (times[PLAIN], best))
    return [name, *(f"{ms:,.{int(ms < 100)}f}" for ms in times.values()), *ratios, share]


def tables(results: Results) -> dict[str, str]:
    versions = ", ".join(f"{name} {version}" for name, version in results["versions"].items())
    found = {"machine": f"{results['processor']}; {versions}."}
    for threads, cases in results["threads"].items():
        names = list(next(iter(cases.values()))["contenders"])
        header = ["Time, ms", *names, "Against quantized", "Against the best peer", "Of peak"]
        found[f"threads-{threads}"] = table(header, [_speed_row(name, case) for name, case in cases.items()])
    if cases := results["threads"].get("1"):
        names = [name for name in next(iter(cases.values()))["contenders"] if name != FLOAT]
        shown = {name: cases[name]["contenders"] for name in _PICTURED if name in cases}
        rows = [[name, *(f"{c[n]['sqnr_db']:.1f}" for n in names)] for name, c in shown.items()]
        found["sqnr"] = table(["SQNR, dB", *names], rows)
    fields = "file_mb", "load_ms", "peak_mb", "resident_mb"
    rows = [
        [name, *("/".join(f"{pair[who][field]:,.0f}" for who in (FUSED, PLAIN)) for field in fields)]
        for name, pair in results["footprints"].items()
    ]
    header = [f"{FUSED}/{PLAIN}", "File, MB", "Load, ms", "Peak, MB", "Resident, MB"]
    return found | {"footprints": table(header, rows)}


def draw(results: Results, path: Path) -> None:
    cases = {name: case for name in _PICTURED if (case := results["threads"].get("1", {}).get(name))}
    if not cases:
        return
    figure = Figure(figsize=(2.8 * len(cases), 3.7), layout="constrained")
    plots = figure.subplots(1, len(cases), squeeze=False)[0]
    for axes, (name, case) in zip(plots, cases.items(), strict=True):
        found = case["contenders"]
        for contender, (label, colour, marker) in _SERIES.items():
            if contender in found:
                point = found[FLOAT]["ms"] / found[contender]["ms"], min(found[contender]["sqnr_db"], _TOP_DB)
                axes.scatter(
                    *point, s=220 if contender == FUSED else 50, c=colour, marker=marker, label=label
                )
        axes.set_title(name + " tokens" * name[-1].isdigit(), fontsize=11)
        axes.margins(0.15)
        axes.set_xlim(left=0)
        axes.set_xlabel("Times as fast as ORT in float")
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(f"One thread of {results['processor']}", fontsize=10)
    plots[0].set_ylabel(f"Output SQNR, dB, shown up to {_TOP_DB}")
    figure.legend(*plots[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)
