"""`drive`."""

import io
import sys
import threading
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, cast

import click
from click.core import ParameterSource

from rtencoder.cli import options
from rtencoder.cli.options import FILE, POSITIVE, Real, examples, say
from rtencoder.common.errors import RtencoderError

if TYPE_CHECKING:
    from rtencoder.drive.links import Relay


@click.command(
    epilog=examples(
        "drive mine.msgpack --control u --limit 0.05 --message note.txt",
        "drive lorenz.msgpack --signal x --dt 0.02 --control rho --limit 2 --message a.txt --socket ipc://loop",
    )
)
@options.partition_argument
@click.option("--control", required=True, metavar="NAME", help="The parameter that the input moves.")
@click.option("--limit", type=POSITIVE, required=True, help="How far it may move from its own value.")
@click.option("--delay", type=click.IntRange(0), default=1, help="Samples from one that is measured to its input.")
@click.option(
    "--message", "messages", type=FILE, multiple=True, help="A file to send; - is standard input. Repeat for several."
)
@click.option("--lines", is_flag=True, help="Send each line of --message, or of standard input, as it comes.")
@click.option("--signal", metavar="NAME", help="If the partition was not fitted: what the samples show.")
@click.option("--dt", type=POSITIVE, help="And the time from one to the next, in the equations' unit.")
@click.option("--socket", metavar="ENDPOINT", help="Answer on this REP socket, in place of standard input and output.")
@click.option("--timeout", type=Real(0, 1e6, min_open=True), default=60.0, help="Seconds to wait for the next sample.")
@click.option("--raw-type", metavar="TYPE", default="float32", help="The samples' type, such as int16.")
@click.option("--log", type=FILE, help="Write each sample's input, miss and status to this CSV file.")
@options.link_options
@options.system_option
def drive(path: Path, messages: tuple[Path, ...], lines: bool, socket: str | None, **given: Any) -> None:
    """Make a real oscillator carry a message: samples in, and the control's values out, as float32."""
    messages = messages or (Path("-"),) * lines
    if not messages:
        raise click.UsageError("Missing option '--message'; or give --lines.")
    if not socket and Path("-") in messages:
        raise click.UsageError("Standard input cannot hold both the samples and a message; give --socket.")
    if not socket and (sys.stdin.isatty() or sys.stdout.isatty()):
        raise click.UsageError("Pipe the oscillator's samples in and its inputs out, or give --socket.")
    from rtencoder.drive.driver import Driver
    from rtencoder.drive.links import Relay, over_pipes, over_socket
    from rtencoder.files.binary.raw import sample_type

    partition, timeout, log = options.load_and_warn(path), given.pop("timeout"), given.pop("log")
    if (kind := sample_type(given.pop("raw_type"), say)).kind == "c":
        raise RtencoderError("a driver's samples are real, not complex")
    with ExitStack() as stack:
        sources = [stack.enter_context(cast(BinaryIO, click.open_file(str(name), "rb"))) for name in messages]
        driver = stack.enter_context(Driver(partition, **given))
        relay = Relay(driver, len(partition.columns) or 1, kind, say, log and stack.enter_context(log.open("w")))
        if lines:
            relay.expecting = True
            threading.Thread(target=_send_lines, args=(relay, sources), daemon=True).start()
        else:
            for source in sources:
                relay.send(source.read())
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        if socket:
            over_socket(relay, socket, timeout)
        else:
            patient = click.get_current_context().get_parameter_source("timeout") is ParameterSource.DEFAULT
            over_pipes(relay, sys.stdin.fileno(), cast(io.BufferedWriter, sys.stdout.buffer), timeout, patient)
        relay.conclude()
    say(
        f"sent {relay.sent} bytes in {relay.samples} samples, at {driver.effort:.1%} of the limit; "
        f"the hold was lost {driver.losses} time(s), and {driver.resent} frame(s) were resent"
    )


def _send_lines(relay: "Relay", sources: list[BinaryIO]) -> None:
    from rtencoder.client.keyboard import typed

    try:
        for source in sources:
            for line in filter(None, typed(source.fileno(), 1.0)):
                relay.send(line)
    except (OSError, ValueError, RtencoderError) as error:
        relay.trouble = f"the lines could not be read: {error}"
    finally:
        relay.expecting = False
