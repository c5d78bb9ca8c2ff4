"""`drive`."""

import io
import sys
import warnings
from pathlib import Path
from typing import Any, cast

import click

from rtencoder.cli import options
from rtencoder.cli.options import FILE, POSITIVE, Real, examples, say


@click.command(
    epilog=examples(
        "drive mine.msgpack --system chua.py --control u --limit 0.05 --message note.txt",
        "drive lorenz.msgpack --signal x --dt 0.02 --control rho --limit 2 --message a.txt --socket ipc://loop",
    )
)
@options.partition_argument
@click.option("--control", required=True, metavar="NAME", help="The parameter that the input moves.")
@click.option("--limit", type=POSITIVE, required=True, help="How far it may move from its own value.")
@click.option("--delay", type=click.IntRange(0), default=1, help="Samples from one that is measured to its input.")
@click.option(
    "--message", "messages", type=FILE, required=True, multiple=True, help="A file to send. Repeat for several."
)
@click.option("--signal", metavar="NAME", help="If the partition was not fitted: what the samples show.")
@click.option("--dt", type=POSITIVE, help="And the time from one to the next, in the equations' unit.")
@click.option("--socket", metavar="ENDPOINT", help="Answer on this REP socket, in place of standard input and output.")
@click.option("--timeout", type=Real(0, 1e6, min_open=True), default=60.0, help="Seconds to wait there for a sample.")
@options.link_options
@options.system_option
def drive(path: Path, messages: tuple[Path, ...], socket: str | None, timeout: float, **given: Any) -> None:
    """Make a real oscillator carry a message: float32 samples in, and the control's values out."""
    if not socket and (sys.stdin.isatty() or sys.stdout.isatty()):
        raise click.UsageError("Pipe the oscillator's samples in and its inputs out, or give --socket.")
    from rtencoder.drive.driver import Driver
    from rtencoder.drive.links import Relay, over_pipes, over_socket

    options.end_on_sigterm()
    partition, texts = options.load_and_warn(path), [message.read_bytes() for message in messages]
    driver = Driver(partition, **given)
    for text in texts:
        driver.send(text)
    relay = Relay(driver, len(partition.columns) or 1, say)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        if socket:
            over_socket(relay, socket, timeout)
        else:
            say("ready")
            over_pipes(relay, cast(io.BufferedReader, sys.stdin.buffer), cast(io.BufferedWriter, sys.stdout.buffer))
    relay.conclude()
    say(
        f"sent {sum(map(len, texts))} bytes in {relay.samples} samples, at {driver.effort:.1%} of the limit; "
        f"the hold was lost {driver.losses} time(s)"
    )
