"""`onnxlut tables`"""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from onnxlut import choices
from onnxlut.cli import options

_SIZE = click.IntRange(min=1)


@click.command(short_help="Write tables and test vectors for hardware.")
@options.method_options
@click.option(
    "--function",
    "functions",
    multiple=True,
    metavar="NAME",
    help="In place of softmax, a function of --no-divider, such as gelu or inverse_root, or all.",
)
@options.choice("--format", choices.TABLE_FORMATS, "json", "JSON, a C header, or hex for $readmemh.")
@click.option("-o", "--output", type=options.PATH, help="[default: standard output]")
@click.option("--vectors", type=options.PATH, help="Also write inputs, outputs and the integers between.")
@click.option("--rows", type=_SIZE, default=16, show_default=True, help="Rows of seeded vectors.")
@click.option("--length", type=_SIZE, default=100, show_default=True, help="Elements in each.")
@click.option("--scores", type=options.PATH, help="A .npy file of inputs, in place of the seeded ones.")
@click.pass_context
def tables(ctx: click.Context, /, output: Path | None, **settings: Any) -> None:
    """Write the tables of softmax or of other functions, and test vectors, for hardware and firmware."""
    from onnxlut import hardware

    for size in ("rows", "length"):
        if ctx.get_parameter_source(size) is not ParameterSource.COMMANDLINE:
            del settings[size]
    result = hardware.tables(output, **settings)
    if not output:
        click.echo(result.text, nl=False)
