"""`plot`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rtencoder.cli import options
from rtencoder.cli.options import FILE, examples
from rtencoder.errors import RtencoderError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rtencoder.arrays import Floats
    from rtencoder.partition.model import Partition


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

    from offline.plots import style
    from offline.plots.fit import fit_figure
    from offline.plots.return_map import return_map_figure
    from offline.plots.section import section_figure
    from offline.plots.topology import braid_figure, template_figure, template_of
    from rtencoder.files.encoding import read_points
    from rtencoder.files.observing import observe_file
    from rtencoder.files.table import Reading
    from rtencoder.partition.file import load
    from rtencoder.systems.free_run import attractor_points

    style.check_format(output)
    partition = load(path)
    if template:
        figure = template_figure(template_of(partition))
    elif braid:
        figure = braid_figure(partition, braid)
    elif link:
        figure = _link_figure(partition, system, waveform, signal)
    else:
        extra = None
        if points and partition.fit:
            seen = observe_file(options.open_oscillator(partition, system), points, Reading(**reading), options.say)
            extra = np.concatenate([part.points for part in seen])
        elif points:
            extra = np.concatenate([p for p, *_ in read_points(partition, points, Reading(**reading), options.say)])
        if partition.fit and not shift:
            is_run = partition.origin.kind == "preset" or system is not None
            model = attractor_points(partition, 20_000, system) if is_run else partition.orbits.points
            figure = fit_figure(partition, model, _runs(partition, system, extra), is_run)
        elif return_map:
            figure = return_map_figure(partition, _runs(partition, system, extra))
        else:
            figure = section_figure(partition, attractor_points(partition, 100_000, system), shift, extra)
    style.save_figure(figure, output)


def _runs(partition: "Partition", system: Path | None, extra: "Floats | None") -> "dict[str, Floats]":
    from rtencoder.systems.free_run import attractor_points

    runs = {}
    if partition.recorded:
        runs = {"fitted": partition.recorded.fitted, "held out": partition.recorded.held_out}
    elif partition.origin.kind == "preset" or system:
        runs = {"a free run": attractor_points(partition, 20_000, system)}
    elif extra is None:
        raise RtencoderError("this partition holds no run of points; give one with --points, or give --system")
    return {name: run for name, run in {**runs, "yours": extra}.items() if run is not None and len(run) > 1}


def _link_figure(partition: "Partition", system: Path | None, waveform: float | None, name: str | None) -> "Figure":
    from offline.plots.link import link_figure
    from rtencoder.link.clearance import make_graph
    from rtencoder.link.code import Code
    from rtencoder.link.lessons import learn_steered_run
    from rtencoder.systems.catalogue import flow_of
    from rtencoder.systems.signals import signal_of

    flow, code = flow_of(partition, system), Code(make_graph(partition))
    try:
        signal = signal_of(flow, name)
        detected = signal, learn_steered_run(signal, partition, code, waveform or 32)
    except RtencoderError as reason:
        if waveform or name:
            raise
        options.say(f"only points are plotted: {reason}")
        return link_figure(partition, flow)
    return link_figure(partition, flow, detected)
