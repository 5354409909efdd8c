"""`onnxlut rewrite`"""

import shlex
from collections import Counter, defaultdict
from collections.abc import Mapping
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from onnxlut import choices
from onnxlut.cli import display, options
from onnxlut.cli.display import count, say
from onnxlut.model.files.staging import check_text_outputs, write_text
from onnxlut.model.files.text import to_json

if TYPE_CHECKING:
    from onnxlut.ops.site import SiteReport
    from onnxlut.pipeline.report import RewriteReport

_NAMES_SHOWN = 3
_HARD_OPS_SHOWN = 10
_FORMS = {"graph": "standard ops", "op": "a custom op", "fused": "fused attention"}
_OUTSIDE_A_PLAN = ("plan", "check", "external_data")


def _split(ctx: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(word.strip() for value in values for word in value.split(",")) or choices.DEFAULT_OP_TYPES


@click.command(short_help="Quantize a model, and replace its softmax with tables.")
@click.argument("model", type=options.PATH)
@click.option("-o", "--output", metavar="PATH", help="[default: bert.onnx gives bert.lut.onnx]")
@options.method_options
@options.backend_option
@options.choice("--carry", choices.CARRIES, "int", "Use float for a runtime with no int32 arithmetic.")
@click.option("--quantize/--no-quantize", default=True, help="Quantize the weights to 8 bits.  [default: on]")
@options.weights_only_option
@click.option("--per-channel/--per-tensor", default=True, help="Weight scales.  [default: per channel]")
@click.option("--reduce-range", is_flag=True, help="7-bit weights. The summary says if a model needs them.")
@click.option(
    "--op-types",
    multiple=True,
    callback=_split,
    metavar="OP,OP",
    help=f"Ops to quantize, from {', '.join(choices.OP_TYPES)}.  [default: all but Conv]",
)
@click.option("--keep-float", multiple=True, metavar="GLOB", help="Leave matching nodes or weights in float.")
@click.option(
    "--scale-rows/--no-scale-rows",
    default=True,
    help="One activation scale for each token, and not ONNX Runtime's one for each tensor.  [default: on]",
)
@click.option(
    "--float-ends/--no-float-ends",
    default=True,
    help="Leave small first and last layers, and mixture-of-experts routers, in float.  [default: on]",
)
@options.site_options
@options.no_divider_option
@click.option(
    "--shape",
    "shapes",
    multiple=True,
    metavar="NAME=1x128",
    help="Fix an input's shape or a dimension, and fold what depends only on shapes. Repeat it for more.",
)
@click.option("--plan", type=options.PATH, help="Take every setting from a plan, such as `tune` writes.")
@click.option(
    "--external-data/--no-external-data",
    default=None,
    help="Put weights in OUTPUT.data.  [default: as the input does, and always above 2 GB]",
)
@click.option("--check/--no-check", default=True, help="Run the result in ONNX Runtime.  [default: on]")
@click.option("--strict", is_flag=True, help="Exit 1 if any softmax is left.")
@click.option("--report", "report_path", type=options.PATH, help="Also write the summary as JSON.")
@click.pass_context
def rewrite(
    ctx: click.Context,
    /,
    model: Path,
    output: str | None,
    strict: bool,
    report_path: Path | None,
    **rest: Any,
) -> None:
    """Quantize MODEL, a file or a folder, and replace each softmax with table look-ups."""
    from onnxlut.inputs.shapes import parse_shapes
    from onnxlut.model.files.save import data_path, output_path
    from onnxlut.pipeline import rewriting

    given = [name for name in rest if ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE]
    if rest["plan"] and (clashing := [name for name in given if name not in _OUTSIDE_A_PLAN]):
        flag = clashing[0].replace("_", "-").replace("shapes", "shape")
        raise click.UsageError(f"--plan holds every setting, so --{flag} cannot be given")
    rest["shapes"] = parse_shapes(rest["shapes"])
    if report_path and (target := output_path(model, output)):
        check_text_outputs([report_path], filter(None, [model, rest["plan"]]), [target, data_path(target)])
    with display.progress() as progress:
        report = rewriting.rewrite(model, output, progress=progress, **rest).report
    print_summary(report)
    if report.changed and not report.already_rewritten:
        paths = shlex.join([str(model), str(report.output)])
        say(f"Next, measure what the rounding costs: onnxlut verify {paths}")
    if report_path:
        write_text(report_path, to_json(report.to_dict()))
    if strict and report.sites_left:
        say(f"--strict: {count(report.sites_left, 'softmax')} left.", err=True)
        ctx.exit(1)
    if (rest["no_divider"] or report.plan.no_divider) and complain_of_hard_ops(report):
        ctx.exit(1)


def complain_of_hard_ops(report: "RewriteReport") -> bool:
    """Whether any is left."""
    if left := report.hard_nodes:
        say(f"--no-divider: {count(len(left), 'hard op')} left: {_some(left, _HARD_OPS_SHOWN)}.", err=True)
    return bool(left)


def print_summary(report: "RewriteReport") -> None:
    ran = " and runs on made-up inputs" * all(file.check_runs for file in report.files or [report])
    say(f"Wrote {report.output}" + (f", which loads in ONNX Runtime{ran}" if report.checked else ""))
    say(f"  Softmax  {report.sites_replaced} replaced, {report.sites_left} left")
    for (method, action), sites in Counter((s.method, s.action) for s in report.sites if s.replaced).items():
        say(f"           {sites} by {method}, as {_FORMS.get(action, action)}")
    _print_hard_ops(report)
    if report.table_bytes:
        stored = report.stored_table_bytes
        expanded = f" in hardware, {stored:,} as tensors in the model" if stored != report.table_bytes else ""
        say(f"  Tables   {count(report.table_bytes, 'byte')}{expanded}")
    say(f"  Weights  {_weights(report)}")
    say(f"  Size     {display.size(report.bytes_before)} -> {display.size(report.bytes_after)}")
    if any(site.action in ("op", "fused") for site in chain(report.sites, *report.other_sites.values())):
        say(f"  Needs    onnxlut's C library{_how_to_load(report)}")
    groups = defaultdict(list)
    for site in (*report.sites, *_hard_sites(report)):
        if site.reason:
            groups["Not fused" if site.replaced else "Left", site.form, site.reason, site.advice].append(
                site.name
            )
    for (verdict, form, reason, advice), names in groups.items():
        say(f"{verdict}: {_some(names, _NAMES_SHOWN)} ({form}), because {reason}.")
        if advice:
            say(f"  What to do: {advice}.")
    for notice in report.notices:
        say(f"Note: {notice}")


def _weights(report: "RewriteReport") -> str:
    if report.weights_quantized:
        return f"{report.weights_quantized} quantized" + (
            "" if report.plan.quantizes_activations else ", activations in float"
        )
    return "already quantized" if report.already_quantized else "none quantized"


def _how_to_load(report: "RewriteReport") -> str:
    from onnxlut.pipeline.genai import CONFIG

    if report.files and Path(report.output or "", CONFIG).exists():
        return ", which onnxruntime-genai loads from the folder"
    return ": use onnxlut.session(), or register onnxlut.library_path()"


def tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name} x{number}" for name, number in counts.items())


def _print_hard_ops(report: "RewriteReport") -> None:
    left = f"{len(report.hard_nodes)} left ({tally(report.hard_ops)})" if report.hard_nodes else "none left"
    say(f"  Hard ops {left}")
    if report.hard_nodes and not report.plan.no_divider:
        say("           These divide, or compute roots and the like. If your chip cannot, add --no-divider.")
    if replaced := Counter(site.method or "" for site in _hard_sites(report) if site.replaced):
        say(f"           replaced: {tally(replaced)}")
    if report.shape_ops and report.plan.no_divider:
        remedy = "" if report.plan.shapes else "; --shape fixes the sizes"
        say(f"           on sizes only: {tally(report.shape_ops)}{remedy}")


def _hard_sites(report: "RewriteReport") -> list["SiteReport"]:
    from onnxlut.ops import kinds
    from onnxlut.ops.op import Role

    return [site for kind in kinds(Role.HARD) for site in report.sites_of(kind)]


def _some(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
