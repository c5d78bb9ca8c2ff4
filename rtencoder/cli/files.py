"""`inspect` and `encode`."""

import json
from pathlib import Path
from typing import Any

import click

from rtencoder.cli.options import (
    FILE,
    examples,
    file_cycles,
    json_option,
    load_and_warn,
    partition_argument,
    reading_options,
    say,
    system_option,
    taken,
    waveform_options,
)


@click.command(
    epilog=examples(
        "inspect partition.msgpack", "inspect partition.msgpack --json", "inspect --recording scope.csv --column CH2"
    )
)
@click.argument("path", metavar="[PARTITION]", type=FILE, required=False)
@click.option("--recording", type=FILE, help="Show what is read from this file of samples.")
@reading_options
@json_option
def inspect(path: Path | None, recording: Path | None, as_json: bool, **given: Any) -> None:
    """Show what a partition file holds, or a recording."""
    if path and not recording and not (given["columns"] or given["decimal"] or given["raw_type"]):
        from rtencoder.partition.file import load
        from rtencoder.partition.summary import describe, summarise

        partition = load(path)
        click.echo(json.dumps(summarise(partition), indent=2) if as_json else describe(partition))
    elif recording and not path:
        from rtencoder.files.summary import describe_recording, summarise_recording
        from rtencoder.files.table import Reading

        summary = summarise_recording(recording, Reading(**given))
        click.echo(json.dumps(summary, indent=2) if as_json else describe_recording(summary))
    else:
        raise click.UsageError("Give either PARTITION, or --recording with its options.")


@click.command(
    epilog=examples(
        "encode partition.msgpack points.npy -o symbols.npz",
        "encode lorenz.msgpack trajectory.npy --states -o symbols.npz",
        "encode laser.msgpack photodiode.wav --waveform 32 --signal I -o symbols.npz",
        "encode partition.msgpack scope.csv --column CH1 -o symbols.csv",
    )
)
@partition_argument
@click.argument("source", metavar="INPUT", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="A .csv or .npz file.")
@click.option(
    "--states", is_flag=True, help="INPUT is a flow's trajectory: each variable at even times. Encode its crossings."
)
@waveform_options
@system_option
@reading_options
def encode(path: Path, source: Path, output: Path, states: bool, **given: Any) -> None:
    """Encode a file of points, of samples, or of a flow's states."""
    from rtencoder.files.encoding import read_points, write_encoding
    from rtencoder.files.table import Reading
    from rtencoder.kernels.encoder import Encoder, warm_up

    if states and (given["waveform"] or given["signal"]):
        raise click.UsageError("Choose one of --states and --waveform; --signal needs --waveform.")
    partition = load_and_warn(path)
    warm_up(partition)
    if cycles := file_cycles(partition, source, given, states=states):
        tally = write_encoding(partition, cycles, output)
    else:
        points = read_points(partition, source, Reading(**taken(given, Reading)), say)
        tally = write_encoding(partition, map(Encoder(partition).encode, points), output)
    say(tally.summary())
