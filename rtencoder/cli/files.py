"""`inspect` and `encode`."""

import json
from pathlib import Path
from typing import Any

import click

from rtencoder.cli.options import FILE, examples, json_option, partition_argument, reading_options, say


@click.command(epilog=examples("inspect partition.msgpack", "inspect partition.msgpack --json"))
@partition_argument
@json_option
def inspect(path: Path, as_json: bool) -> None:
    """Show what a partition file holds."""
    from rtencoder.partition.file import load
    from rtencoder.partition.summary import describe, summarise

    partition = load(path)
    click.echo(json.dumps(summarise(partition), indent=2) if as_json else describe(partition))


@click.command(
    epilog=examples(
        "encode partition.msgpack points.npy -o symbols.npz",
        "encode partition.msgpack scope.csv --column CH1 -o symbols.csv",
    )
)
@partition_argument
@click.argument("source", metavar="INPUT", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="A .csv or .npz file.")
@reading_options
def encode(path: Path, source: Path, output: Path, **reading: Any) -> None:
    """Encode a file of points, or of samples."""
    from rtencoder.files.encoding import encode_file
    from rtencoder.files.table import Reading
    from rtencoder.partition.file import load

    say(encode_file(load(path), source, Reading(**reading), output, say).summary())
