"""`onnxlut tables`"""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from onnxlut import choices
from onnxlut.cli import options
from onnxlut.model.files.staging import check_text_outputs, write_text

_SIZE = click.IntRange(min=1)


@click.command()
@options.method_options
@options.choice("--format", choices.TABLE_FORMATS, "json", "JSON, a C header, or hex for $readmemh.")
@click.option("-o", "--output", type=options.PATH, help="[default: standard output]")
@click.option("--vectors", type=options.PATH, help="Also write inputs, outputs and the integers between.")
@click.option("--rows", type=_SIZE, default=16, show_default=True, help="Rows of seeded vectors.")
@click.option("--length", type=_SIZE, default=100, show_default=True, help="Elements in each.")
@click.option("--scores", type=options.PATH, help="A .npy file of inputs, in place of the seeded ones.")
@click.pass_context
def tables(
    ctx: click.Context,
    /,
    output: Path | None,
    vectors: Path | None,
    rows: int,
    length: int,
    scores: Path | None,
    **settings: Any,
) -> None:
    """Write a method's tables, and test vectors, for hardware and firmware."""
    from onnxlut.arithmetic.softmax import make_method
    from onnxlut.hardware import export
    from onnxlut.hardware.formats import WRITERS
    from onnxlut.hardware.scores import read_scores, sample_scores

    sized = any(ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE for name in ("rows", "length"))
    if (sized or scores) and not vectors:
        raise click.UsageError("--rows, --length and --scores are for --vectors FILE")
    if sized and scores:
        raise click.UsageError("--scores has a shape of its own, so --rows and --length cannot be given")
    files = [path for path in (output, vectors) if path]
    check_text_outputs(files, [scores] if scores else [])

    write = WRITERS[settings.pop("format")]
    method = make_method(settings.pop("method"), **settings)
    if vectors:
        inputs = read_scores(scores) if scores else sample_scores(rows, length)
        write_text(vectors, write(export.vectors(method, inputs)))
    text = write(export.tables(method))
    if output:
        write_text(output, text)
    else:
        click.echo(text, nl=False)
