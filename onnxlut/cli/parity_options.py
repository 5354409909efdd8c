"""The options for feeds and thresholds, which verify and tune share."""

from collections.abc import Callable

import click

from onnxlut.cli.options import PATH, F, group


def _limits(
    ctx: click.Context, parameter: click.Parameter, texts: tuple[str, ...]
) -> dict[str, float | None]:
    limits: dict[str, float | None] = {}
    # A limit for all outputs comes first, so that one for a named output wins.
    for text in sorted(texts, key=lambda text: "=" in text):
        name, _, number = text.rpartition("=")
        try:
            limits[name or "*"] = None if number.lower() == "off" else float(number)
        except ValueError:
            raise click.BadParameter(f"{text!r} should be a number, OUTPUT=number or off") from None
    return limits


def _threshold(flag: str, unit: str, text: str) -> Callable[[F], F]:
    return click.option(flag, multiple=True, callback=_limits, metavar=f"[OUTPUT=]{unit}", help=text)


def parity_options(command: F) -> F:
    options: Callable[[F], F] = group(
        click.option(
            "--inputs",
            multiple=True,
            metavar="PATH",
            help="An .npz, a folder of them, NAME=FILE.npy, test_data_set_* folders, Polygraphy's JSON, "
            "or text with --tokenizer. Repeat it for more.",
        ),
        click.option("--tokenizer", type=PATH, help="The tokenizer.json for text inputs."),
        click.option(
            "--shape",
            "shapes",
            multiple=True,
            metavar="NAME=1x128",
            help="The shape of a made-up input, or of the windows to cut text into.",
        ),
        _threshold("--min-sqnr", "DB", "Minimum signal-to-noise ratio, or off.  [default: 12]"),
        _threshold("--min-cosine", "C", "Minimum cosine similarity."),
        _threshold(
            "--min-top1",
            "SHARE",
            "Minimum share of equal top choices.  [default: 0.9 for integer outputs, none for logits]",
        ),
        _threshold("--max-kl", "NATS", "Maximum mean KL divergence of logits, or off.  [default: 0.05]"),
        _threshold("--atol", "A", "Maximum absolute error."),
        click.option("--threads", type=click.IntRange(1, 1024), metavar="N", help="[default: all cores]"),
    )
    return options(command)
