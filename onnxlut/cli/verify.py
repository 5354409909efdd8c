"""`onnxlut verify`"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from onnxlut import choices
from onnxlut.cli import display, options
from onnxlut.cli.display import say
from onnxlut.cli.parity_options import parity_options
from onnxlut.model.files.staging import check_text_outputs, write_text
from onnxlut.model.files.text import to_json

if TYPE_CHECKING:
    from onnxlut.parity.result import OutputParity, VerifyResult

_OUTPUTS_SHOWN = 8


@click.command()
@click.argument("original", type=options.PATH)
@click.argument("rewritten", type=options.PATH)
@parity_options
@click.option(
    "--steps",
    type=int,
    metavar="N",
    help="Single tokens to decode after each sample, through the cache.  "
    "[default: 8 for made-up samples of a decoder, else 0]",
)
@options.choice("--runtime", choices.RUNTIMES, "ort", "Where the rewritten model runs.")
@click.option("--json", "json_path", type=options.PATH, help="Write the result as JSON.")
@click.option("--junit", type=options.PATH, help="Write the result as JUnit XML.")
@click.option("--html", type=options.PATH, help="Write the result as one HTML page.")
@click.pass_context
def verify(
    ctx: click.Context,
    /,
    original: Path,
    rewritten: Path,
    inputs: tuple[str, ...],
    shapes: tuple[str, ...],
    json_path: Path | None,
    junit: Path | None,
    html: Path | None,
    **rest: Any,
) -> None:
    """Check that REWRITTEN gives what ORIGINAL gives. Exits 0 on a pass and 1 on a failed threshold."""
    from onnxlut.inputs.shapes import parse_shapes
    from onnxlut.parity import verifying
    from onnxlut.parity.reports.junit import to_junit
    from onnxlut.parity.reports.page import to_html

    reports = [path for path in (json_path, junit, html) if path]
    check_text_outputs(reports, filter(None, [original, rewritten, rest["tokenizer"], *map(Path, inputs)]))
    with display.progress() as progress:
        result = verifying.verify(
            original, rewritten, inputs or None, shapes=parse_shapes(shapes), progress=progress, **rest
        )
    _print(result)
    if json_path:
        write_text(json_path, to_json(result.to_dict()))
    if junit:
        write_text(junit, to_junit(result))
    if html:
        write_text(html, to_html(result))
    ctx.exit(0 if result.passed else 1)


def _telling(outputs: list["OutputParity"]) -> list["OutputParity"]:
    """A decoder has two caches a layer. Of so many, show the first, the failures and the noisiest."""
    if len(outputs) <= _OUTPUTS_SHOWN:
        return outputs
    measured = (output for output in outputs if output.metrics.sqnr_db is not None)
    noisiest = sorted(measured, key=lambda output: output.metrics.sqnr_db or 0)[: _OUTPUTS_SHOWN // 2]
    names = {output.name for output in (outputs[0], *noisiest)}
    return [output for output in outputs if output.name in names or not output.passed]


def _print(result: "VerifyResult") -> None:
    from onnxlut.parity.reports import tables

    shown = _telling(result.outputs)
    for headers, rows in (
        (tables.OUTPUT_HEADERS, [tables.output_row(output) for output in shown]),
        (tables.SPLIT_HEADERS, tables.split_rows(replace(result, outputs=shown))),
        (tables.SITE_HEADERS, [tables.site_row(site) for site in result.sites]),
    ):
        if rows:
            display.table(headers, rows)
            say()
    if hidden := len(result.outputs) - len(shown):
        say(f"Note: {hidden} more outputs pass, none with a lower SQNR. --html and --json list them all.")
    for notice in result.notices:
        say(f"Note: {notice}")
    verdict = "PASS" if result.passed else "FAIL"
    thresholds = tables.threshold_summary(result.outputs)
    say(f"{verdict} on {tables.feed_summary(result)}, with the thresholds {thresholds}")
    for failure in result.failures:
        say(f"  {failure}")
    for line in result.advice:
        say(line)
