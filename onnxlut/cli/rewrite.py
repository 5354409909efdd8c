"""`onnxlut rewrite`"""

from collections import Counter, defaultdict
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
    from onnxlut.pipeline.report import RewriteReport

_NAMES_SHOWN = 3
_OUTSIDE_A_PLAN = ("plan", "check", "external_data")


def _split(ctx: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(word.strip() for value in values for word in value.split(",")) or choices.DEFAULT_OP_TYPES


@click.command()
@click.argument("model", type=options.PATH)
@click.option("-o", "--output", metavar="PATH", help="[default: bert.onnx gives bert.lut.onnx]")
@options.method_options
@options.backend_option
@options.choice("--carry", choices.CARRIES, "int", "The tensor type that holds the graph's integers.")
@click.option("--quantize/--no-quantize", default=True, help="Run dynamic quantization first.  [default: on]")
@click.option("--per-channel/--per-tensor", default=True, help="Weight scales.  [default: per channel]")
@click.option("--reduce-range", is_flag=True, help="7-bit weights, for x86 CPUs without VNNI.")
@click.option(
    "--op-types",
    multiple=True,
    callback=_split,
    metavar="OP,OP",
    help=f"Ops to quantize, from {', '.join(choices.OP_TYPES)}.  [default: all but Conv]",
)
@click.option("--keep-float", multiple=True, metavar="GLOB", help="Do not quantize such nodes or weights.")
@click.option(
    "--scale-rows/--no-scale-rows",
    default=True,
    help="Give each token its own scale in MLP projections.  [default: on]",
)
@click.option(
    "--float-ends/--no-float-ends",
    default=True,
    help="Leave small output heads, and layers that read a Conv, in float.  [default: on]",
)
@options.site_options
@click.option("--plan", type=options.PATH, help="Take every setting from a plan, such as `tune` writes.")
@click.option(
    "--external-data/--no-external-data",
    default=None,
    help="Put weights in OUTPUT.data.  [default: as the input does, and always above 2 GB]",
)
@click.option("--check/--no-check", default=True, help="Load the result in ONNX Runtime.  [default: on]")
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
    from onnxlut.model.files.save import data_path, output_path
    from onnxlut.pipeline import rewriting

    given = [name for name in rest if ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE]
    if rest["plan"] and (clashing := [name for name in given if name not in _OUTSIDE_A_PLAN]):
        raise click.UsageError(
            f"--plan holds every setting, so --{clashing[0].replace('_', '-')} cannot be given"
        )
    if report_path and (target := output_path(model, output)):
        check_text_outputs([report_path], filter(None, [model, rest["plan"]]), [target, data_path(target)])
    with display.progress() as progress:
        report = rewriting.rewrite(model, output, progress=progress, **rest).report
    print_summary(report)
    if report_path:
        write_text(report_path, to_json(report.to_dict()))
    if strict and report.sites_left:
        say(f"--strict: {count(report.sites_left, 'softmax site')} left.", err=True)
        ctx.exit(1)


def print_summary(report: "RewriteReport") -> None:
    say(f"Wrote {report.output}" + (", which loads in ONNX Runtime" if report.checked else ""))
    say(f"  Softmax  {count(report.sites_replaced, 'site')} replaced, {report.sites_left} left")
    for (method, action), sites in Counter((s.method, s.action) for s in report.sites if s.replaced).items():
        say(f"           {sites} by {method}, {action} back end")
    if report.table_bytes:
        stored = report.stored_table_bytes
        expanded = f" ({stored:,} as stored in the model)" if stored != report.table_bytes else ""
        say(f"  Tables   {count(report.table_bytes, 'byte')}{expanded}")
    say(f"  Weights  {report.weights_quantized or 'none'} quantized")
    say(f"  Size     {display.size(report.bytes_before)} -> {display.size(report.bytes_after)}")
    groups = defaultdict(list)
    for site in report.sites:
        if site.reason:
            groups["Not fused" if site.replaced else "Left", site.form, site.reason, site.advice].append(
                site.name
            )
    for (verdict, form, reason, advice), names in groups.items():
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        say(f"{verdict}: {', '.join(names[:_NAMES_SHOWN])}{more} ({form}), because {reason}.")
        if advice:
            say(f"  What to do: {advice}.")
    for notice in report.notices:
        say(f"Note: {notice}")
