"""`bench`."""

import json
import tempfile
from pathlib import Path

import click

from rtencoder.cli.options import POSITIVE, examples, json_option, partition_argument, say


@click.command(epilog=examples("bench partition.msgpack", "bench partition.msgpack --transport ipc --seconds 2 --json"))
@partition_argument
@click.option(
    "--transport",
    "transports",
    multiple=True,
    type=click.Choice(["tcp", "ipc"]),
    default=["tcp", "ipc"],
    help="Which to measure.",
)
@click.option("--seconds", type=POSITIVE, default=0.5, help="Time spent on each figure.")
@click.option(
    "--rate",
    type=POSITIVE,
    default=1000.0,
    metavar="HZ",
    help="Batches a second in the paced runs; fewer for the largest.",
)
@json_option
def bench(path: Path, transports: tuple[str, ...], seconds: float, rate: float, as_json: bool) -> None:
    """Measure speed and latency on this machine, beside peers."""
    import numpy as np

    from rtencoder.bench import report
    from rtencoder.bench.kernel import measure_kernel
    from rtencoder.bench.pipeline import SIZES, measure_pipeline
    from rtencoder.bench.recording import make_recording
    from rtencoder.partition.file import load
    from rtencoder.systems.free_run import attractor_points

    partition = load(path)
    points = np.resize(attractor_points(partition, max(SIZES)), (max(SIZES), 2))
    say("measuring in process ...")
    kernel, rows = measure_kernel(partition, points, max(2, int(60 * seconds))), []
    with tempfile.TemporaryDirectory() as folder:
        recording = make_recording(partition, points, Path(folder))
        for transport in transports:
            say(f"measuring over {transport} ...")
            rows += measure_pipeline(path, points, transport, seconds, rate, recording)
    figures = {"machine": report.machine(), "kernel": kernel, "pipeline": rows}
    if as_json:
        click.echo(json.dumps(figures, indent=2))
    else:
        report.show(figures)
