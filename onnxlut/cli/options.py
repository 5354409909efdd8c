"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from onnxlut import choices

F = TypeVar("F", bound=Callable[..., Any])

# The library says what is wrong with a path, in the same words for Python and the command line.
PATH = click.Path(path_type=Path, readable=False)


def group(*options: Callable[[F], F]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def choice(name: str, values: tuple[Any, ...], default: Any, text: str) -> Callable[[F], F]:
    return click.option(name, type=click.Choice(values), default=default, show_default=True, help=text)


def method_options(command: F) -> F:
    options: Callable[[F], F] = group(
        choice(
            "--method",
            choices.METHODS,
            "exp2",
            "exp2 is the most accurate. The others are from Vasyltsov and Chang (2021).",
        ),
        choice("--bits", choices.BITS, 8, "Width of a table entry."),
        click.option("--sum-entries", type=int, metavar="N", help="Length of rexp's or lut2d's sum table."),
        choice(
            "--overflow",
            choices.OVERFLOWS,
            "shift",
            "When a row's sum exceeds the table, shift halves it until it fits, and paper does as published.",
        ),
    )
    return options(command)


def backend_option(command: F) -> F:
    text = "Standard ops, a custom op for softmax, or custom ops for whole layers, which is fastest."
    option: Callable[[F], F] = choice("--backend", choices.BACKENDS, "graph", text)
    return option(command)


def site_options(command: F) -> F:
    options: Callable[[F], F] = group(
        choice("--only", choices.SITE_KINDS, None, "Replace only this kind of softmax."),
        click.option(
            "--include", multiple=True, metavar="GLOB", help="Replace a softmax only if its name matches."
        ),
        click.option(
            "--exclude", multiple=True, metavar="GLOB", help="Leave any softmax whose name matches."
        ),
    )
    return options(command)


def weights_only_option(command: F) -> F:
    text = "Store 8-bit weights, and keep activations in float, for NPUs and GPUs."
    option: Callable[[F], F] = click.option("--weights-only", is_flag=True, help=text)
    return option(command)


def no_divider_option(command: F) -> F:
    text = "Also replace norms, activations and all else that needs a divider, a root or an exponential."
    option: Callable[[F], F] = click.option("--no-divider", is_flag=True, help=text)
    return option(command)
