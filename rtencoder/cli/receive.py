"""`receive`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rtencoder.cli import options
from rtencoder.cli.options import FILE, examples, say
from rtencoder.common.shown import shown
from rtencoder.wire import defaults
from rtencoder.wire.line import describe_line

if TYPE_CHECKING:
    from rtencoder.client.receiving import Reception
    from rtencoder.common.arrays import Bytes
    from rtencoder.partition.model import Partition

_DIGITS = b"0123456789".ljust(256, b"?")


@click.command(
    epilog=examples(
        "receive partition.msgpack",
        "receive partition.msgpack -o photo.jpg",
        "receive partition.msgpack --input signal.wav --waveform 32 -o photo.jpg",
        "receive partition.msgpack --input - --waveform 32 --follow -o -",
        "receive partition.msgpack --symbols /dev/ttyUSB0 -o photo.jpg",
    )
)
@options.partition_argument
@click.option("--from", "source", default=defaults.OUT, metavar="ENDPOINT", help="The server's out socket.")
@click.option("--input", "file", type=FILE, help="Read a waveform from this file, with no server; - is standard input.")
@click.option("--symbols", type=FILE, help="With -o: read an observer's symbols from this file or serial port.")
@click.option(
    "-o",
    "--output",
    type=FILE,
    help="Decode a message into this file, or - for standard output. Exit with 0 only if it is intact.",
)
@click.option("--stream", help="For messages: the stream to decode.  [default: the first to come]")
@click.option("--count", type=click.IntRange(1), help="Stop after the batch that brings this many points.")
@click.option(
    "--follow", is_flag=True, help="Go on after a stream ends; with -o, write each intact message as it comes."
)
@click.option("--quiet", is_flag=True, help="Print only the summary.")
@options.waveform_options
@options.reading_options
@options.link_options
@options.system_option
@options.client_options
def receive(
    path: Path, file: Path | None, symbols: Path | None, output: Path | None, gap: float, guard: float, **rest: Any
) -> None:
    """Print the symbols from a server or in a waveform, or decode a message from them.

    Each batch is printed as a line of digits, with ? for a point that is not finite.
    """
    if output and rest["count"]:
        raise click.UsageError("--count is for symbols; with -o, the message's end stops it.")
    if symbols and (file or rest["waveform"] or not output):
        raise click.UsageError("--symbols needs -o, and takes the place of --input and --waveform.")
    options.end_on_sigterm()
    partition = options.load_and_warn(path)
    if file and not (rest["waveform"] or partition.fit):
        raise click.UsageError("--input needs --waveform, the nominal samples a cycle.")
    if not output:
        if file:
            _print_file(partition, file, rest)
        else:
            with _reception(partition, rest) as reception:
                _print_replies(reception, rest)
        return
    from rtencoder.cli.messages import Messages

    messages = Messages(partition, gap, guard, output, rest)
    if symbols:
        messages.read_symbols(symbols)
    elif file:
        messages.read_file(file)
    else:
        with _reception(partition, rest) as reception:
            messages.read_replies(reception)
    messages.finish()


@contextmanager
def _reception(partition: "Partition", given: dict[str, Any]) -> "Iterator[Reception]":
    from rtencoder.client.client import Client
    from rtencoder.client.receiving import Reception

    if given["waveform"] or given["signal"]:
        say("note: without --input, it is the server's --waveform and --signal that count")
    with Client(**{name: given[name] for name in ("source", "timeout", "bind", "key", "server_key")}) as link:
        reception = Reception(link, partition, say)
        try:
            yield reception
        finally:
            if reception.tally.points or reception.lost or reception.lost_samples or reception.errors:
                say(reception.summary())
            reception.tell_of_unread()


def _print_replies(reception: "Reception", given: dict[str, Any]) -> None:
    try:
        for reply in reception.replies(given["follow"]):
            if not given["quiet"]:
                _print(reply.symbols, reply.stream)
            if given["count"] and reception.tally.points >= given["count"]:
                break
    finally:
        if reception.line:
            say(describe_line(reception.line))


def _print_file(partition: "Partition", file: Path, given: dict[str, Any]) -> None:
    from rtencoder.kernels.tally import Tally

    tally = Tally()
    for found in options.file_cycles(partition, file, given, horizon=0) or ():
        tally.add(found)
        if not given["quiet"]:
            _print(found.symbols)
        if given["count"] and tally.points >= given["count"]:
            break
    say(tally.summary())


def _print(symbols: "Bytes", stream: str = "") -> None:
    if len(symbols):
        click.echo((f"{shown(stream)}: " if stream else "") + symbols.tobytes().translate(_DIGITS).decode())
