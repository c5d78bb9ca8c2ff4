"""The command line: parse, call, print. Each command imports what it needs only when it runs."""

import atexit
import gc
import io
import os
import signal
import sys
from importlib.metadata import entry_points
from typing import Any

import click

from rtencoder import __version__
from rtencoder.cli import bench, drive, export, files, monitor, receive, serve, transmit
from rtencoder.cli.guard import refuse_overwriting
from rtencoder.common.errors import RtencoderError
from rtencoder.common.shown import shown_lines

_EXAMPLES = """\b
Examples:
  rtencoder demo
  rtencoder build laser -o partition.msgpack
  rtencoder serve partition.msgpack
  rtencoder transmit partition.msgpack --count 100000
  rtencoder receive partition.msgpack
"""


class Commands(click.Group):
    """The runtime's commands, and those that other packages add through an entry point."""

    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        work = cmd.callback

        def guarded(**given: Any) -> Any:
            refuse_overwriting(given)
            return work(**given) if work else None

        cmd.callback = guarded
        super().add_command(cmd, name)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*self.commands, *entry_points(group="rtencoder.commands").names})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.commands:
            for entry in entry_points(group="rtencoder.commands", name=cmd_name):
                self.add_command(entry.load(), cmd_name)
        return self.commands.get(cmd_name)


@click.group(
    cls=Commands,
    epilog=_EXAMPLES,
    invoke_without_command=True,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(__version__, message="rtencoder %(version)s")
@click.pass_context
def cli(context: click.Context) -> None:
    """Turn a chaotic oscillator's section points into symbols, in real time."""
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


for _command in (
    files.inspect,
    files.encode,
    export.export,
    serve.serve,
    serve.keygen,
    transmit.transmit,
    receive.receive,
    drive.probe,
    drive.drive,
    bench.bench,
    monitor.monitor,
):
    cli.add_command(_command)


def main() -> None:
    """Run a command. A foreseen error is a line or two on standard error, and never a traceback."""
    # No stage has large matrices, and idle BLAS threads would spin on the cores that the pipeline needs.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Python's last garbage collections would walk all of Numba's objects, which takes a quarter of a short command.
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    for ending in (getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)):
        if signal.getsignal(ending) is signal.SIG_DFL:  # an exit, unlike death, removes unfinished files
            signal.signal(ending, lambda number, _: sys.exit(128 + number))
    try:
        sys.exit(cli.main(prog_name="rtencoder", standalone_mode=False))
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "rtencoder"
        _fail(f"{error.format_message()}\nSee `{command} --help`.", 2)
    except (click.Abort, KeyboardInterrupt):
        _fail("interrupted", 130)
    except MemoryError:
        _fail("out of memory", 1)
    except (RtencoderError, OSError, click.ClickException) as error:
        _fail(
            f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error),
            1,
        )


def _fail(cause: str, status: int) -> None:
    click.echo(f"rtencoder: {shown_lines(cause)}", err=True)
    sys.exit(status)
