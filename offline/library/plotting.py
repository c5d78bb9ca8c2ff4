"""`rtencoder.plot`, and a partition as a notebook shows it."""

from base64 import b64encode
from collections.abc import Callable, Sequence
from html import escape
from warnings import warn

from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from offline.plots.fit import fit_figure
from offline.plots.return_map import return_map_figure
from offline.plots.section import section_figure
from offline.plots.style import render
from offline.plots.topology import braid_figure, template_figure, template_of
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.values import as_points
from rtencoder.partition.model import Partition
from rtencoder.partition.summary import rows_of
from rtencoder.systems.catalogue import SystemLike, has_equations
from rtencoder.systems.free_run import attractor_points

_PLOTTED_FRAMES = 14
KINDS = "section", "return map", "template", "braid", "link"


def plot(
    partition: Partition,
    kind: str = "section",
    *,
    shift: int = 0,
    points: ArrayLike | None = None,
    orbits: Sequence[str] = (),
    samples: float | None = None,
    signal: str | None = None,
    system: SystemLike | None = None,
) -> Figure:
    """Return a figure of the partition, of one of the `KINDS`.

    A section takes `shift` and `points`, a return map `points`, a braid `orbits`, and a link `samples` and `signal`.
    """
    if kind not in KINDS:
        raise RtencoderError(
            f"the kind of plot must be one of {', '.join(KINDS)}, not {kind!r:.60}; a system goes as system="
        )
    if kind == "template":
        return template_figure(template_of(partition))
    if kind == "braid":
        names = [orbits] if isinstance(orbits, str) else orbits or [one.name for one in partition.periodic_orbits[:3]]
        return braid_figure(partition, names)
    if kind == "link":
        return link_plot(partition, system, samples, signal, lambda note: warn(note, RuntimeWarning, stacklevel=4))
    extra = None if points is None else as_points(points).astype(float)
    if partition.fit and not shift:
        model = attractor_points(partition, 20_000, system)
        return fit_figure(partition, model, _runs(partition, system, extra), has_equations(partition, system))
    if kind == "return map":
        return return_map_figure(partition, _runs(partition, system, extra))
    return section_figure(partition, attractor_points(partition, 100_000, system), shift, extra)


def as_html(partition: Partition) -> str:
    """Return HTML that shows the partition's summary as a table, and a picture of its section."""
    cell = '<td style="text-align: left; white-space: pre-line">'
    rows = "".join(
        f"<tr><th>{escape(name)}</th>{cell}{escape(value)}</td></tr>" for name, value in rows_of(partition).items()
    )
    picture = b64encode(render(section_figure(partition, attractor_points(partition, 20_000)), "png")).decode()
    return f'<table>{rows}</table><img alt="the section" width="600" src="data:image/png;base64,{picture}">'


def _runs(partition: Partition, system: SystemLike | None, extra: Floats | None) -> dict[str, Floats]:
    """Return the runs of section points to plot, by label: the recording's or a free run, and the user's `extra`."""
    runs = {}
    if partition.recorded:
        runs = {"fitted": partition.recorded.fitted, "held out": partition.recorded.held_out}
    elif has_equations(partition, system):
        runs = {"a free run": attractor_points(partition, 20_000, system)}
    elif extra is None:
        raise RtencoderError("this partition holds no run of points; give one with --points, or give --system")
    return {name: run for name, run in {**runs, "yours": extra}.items() if run is not None and len(run) > 1}


def link_plot(
    partition: Partition,
    system: SystemLike | None,
    waveform: float | None,
    name: str | None,
    say: Callable[[str], None],
) -> Figure:
    """Return a figure of a simulated link's error rates, as points and, if the signal allows it, as a waveform.

    The link's modules are imported here, so that other plots do not load them.
    """
    from offline.plots.link import link_figure
    from offline.study.error_rates import Trials
    from rtencoder.link.training import learn_steered_run
    from rtencoder.systems.catalogue import flow_of
    from rtencoder.systems.signals import signal_of

    trials = Trials(partition, flow := flow_of(partition, system), _PLOTTED_FRAMES)
    try:
        signal = signal_of(flow, name)
        detected = signal, learn_steered_run(signal, partition, trials.code, waveform or 32)
    except RtencoderError as reason:
        if waveform or name:
            raise
        say(f"only points are plotted: {reason}")
        return link_figure(trials)
    return link_figure(trials, detected)
