"""`verify`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from rtencoder.cli.options import (
    FILE,
    examples,
    json_option,
    load_and_warn,
    open_oscillator,
    partition_argument,
    reading_options,
    say,
    system_option,
)
from rtencoder.errors import RtencoderError


@click.command(
    epilog=examples(
        "verify partition.msgpack",
        "verify partition.msgpack --thorough --json",
        "verify scope.msgpack --recording later.csv",
    )
)
@partition_argument
@click.option("--thorough/--quick", help="Minutes on 100 million symbols, or seconds on a few million.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the fresh trajectory.")
@click.option("--report", type=FILE, help="Also write a web page with the verdicts and figures.")
@click.option("--recording", type=FILE, help="For a recording's partition: test it on this second file.")
@reading_options
@system_option
@json_option
def verify(
    path: Path, thorough: bool, seed: int, report: Path | None, system: Path | None, as_json: bool, **more: Any
) -> None:
    """Test that a partition is generating; exit with 1 if not."""
    import numpy as np

    from offline.progress import showing
    from offline.verify import checks
    from rtencoder.atomic import check_writable, replacing
    from rtencoder.files.encoding import read_points
    from rtencoder.files.observing import observe_file
    from rtencoder.files.table import Reading
    from rtencoder.systems.catalogue import flow_of
    from rtencoder.systems.free_run import attractor_points

    if report:
        check_writable(report)
    partition = load_and_warn(path)
    flow = flow_of(partition, system) if system or partition.origin.kind in ("preset", "user") else None
    points, recording = None, more.pop("recording")
    if recording and not partition.columns:
        raise click.UsageError("--recording is for a partition that was built from one.")
    if recording and partition.front_end:
        points = np.concatenate([found for found, *_ in read_points(partition, recording, Reading(**more), say)])
        if not np.isfinite(points).any():
            raise RtencoderError(f"{recording}: no cycles were found; is it in the first recording's units?")
    seen = None
    if recording and partition.fit:
        seen = list(observe_file(open_oscillator(partition, system), recording, Reading(**more), say))
    with showing() as progress:
        if partition.front_end:
            verdicts = checks.verify_recording(partition, points)
        else:
            verdicts = checks.verify(partition, flow, thorough, seed, progress)
        if partition.fit:
            verdicts += checks.verify_fit(partition, seen)
    failed = [verdict.name for verdict in verdicts if verdict.passed is False]
    if as_json:
        click.echo(json.dumps({"passed": not failed, "tests": [asdict(verdict) for verdict in verdicts]}, indent=2))
    else:
        for verdict in verdicts:
            click.echo(f"{verdict.status:<8}{verdict.name:<20}{verdict.summary}")
    if report:
        from offline.verify.report import page

        with replacing(report) as file:
            file.write(page(partition, verdicts, attractor_points(partition, 100_000, system)).encode())
    if failed:
        raise RtencoderError(f"{path} failed: {', '.join(failed)}")
