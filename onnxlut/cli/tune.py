"""`onnxlut tune`"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from onnxlut.cli import display, options
from onnxlut.cli.display import count, say
from onnxlut.cli.parity_options import parity_options
from onnxlut.cli.rewrite import complain_of_hard_ops, print_summary
from onnxlut.model.files.staging import refuse_overwrite

if TYPE_CHECKING:
    from onnxlut.tuning.tuner import TuneResult


@click.command()
@click.argument("model", type=options.PATH)
@parity_options
@click.option("-o", "--output", metavar="PATH", help="[default: bert.onnx gives bert.lut.onnx]")
@click.option("--plan", type=options.PATH, help="Where to write the plan.  [default: bert.lut.plan.json]")
@options.backend_option
@options.weights_only_option
@click.option("--reduce-range", is_flag=True, help="7-bit weights. The summary says if a model needs them.")
@options.site_options
@options.no_divider_option
@click.pass_context
def tune(
    ctx: click.Context, /, model: Path, inputs: tuple[str, ...], shapes: tuple[str, ...], **rest: Any
) -> None:
    """Find the smallest rewrite of MODEL that passes. Exits 1 with the closest if none does."""
    from onnxlut.inputs.shapes import parse_shapes
    from onnxlut.tuning import tuner

    if not inputs:
        raise click.UsageError("tune needs real samples: give --inputs")
    written = map(Path, filter(None, [rest["output"], rest["plan"]]))
    refuse_overwrite(written, filter(None, [rest["tokenizer"], *map(Path, inputs)]))
    with display.progress() as progress:
        result = tuner.tune(model, inputs, shapes=parse_shapes(shapes), progress=progress, **rest)
    _print(result)
    divides = result.plan.no_divider and complain_of_hard_ops(result.report)
    ctx.exit(0 if result.passed and not divides else 1)


def _print(result: "TuneResult") -> None:
    from onnxlut.parity.reports import tables

    if kept := [unit for unit in result.weights if unit.kept_float]:
        rows = [[", ".join(unit.nodes), f"{unit.cost:.0%}", display.size(unit.bytes_saved)] for unit in kept]
        display.table(("Left float", "Share of the allowed error, if quantized", "Extra size"), rows)
        say()
    if result.needs:
        used = {site.name: f"{site.method}, {site.action}" for site in result.report.sites}
        display.table(
            ("Softmax", "Needs", "Uses"), [[name, need, used[name]] for name, need in result.needs.items()]
        )
        say()
    parts = {
        f"{result.search_feeds} searched": result.searched,
        f"{result.held_out_feeds} held out": result.held_out,
    }
    rows = [[feeds, *tables.output_row(output)] for feeds, outputs in parts.items() for output in outputs]
    display.table(("Feeds", *tables.OUTPUT_HEADERS), rows)
    say()
    print_summary(result.report)
    for notice in result.notices:
        say(f"Note: {notice}")
    say(f"Wrote {result.plan_path}, which `onnxlut rewrite --plan` replays")
    thresholds = tables.threshold_summary(result.held_out)
    if result.passed:
        say(f"PASS on {count(result.held_out_feeds, 'held-out sample')}, with the thresholds {thresholds}")
        return
    say(f"FAIL: nothing passes the thresholds {thresholds}. The closest result was written.")
    for failure in dict.fromkeys(
        f"{o.name}: {f}" for o in (*result.searched, *result.held_out) for f in o.failures
    ):
        say(f"  {failure}")
    say("Loosen the thresholds, or leave the worst softmaxes that `onnxlut verify` shows with --exclude.")
