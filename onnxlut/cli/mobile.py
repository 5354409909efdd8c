"""`onnxlut mobile`"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from onnxlut.cli import display, options
from onnxlut.cli.display import count, say
from onnxlut.model.files.staging import check_text_outputs, write_text
from onnxlut.model.files.text import to_json

if TYPE_CHECKING:
    from onnxlut.packaging import PackagedModel
    from onnxlut.packaging.accelerators import Split

_OPS_SHOWN = 3


@click.command(short_help="Package a model for ONNX Runtime Mobile.")
@click.argument("model", type=options.PATH)
@click.option("-o", "--output", type=options.PATH, required=True, metavar="DIR", help="The folder to write.")
@options.choice("--style", ("fixed", "runtime"), "fixed", "fixed for the CPU; runtime for NNAPI or CoreML.")
@click.option("--check/--no-check", default=True, help="Run the .ort against the .onnx.  [default: on]")
@click.option("--inputs", multiple=True, metavar="PATH", help="Check on these.  [default: seeded values]")
@click.option("--tokenizer", type=options.PATH, help="The tokenizer.json for text --inputs.")
@click.option("--shape", "shapes", multiple=True, metavar="NAME=1x128", help="A size for the seeded values.")
@click.option("--report", "report_path", type=options.PATH, help="Also write the summary as JSON.")
def mobile(
    model: Path,
    output: Path,
    style: str,
    check: bool,
    inputs: tuple[str, ...],
    tokenizer: Path | None,
    shapes: tuple[str, ...],
    report_path: Path | None,
) -> None:
    """Package MODEL, a file or a folder, as .ort for ONNX Runtime Mobile on ARM."""
    from onnxlut import packaging
    from onnxlut.inputs.shapes import parse_shapes

    if report_path:
        check_text_outputs([report_path], filter(None, [model, *map(Path, inputs), tokenizer]))
    with display.progress() as progress:
        result = packaging.mobile(
            model,
            output,
            style=style,
            check=check,
            inputs=inputs or None,
            tokenizer=tokenizer,
            shapes=parse_shapes(shapes),
            progress=progress,
        )
    for packaged in result.models:
        _print(packaged)
        _warn(packaged)
    say(f"Wrote {result.config}, for a minimal build of ONNX Runtime")
    if ops := sorted({op for packaged in result.models for op in packaged.custom_ops}):
        say(f"Note: the app must register the custom-op library, for {', '.join(ops)}.")
        say("      A minimal build needs `--minimal_build custom_ops` for that.")
    say("Note: the splits are from ONNX Runtime's op lists, for fixed input sizes. A device may take less.")
    if style == "fixed":
        say("      This .ort has fusions for the CPU built in; for an accelerator, use --style runtime.")
    if report_path:
        write_text(report_path, to_json(result.to_dict()))


def _print(model: "PackagedModel") -> None:
    verdict = "not checked" if model.difference is None else "gives the same outputs as the .onnx"
    within = f", to {model.difference:.1g} of the largest" if model.difference else ""
    say(f"Wrote {model.output}, {display.size(model.bytes)}: {verdict}{within}")
    say()
    stages = ("Before, estimated", "After") if model.rewritten else ("Takes",)
    rows = (
        [one.name, *(_cell(split) for split in (one.before, one.after) if split), _cpu_ops(one.after)]
        for one in model.accelerators
    )
    display.table(("Accelerator", *stages, "Left to the CPU"), rows)
    say()


def _cell(split: "Split") -> str:
    return f"{split.accelerated:,} of {count(split.nodes, 'node')}, {count(split.partitions, 'partition')}"


def _cpu_ops(split: "Split") -> str:
    shown = ", ".join(f"{op} x{number}" for op, number in list(split.cpu_ops.items())[:_OPS_SHOWN])
    rest = len(split.cpu_ops) - _OPS_SHOWN
    return f"{shown} and {rest} more" if rest > 0 else shown or "nothing"


def _warn(model: "PackagedModel") -> None:
    if not model.rewritten:
        say(f"Warning: {model.input} is not rewritten, and was packaged as it is.", err=True)
    moves: dict[tuple[int, int], list[str]] = {}
    for one in model.accelerators:
        if one.sites_moved or one.products_moved:
            moves.setdefault((one.sites_moved, one.products_moved), []).append(one.name)
    for (sites, products), names in moves.items():
        moved = [count(sites, "softmax")] if sites else []
        moved += [count(products, "quantized matrix product")] if products else []
        advice = "the original model" if sites else "a rewrite with --no-quantize"
        say(
            f"Warning: in {model.input}, the rewrite moves {' and '.join(moved)} off {', '.join(names)} "
            f"and onto the CPU. There, {advice} may well be faster.",
            err=True,
        )
