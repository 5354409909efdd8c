"""The rows of a result, worded once for the terminal and the page."""

from onnxlut.arithmetic.noise import MAX_DECIBELS
from onnxlut.ops.measuring import SiteError
from onnxlut.parity.metrics import Metrics
from onnxlut.parity.result import OutputParity, VerifyResult

OUTPUT_HEADERS = ("Output", "Result", "SQNR dB", "Cosine", "Max error", "Top-1", "KL")
SPLIT_HEADERS = ("Output", "Quantization alone", "Replaced ops alone")
SITE_HEADERS = ("Softmax", "SQNR dB", "Row-sum error", "Sums too large")


def number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def sqnr(value: float | None) -> str:
    return "exact" if value == MAX_DECIBELS else number(value, ".1f")


def output_row(output: OutputParity) -> list[str]:
    m = output.metrics
    measures = [sqnr(m.sqnr_db), number(m.cosine, ".5f"), number(m.max_error, ".3g"), number(m.top1, ".1%")]
    return [output.name, "pass" if output.passed else "FAIL", *measures, number(m.kl, ".3g")]


def split_rows(result: VerifyResult) -> list[list[str]]:
    """Where several kinds of op were replaced, each has a row under its output."""
    rows = []
    for output in (output for output in result.outputs if output.quantization or output.tables):
        rows.append([output.name, _part(output.quantization), _part(output.tables)])
        if len(output.kinds) > 1:
            rows += [[f"{output.name}: {kind} alone", "", _part(part)] for kind, part in output.kinds.items()]
    return rows


def _part(metrics: Metrics | None) -> str:
    if metrics is None:
        return "not applied"
    if metrics.fault:
        return metrics.fault
    if metrics.sqnr_db is None:
        return "-" if metrics.top1 is None else f"{metrics.top1:.1%} equal"
    if metrics.sqnr_db == MAX_DECIBELS:
        return "exact"
    return f"{metrics.sqnr_db:.1f} dB" + ("" if metrics.kl is None else f", KL {metrics.kl:.3g}")


def site_row(site: SiteError) -> list[str]:
    name = f"{site.name} (fused)" if site.fused else site.name
    error = sqnr(site.sqnr_db) if site.rows else "not reached"
    return [name, error, number(site.row_sum_drift, ".2%"), number(site.past_table, ".1%")]


def threshold_summary(outputs: list[OutputParity]) -> str:
    """The thresholds as flags, with the output named where they are not the same for all."""
    words = []
    for threshold in dict.fromkeys(threshold for output in outputs for threshold in output.gates):
        limits = {output.name: output.gates[threshold] for output in outputs if threshold in output.gates}
        flag = "--" + threshold.replace("_", "-")
        if len(set(limits.values())) == 1:
            words.append(f"{flag} {next(iter(limits.values())):g}")
        else:
            words += [f"{flag} {name}={limit:g}" for name, limit in limits.items()]
    return " ".join(words) or "none"


def feed_summary(result: VerifyResult) -> str:
    feeds = (
        f"{result.feeds:,} {'made-up ' if result.synthetic else ''}sample{'' if result.feeds == 1 else 's'}"
    )
    return feeds if result.runtime == "ort" else f"{feeds} (runtime: {result.runtime})"
