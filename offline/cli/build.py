"""`build`."""

from pathlib import Path
from typing import Any

import click

from rtencoder.cli.options import FILE, Real, examples, say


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


@click.command(
    epilog=examples("build laser -o partition.msgpack", "build rossler --set c=5.3 --horizon 8 -o rossler.msgpack")
)
@click.argument("system")
@click.option("-o", "--output", type=FILE, required=True, help="The partition file to write.")
@click.option(
    "--set",
    "parameters",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_parse_settings,
    help="Change a parameter.",
)
@click.option("--horizon", type=int, default=4, help="Symbols to predict, up to 16.")
@click.option(
    "--resolution", type=Real(), default=3e-3, help="How precisely to locate the border, in attractor widths."
)
@click.option("--r-min", type=int, default=1, help="Keep more reference points, for a margin against noise.")
@click.option("--max-period", type=int, default=20, help="The highest period of the first search for orbits.")
@click.option("--cover", type=Real(), default=3e-3, help="How finely that search covers the attractor, in widths.")
def build(system: str, output: Path, parameters: dict[str, float], **options: Any) -> None:
    """Find an attractor's generating partition.

    SYSTEM is laser, spiral-laser, duffing, rossler, or a Python file that defines a system.
    """
    from offline import chain
    from offline.progress import showing
    from rtencoder.atomic import check_writable
    from rtencoder.partition.file import save
    from rtencoder.partition.summary import describe

    check_writable(output)
    journal = output.with_name(output.name + ".resume")
    with showing() as progress:
        partition = chain.build(system, parameters, chain.Options(**options), progress=progress, journal=journal)
    save(partition, output)
    journal.unlink(missing_ok=True)
    click.echo(f"{describe(partition)}\n{progress.summary()}\nwrote {output} ({output.stat().st_size / 1000:.0f} kB)")
    if partition.resolution > options["resolution"]:
        say(f"warning: the resolution stopped at {partition.resolution:.2g}; longer orbits did not improve it")
