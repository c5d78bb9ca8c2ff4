"""`build`."""

import gc
import os
from functools import partial
from pathlib import Path
from typing import Any

import click

from rtencoder.cli.options import FILE, POSITIVE, Real, examples, reading_options, say, taken
from rtencoder.common.shown import shown

_LONGEST_NAME = 240  # bytes, which leave room for a suffix


def _parse_settings(context: click.Context, option: click.Parameter, settings: tuple[str, ...]) -> dict[str, float]:
    from fractions import Fraction

    parameters = {}
    for setting in settings:
        name, _, value = setting.partition("=")
        try:
            parameters[name.strip()] = float(Fraction(value))
        except (ValueError, ZeroDivisionError, OverflowError):
            raise click.BadParameter(f"{setting!r} is not NAME=NUMBER.") from None
    return parameters


set_option = partial(click.option, "--set", "parameters", multiple=True, metavar="NAME=VALUE", callback=_parse_settings)


@click.command(
    epilog=examples(
        "build laser -o partition.msgpack",
        "build rossler --set c=5.3 --horizon 8 -o rossler.msgpack",
        "build rossler --set c=5.5 --like rossler.msgpack -o next.msgpack",
        "build chua --recording scope.csv --column CH1 -o mine.msgpack",
        "build --recording scope.csv --column CH1 -o scope.msgpack",
        "build --recording record.csv --input-column input --learn -o learned.msgpack",
    )
)
@click.argument("system", required=False)
@click.option("-o", "--output", type=FILE, required=True, help="The partition file to write.")
@set_option(help="Change a parameter; for a fit, its starting value.")
@click.option("--horizon", type=int, default=4, help="Symbols to predict, up to 16.")
@click.option(
    "--resolution", type=Real(), default=3e-3, help="How precisely to locate the border, in attractor widths."
)
@click.option("--r-min", type=int, default=1, help="Keep more reference points, for a margin against noise.")
@click.option("--max-period", type=int, default=20, help="The highest period of the first search for orbits.")
@click.option("--cover", type=Real(), default=3e-3, help="How finely that search covers the attractor, in widths.")
@click.option("--like", type=FILE, help="Keep the section and the names of this partition, from other parameters.")
@click.option("--recording", type=FILE, help="Build from this measured waveform. The options below are for it.")
@reading_options
@click.option(
    "--learn/--no-learn",
    default=None,
    help="Learn the equations; with SYSTEM, a correction to them.  [default: with no SYSTEM, if a return map fails]",
)
@click.option("--input-column", metavar="NAME|INDEX", help="For --learn: the input that answered each sample.")
@click.option(
    "--signal", "signals", multiple=True, metavar="NAME", help="For a fit: what a column shows.  [default: try each]"
)
@click.option("--fixed", multiple=True, metavar="NAME", help="For a fit: hold this parameter. Repeat for several.")
@click.option(
    "--drive-period",
    type=POSITIVE,
    metavar="SAMPLES",
    help="With no SYSTEM: take the section once a period of this drive.",
)
@click.option("--phase", type=Real(0), metavar="SAMPLES", help="When, in the drive's period.")
@click.option(
    "--section", type=click.Choice(["max", "min", "rise", "fall", "lobes"]), help="Otherwise, where to take it."
)
@click.option("--level", type=Real(), help="The level that rise and fall cross.")
@click.option("--cycle", type=POSITIVE, metavar="SAMPLES", help="The typical length of a cycle.")
@click.option("--smooth", type=click.IntRange(5), metavar="SAMPLES", help="The smoothing window.")
@click.option(
    "--lag", type=click.IntRange(1), metavar="SAMPLES", help="How far back a point looks, beyond that window."
)
def build(
    system: str | None,
    recording: Path | None,
    output: Path,
    parameters: dict[str, float],
    signals: tuple[str, ...],
    fixed: tuple[str, ...],
    learn: bool | None,
    input_column: str | None,
    like: Path | None,
    **options: Any,
) -> None:
    """Find an attractor's generating partition.

    SYSTEM is laser, spiral-laser, duffing, rossler, lorenz, chua, colpitts, pendulum, henon, ikeda, or a Python
    file that defines a system. With --recording too, its equations are first fitted to that.
    """
    if system is None and recording is None:
        raise click.UsageError("Give SYSTEM, --recording, or both.")
    if (signals or fixed) and not (system and recording):
        raise click.UsageError("--signal and --fixed are for a fit, which needs both SYSTEM and --recording.")
    if (learn or input_column) and not recording:
        raise click.UsageError("--learn and --input-column need --recording.")
    from offline.library.building import build_any
    from offline.options import Options
    from offline.progress import showing
    from offline.recordings.choices import Choices
    from rtencoder.common.atomic import check_writable
    from rtencoder.files.table import Reading, Table
    from rtencoder.partition.file import load, save
    from rtencoder.partition.summary import describe

    reading, choices = Reading(**taken(options, Reading)), Choices(**taken(options, Choices))
    if parameters and not system:
        raise click.UsageError("--set is for a SYSTEM; name one, to fit its equations to the recording.")
    if not recording and (reading, choices) != (Reading(), Choices()):
        raise click.UsageError("--column, and the other options below --recording in the help, are for a recording.")
    if system and choices != Choices():
        raise click.UsageError(
            "--drive-period, and the options below it in the help, are for a recording with no SYSTEM."
        )
    if (learn or input_column) and choices != Choices():
        raise click.UsageError("--drive-period, and the options below it in the help, do not go with --learn.")
    check_writable(output)
    gc.freeze()  # or every full collection would walk all of Numba and SciPy
    journal = output.with_name(os.fsdecode(os.fsencode(output.name)[:_LONGEST_NAME]) + ".resume")
    with showing() as progress:
        samples = None
        about: dict[str, Any] = {"signals": signals, "fixed": fixed, "journal": journal, "like": like and load(like)}
        if recording:
            table = Table(recording, reading, max(1, len(signals)), say=say, beside=input_column)
            samples, names = table.read(finite=True), tuple(table.names)
            if input_column:
                about["inputs"], samples, names = samples[:, -1], samples[:, :-1], names[:-1]
            elif "input" in table.all_names and "input" not in names:
                say("warning: if the column 'input' pushed the oscillator, give --input-column input")
            about |= {
                "name": shown(recording.name),
                "columns": names,
                "joins": table.joins.tolist(),
                "rate": table.rate,
            }
        partition = build_any(system, samples, parameters, Options(**options), choices, progress, learn, **about)
    save(partition, output)
    journal.unlink(missing_ok=True)
    click.echo(f"{describe(partition)}\n{progress.summary()}")
    click.echo(f"wrote {shown(str(output))} ({output.stat().st_size / 1000:.0f} kB)")
    for note in progress.notes:
        say(f"note: {note}")
    for warning in partition.warnings:
        say(f"warning: {warning}")
    if system and partition.resolution > options["resolution"]:
        say(f"warning: the resolution stopped at {partition.resolution:.2g}; longer orbits did not improve it")
