"""`plot`."""

from pathlib import Path
from typing import Any

import click

from rtencoder.cli import options
from rtencoder.cli.options import FILE, examples


@click.command(
    epilog=examples(
        "plot partition.msgpack -o partition.png",
        "plot partition.msgpack --shift 2 --points mine.csv -o shifted.svg",
        "plot partition.msgpack --braid 01 --braid 0111 -o braid.pdf",
    )
)
@options.partition_argument
@click.option("-o", "--output", type=FILE, required=True, help="A .png, .svg or .pdf file.")
@click.option(
    "--shift", type=click.IntRange(0), default=0, help="Draw the partition that predicts this many symbols ahead."
)
@click.option("--points", type=FILE, help="A file of points, or a recording, to draw on top.")
@click.option("--return-map", is_flag=True, help="Draw x against the next cycle's x instead, coloured by symbol.")
@click.option("--template", is_flag=True, help="Draw the template instead.")
@click.option("--braid", multiple=True, metavar="NAME", help="Draw this orbit as a braid instead. Repeat for several.")
@click.option("--link", is_flag=True, help="Plot a link's error rates, spectrum and capacity instead.")
@options.waveform_options
@options.system_option
@options.reading_options
def plot(
    path: Path,
    output: Path,
    shift: int,
    points: Path | None,
    return_map: bool,
    template: bool,
    braid: tuple[str, ...],
    link: bool,
    waveform: float | None,
    signal: str | None,
    system: Path | None,
    **reading: Any,
) -> None:
    """Draw a partition, its template, or its orbits."""
    if template + bool(braid) + link + bool(shift or points or return_map) > 1 or (shift and return_map):
        raise click.UsageError(
            "Choose one of --template, --braid, --link, --return-map, and the section with --shift or --points."
        )
    if (waveform or signal) and not link:
        raise click.UsageError("--waveform and --signal need --link.")
    import numpy as np

    from offline.library import plotting
    from offline.plots import style
    from rtencoder.files.encoding import read_points
    from rtencoder.files.table import Reading
    from rtencoder.partition.file import load

    style.check_format(output)
    partition, extra = load(path), None
    if points and (cycles := options.file_cycles(partition, points, reading | {"system": system})):
        extra = np.concatenate([part.points for part in cycles])
    elif points:
        extra = np.concatenate(list(read_points(partition, points, Reading(**reading), options.say)))
    if link:
        figure = plotting.link_plot(partition, system, waveform, signal, options.say)
    else:
        kind = "template" if template else "braid" if braid else "return map" if return_map else "section"
        figure = plotting.plot(partition, kind, shift=shift, points=extra, orbits=braid, system=system)
    style.save_figure(figure, output)
