"""`verify`."""

import json
from dataclasses import asdict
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
    system_option,
)
from rtencoder.common.errors import RtencoderError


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
    from offline.library.verifying import run_tests
    from offline.progress import showing
    from rtencoder.common.atomic import check_writable, replacing
    from rtencoder.kernels.values import concatenated
    from rtencoder.systems.free_run import attractor_points

    if report:
        check_writable(report)
    partition, seen = load_and_warn(path), None
    if recording := more.pop("recording"):
        if not partition.columns:
            raise click.UsageError("--recording is for a partition that was built from one.")
        seen = concatenated(file_cycles(partition, recording, more | {"system": system}) or ())
    with showing() as progress:
        outcome = run_tests(partition, system, seen, thorough, seed, progress)
    tests = [asdict(verdict) for verdict in outcome.tests]
    click.echo(json.dumps({"passed": outcome.passed, "tests": tests}, indent=2) if as_json else repr(outcome))
    if report:
        from offline.verify.report import page

        with replacing(report) as file:
            file.write(page(partition, outcome.tests, attractor_points(partition, 100_000, system)).encode())
    if not outcome.passed:
        raise RtencoderError(f"{path} failed: {', '.join(test.name for test in outcome.tests if test.passed is False)}")
