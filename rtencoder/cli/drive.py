"""`probe` and `drive`, which answer an oscillator's samples with inputs."""

import io
import os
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
    from numpy import dtype

    from rtencoder.drive.links import Relay, Responder

loop_options = options.together(
    click.option(
        "--socket", metavar="ENDPOINT", help="Answer on this REP socket, in place of standard input and output."
    ),
    click.option(
        "--timeout", type=Real(0, 1e6, min_open=True), default=60.0, help="Seconds to wait for the next sample."
    ),
    click.option("--raw-type", metavar="TYPE", default="float32", help="The samples' type, such as int16."),
)


@click.command(
    epilog=examples(
        "drive mine.msgpack --control u --limit 0.05 --message note.txt",
        "drive lorenz.msgpack --signal x --dt 0.02 --control rho --limit 2 --message a.txt --socket ipc://loop",
    )
)
@options.partition_argument
@click.option("--control", required=True, metavar="NAME", help="The parameter that the input moves.")
@click.option("--limit", type=POSITIVE, required=True, help="How far it may move from its own value.")
@options.delay_option
@click.option(
    "--message", "messages", type=FILE, multiple=True, help="A file to send; - is standard input. Repeat for several."
)
@click.option("--lines", is_flag=True, help="Send each line of --message, or of standard input, as it comes.")
@options.exact_options
@loop_options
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
    kind = _sample_type(given.pop("raw_type"), socket)
    from rtencoder.drive.driver import Driver
    from rtencoder.drive.links import Relay

    partition, timeout, log = options.load_and_warn(path), given.pop("timeout"), given.pop("log")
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
        _respond(relay, socket, timeout)
        relay.conclude()
    say(
        f"sent {relay.sent} bytes in {relay.samples} samples, at {driver.effort:.1%} of the limit; "
        f"the hold was lost {driver.losses} time(s), and {driver.resent} frame(s) were resent"
    )


@click.command(epilog=examples("probe --size 1e-5 --socket tcp://127.0.0.1:7460 -o record.csv"))
@click.option("--size", type=POSITIVE, required=True, help="The largest input, in the units in which you apply it.")
@click.option("-o", "--output", type=FILE, required=True, help="The CSV file to write.")
@click.option("--count", type=click.IntRange(1, 10**8), default=40_000, help="Samples to record: some 1000 cycles.")
@click.option("--hold", type=click.IntRange(1), default=4, help="Samples for each sign: about an eighth of a cycle.")
@click.option("--channels", type=click.IntRange(1, 3), default=1, help="Interleaved channels in the samples.")
@loop_options
def probe(output: Path, socket: str | None, timeout: float, raw_type: str, **given: Any) -> None:
    """Record an oscillator while a small random input pushes it, for `build --learn`. The protocol is `drive`'s."""
    kind = _sample_type(raw_type, socket)
    from rtencoder.common.atomic import check_writable
    from rtencoder.drive.probe import Probe

    if not socket and (str(output) == "-" or (output.exists() and os.path.samestat(output.stat(), os.fstat(1)))):
        raise click.UsageError("Standard output cannot hold both the inputs and the record; name a file.")
    check_writable(output)
    recorder = Probe(kind=kind, say=say, **given)
    try:
        _respond(recorder, socket, timeout)
    finally:
        recorder.save(output)
    recorder.conclude()


def _sample_type(name: str, socket: str | None) -> "dtype[Any]":
    if not socket and (sys.stdin.isatty() or sys.stdout.isatty()):
        raise click.UsageError("Pipe the oscillator's samples in and its inputs out, or give --socket.")
    from rtencoder.files.binary.raw import sample_type

    if (kind := sample_type(name, say)).kind == "c":
        raise RtencoderError("a driver's samples are real, not complex")
    return kind


def _respond(responder: "Responder", socket: str | None, timeout: float) -> None:
    from rtencoder.drive.links import over_pipes, over_socket

    if socket:
        over_socket(responder, socket, timeout)
    else:
        patient = click.get_current_context().get_parameter_source("timeout") is ParameterSource.DEFAULT
        over_pipes(responder, sys.stdin.fileno(), cast(io.BufferedWriter, sys.stdout.buffer), timeout, patient)


def _send_lines(relay: "Relay", sources: list[BinaryIO]) -> None:
    from rtencoder.client.keyboard import typed

    try:
        for source in sources:
            for line in filter(None, typed(source.fileno(), 1.0)):
                relay.send(line)
    except (OSError, ValueError, RtencoderError) as error:
        relay.stop_reason = f"the lines could not be read: {error}"
    finally:
        relay.expecting = False
