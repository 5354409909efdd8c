"""The command line. A command imports the library only when it runs, so `--help` is quick."""

import signal
import threading
from functools import partial
from typing import Any

import click

from onnxlut.cli.inspect import inspect
from onnxlut.cli.mobile import mobile
from onnxlut.cli.rewrite import rewrite
from onnxlut.cli.tables import tables
from onnxlut.cli.tune import tune
from onnxlut.cli.verify import verify
from onnxlut.errors import OnnxlutError
from onnxlut.model.files.staging import STOP_SIGNALS
from onnxlut.model.files.text import printable
from onnxlut.version import VERSION

_INTERRUPTED = 130


class _Commands(click.Group):
    def main(self, *arguments: Any, **settings: Any) -> Any:
        # On Windows click would turn a pattern for nodes, such as `*`, into the names of files.
        return super().main(*arguments, **{"windows_expand_args": False, **settings})

    def invoke(self, ctx: click.Context) -> Any:
        # Being told to stop should clean up as Ctrl-C does.
        in_main_thread = threading.current_thread() is threading.main_thread()
        for number in set(STOP_SIGNALS) - {signal.SIGINT} if in_main_thread else ():
            previous = signal.signal(number, signal.default_int_handler)
            ctx.call_on_close(partial(signal.signal, number, previous))
        try:
            return super().invoke(ctx)
        except OnnxlutError as error:
            click.echo(f"Error: {printable(error)}", err=True)
            ctx.exit(error.exit_status)
        except MemoryError:
            click.echo("Error: out of memory", err=True)
            ctx.exit(OnnxlutError.exit_status)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(_INTERRUPTED)


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(VERSION, prog_name="onnxlut")
def main() -> None:
    """Quantize an ONNX transformer to 8 bits, replace its softmax with tables, and check the result.

    Exit status: 0 done, 1 a threshold failed, 2 bad usage or input.
    """


for command in (rewrite, inspect, verify, tune, tables, mobile):
    main.add_command(command)
