"""`orbits` and `sweep`."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from offline.cli.build import set_option
from rtencoder.cli.options import FILE, Real, examples, load_and_warn, partition_argument, say, system_option
from rtencoder.common.errors import RtencoderError
from rtencoder.common.shown import shown


@click.command(epilog=examples("orbits partition.msgpack --period 14 -o orbits.csv"))
@partition_argument
@click.option("--period", type=click.IntRange(1), required=True, help="The longest period, in cycles.")
@click.option("-o", "--output", type=FILE, help="Write each orbit's name, period, duration and multipliers as CSV.")
@system_option
def orbits(path: Path, period: int, output: Path | None, system: Path | None) -> None:
    """List every periodic orbit up to a period.

    It also gives the topological entropy and λ₁ from them.
    """
    from collections import Counter

    from offline.progress import showing
    from offline.study.orbit_list import listed_orbits
    from rtencoder.common.atomic import check_writable

    if output:
        check_writable(output)
    with showing() as progress:
        found = listed_orbits(load_and_warn(path), period, system, progress)
    counts = Counter(orbit.period for orbit in found)
    rows = {
        "orbits": f"{len(found)}; by period, {' '.join(str(counts[one]) for one in range(1, period + 1))}",
        "complete to": f"period {found.complete_to}",
        "evidence": found.evidence,
        "undecided": " ".join(found.undecided) or "none",
    }
    try:
        rows |= {
            "topological entropy": f"{found.topological_entropy} nats a cycle",
            "λ₁": f"{found.exponent} nats a cycle",
        }
        rows["mean cycle"] = str(found.cycle)
    except RtencoderError as error:
        say(f"note: {error}")
    click.echo("\n".join(f"{name:<21}{value}" for name, value in rows.items()))
    if output:
        found.save(output)
        click.echo(f"wrote {shown(str(output))}")
    for note in progress.notes:
        say(f"warning: {note}")


@click.command(
    epilog=examples(
        "sweep rossler c 4.5 8 --steps 36 -o sweep.csv --plot sweep.png",
        "sweep henon a 1.2 1.4 --set b=0.25 --jobs 4 -o sweep.csv",
    ),
    context_settings={"ignore_unknown_options": True},  # so that a value may be negative
)
@click.argument("system")
@click.argument("parameter")
@click.argument("first", type=Real())
@click.argument("last", type=Real())
@click.option("--steps", type=click.IntRange(2, 100_000), default=11, help="How many values, evenly spaced.")
@click.option("-o", "--output", type=FILE, required=True, help="The CSV table. The partitions go in OUTPUT.steps.")
@click.option("--plot", "picture", type=FILE, help="Draw the entropy and the forbidden words: .png, .svg or .pdf.")
@set_option(help="Change another parameter.")
@click.option("--jobs", type=click.IntRange(1, 1024), default=1, help="Processes that build side by side.")
@click.option("--scheduler", metavar="ADDRESS", help="Build on this Dask cluster instead.")
def sweep(system: str, parameter: str, first: float, last: float, steps: int, output: Path, **more: Any) -> None:
    """Build along a parameter, with the same names throughout.

    PARAMETER of SYSTEM goes from FIRST to LAST. If it is interrupted, the same command resumes.
    """
    from collections import Counter

    from offline.plots.style import check_format, save_figure
    from offline.progress import showing
    from offline.study.sweeping import swept
    from rtencoder.common.atomic import check_writable

    picture, folder = more["picture"], output.with_name(output.name + ".steps")
    if more["scheduler"] and more["jobs"] > 1:
        raise click.UsageError("Give --jobs or --scheduler, not both.")
    check_writable(output)
    if picture:
        check_format(picture)
        check_writable(picture)
    values = [float(f"{first + (last - first) * k / (steps - 1):.12g}") for k in range(steps)]
    with _executor(more["jobs"], more["scheduler"]) as executor, showing() as progress:
        result = swept(system, parameter, values, more["parameters"], None, executor, folder, progress)
    result.save(output)
    if picture:
        save_figure(result.plot(), picture)
    outcomes = Counter(row["outcome"] for row in result.rows)
    click.echo(f"{', '.join(f'{count} {outcome}' for outcome, count in outcomes.items())}; wrote {shown(str(output))}")


@contextmanager
def _executor(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise RtencoderError("--scheduler needs Dask: pip install 'rtencoder[cluster]'") from None
        try:
            client: Any = Client(scheduler)  # type: ignore[no-untyped-call]
        except ValueError as error:
            raise RtencoderError(f"{scheduler} is no scheduler's address: {error}") from None
        with client:
            yield client.get_executor()
    elif jobs > 1:
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor

        with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
            try:
                yield pool
            except BaseException:  # Otherwise leaving the pool would wait for each build that has begun.
                for child in multiprocessing.active_children():
                    child.terminate()
                raise
    else:
        yield None
