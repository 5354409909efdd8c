"""Printing to a terminal. Everything passes through `printable`, since names come from models."""

import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import click

from onnxlut.model.files.text import printable

_SECONDS_BETWEEN_LINES = 5
_UNWRAPPED = 100_000


def say(text: str = "", err: bool = False) -> None:
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    click.echo(printable(text).encode(encoding, "backslashreplace").decode(encoding), err=err)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 'es' if noun.endswith('x') else 's'}"


def size(number: float) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if number >= scale:
            return f"{number / scale:.1f} {unit}"
    return count(int(number), "byte")


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in headers:
        grid.add_column(header, overflow="fold")
    for row in rows:
        grid.add_row(*(Text(printable("-" if cell is None else cell)) for cell in row))
    # In a pipe, a name stays on one line where grep can find it.
    console = Console(width=None if sys.stdout.isatty() else _UNWRAPPED, color_system=None)
    with console.capture() as captured:
        console.print(grid)
    for line in captured.get().splitlines():
        say(line.rstrip())


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """A spinner on a terminal. In a log, a line for each step, and now and then for a long one."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("") as status:
            yield lambda message: status.update(Text(printable(message)))
        return
    last_step, last_time = "", 0.0

    def log(message: str) -> None:
        nonlocal last_step, last_time
        step = re.sub(r"\d+", "", message.partition(":")[0])
        if step != last_step or time.monotonic() - last_time > _SECONDS_BETWEEN_LINES:
            last_step, last_time = step, time.monotonic()
            say(message, err=True)

    yield log
