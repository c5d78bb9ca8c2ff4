"""`verify`."""

import json
from dataclasses import asdict
from pathlib import Path

import click

from rtencoder.cli.options import FILE, examples, json_option, partition_argument, system_option
from rtencoder.errors import RtencoderError


@click.command(epilog=examples("verify partition.msgpack", "verify partition.msgpack --thorough --json"))
@partition_argument
@click.option("--thorough/--quick", help="Minutes on 100 million symbols, or seconds on a few million.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the fresh trajectory.")
@click.option("--report", type=FILE, help="Also write a web page with the verdicts and figures.")
@system_option
@json_option
def verify(path: Path, thorough: bool, seed: int, report: Path | None, system: Path | None, as_json: bool) -> None:
    """Test that a partition is generating; exit with 1 if not."""
    from offline.progress import showing
    from offline.verify import checks
    from rtencoder.atomic import check_writable, replacing
    from rtencoder.partition.file import load
    from rtencoder.systems.catalogue import flow_of
    from rtencoder.systems.free_run import attractor_points

    if report:
        check_writable(report)
    partition = load(path)
    flow = flow_of(partition, system) if system or partition.origin.kind in ("preset", "user") else None
    with showing() as progress:
        verdicts = checks.verify(partition, flow, thorough, seed, progress)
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
