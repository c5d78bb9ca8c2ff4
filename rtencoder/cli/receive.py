"""`receive`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rtencoder.cli import options
from rtencoder.cli.options import FILE, examples, say
from rtencoder.errors import RtencoderError
from rtencoder.wire import defaults

if TYPE_CHECKING:
    from rtencoder.client.receiving import Reception
    from rtencoder.link.receiver import Receiver

_DIGITS = b"0123456789".ljust(256, b"?")


@click.command(epilog=examples("receive partition.msgpack", "receive partition.msgpack -o photo.jpg"))
@options.partition_argument
@click.option("--from", "source", default=defaults.OUT, metavar="ENDPOINT", help="The server's out socket.")
@click.option("-o", "--output", type=FILE, help="Decode a message into this file; exit with 0 only if it is intact.")
@click.option("--stream", help="For messages: the stream to decode.  [default: the first to come]")
@click.option("--count", type=click.IntRange(1), help="Stop after the batch that brings this many points.")
@click.option("--follow", is_flag=True, help="Go on after a stream ends.")
@click.option("--quiet", is_flag=True, help="Print only the summary.")
@options.link_options
@options.client_options
def receive(
    path: Path,
    output: Path | None,
    stream: str | None,
    count: int | None,
    follow: bool,
    quiet: bool,
    gap: float,
    guard: float,
    **client: Any,
) -> None:
    """Print a server's symbols, or decode a message from them.

    Each batch is printed as a line of digits, with ? for a point that is not finite.
    """
    if output and (count or follow):
        raise click.UsageError("--count and --follow are for symbols; with -o, the message's end stops it.")
    from rtencoder.atomic import check_writable
    from rtencoder.client.client import Client
    from rtencoder.client.receiving import Reception

    options.end_on_sigterm()
    partition, receiver = options.load_and_warn(path), None
    if output:
        from rtencoder.link.code import Code
        from rtencoder.link.graph import make_graph
        from rtencoder.link.receiver import Receiver

        check_writable(output)
        receiver = Receiver(partition, Code(make_graph(partition, gap, guard)))
    with Client(**client) as link:
        reception = Reception(link, partition, say)
        try:
            if receiver and output:
                _decode(reception, receiver, stream, output)
            else:
                _print(reception, count, follow, quiet)
        finally:
            if reception.tally.points or reception.lost or reception.errors:
                say(reception.summary())


def _print(reception: "Reception", count: int | None, follow: bool, quiet: bool) -> None:
    for reply in reception.replies(follow):
        if not quiet and len(reply.symbols):
            name = f"{reply.stream}: " if reply.stream else ""
            click.echo(name + reply.symbols.tobytes().translate(_DIGITS).decode())
        if count and reception.tally.points >= count:
            return


def _decode(reception: "Reception", receiver: "Receiver", stream: str | None, output: Path) -> None:
    from rtencoder.atomic import replacing

    try:
        reception.collect(receiver, stream)
    except (TimeoutError, KeyboardInterrupt) as reason:  # what has come is still worth keeping
        if not reception.tally.points:
            raise
        say(str(reason) or "interrupted")
    if receiver.header is None:
        raise RtencoderError(
            f"no intact frame came, and {output} was not written. Do the partition, --gap and --guard match?"
        )
    data, missing = receiver.message()
    with replacing(output) as file:
        file.write(data)
    if missing:
        spans = ", ".join(f"{span.start}-{span.stop - 1}" for span in missing)
        raise RtencoderError(
            f"{sum(map(len, missing))} of {len(data)} bytes are missing, and are zeros in {output}: bytes {spans}"
        )
    say(f"wrote {output}: {len(data)} bytes, intact; {receiver.repaired} symbols repaired")
