"""`receive`."""

from pathlib import Path
from typing import Any

import click

from rtencoder.cli.options import client_options, end_on_sigterm, examples, partition_argument, say
from rtencoder.stream import defaults

_DIGITS = b"0123456789".ljust(256, b"?")


@click.command(epilog=examples("receive partition.msgpack", "receive partition.msgpack --quiet --follow"))
@partition_argument
@click.option("--from", "source", default=defaults.OUT, metavar="ENDPOINT", help="The server's out socket.")
@click.option("--count", type=click.IntRange(1), help="Stop after the batch that brings this many points.")
@click.option("--follow", is_flag=True, help="Go on after a stream ends.")
@click.option("--quiet", is_flag=True, help="Print only the summary.")
@client_options
def receive(path: Path, count: int | None, follow: bool, quiet: bool, **client: Any) -> None:
    """Print the symbols that a server sends, and a summary.

    Each batch is a line of digits, with ? for a point that is not finite.
    """
    from rtencoder.partition.file import load
    from rtencoder.stream.client import Client
    from rtencoder.stream.receiving import Reception

    end_on_sigterm()
    partition = load(path)
    with Client(**client) as link:
        reception = Reception(link, partition, say)
        try:
            for reply in reception.replies(follow):
                if not quiet and len(reply.symbols):
                    name = f"{reply.stream}: " if reply.stream else ""
                    click.echo(name + reply.symbols.tobytes().translate(_DIGITS).decode())
                if count and reception.tally.points >= count:
                    break
        finally:
            if reception.tally.points or reception.lost or reception.errors:
                say(reception.summary())
