"""A recording beside the equations that were fitted to it."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from offline.plots.style import COLOURS, new_figure, plain
from rtencoder.common.arrays import Floats
from rtencoder.kernels.encoder import Encoder
from rtencoder.partition.model import Partition

_FLAGGED = "#AAAAAA"
_MARKS = ("o", "k"), ("s", COLOURS[5]), ("^", COLOURS[3])


def fit_figure(partition: Partition, model: Floats, runs: dict[str, Floats], is_run: bool) -> Figure:
    """Plot the recording's named `runs` over the `model`'s points, on the section and as return maps.

    The model's points are a free run, if `is_run`; otherwise they are the periodic points.
    """
    assert partition.fit
    figure, result = new_figure(11.5, 5.8), Encoder(partition, horizon=0).encode(model)
    section, returns = figure.subplots(1, 2)
    images = model[1:] if is_run else model[partition.orbits.successor]
    kinds, model = np.where(result.flags != 0, -1, result.symbols.astype(int))[: len(images)], model[: len(images)]
    for kind in np.unique(kinds):
        colour, label = (_FLAGGED, "uncertain") if kind < 0 else (COLOURS[kind], f"symbol {kind}")
        chosen, style = kinds == kind, {"s": 5, "c": colour, "linewidths": 0, "rasterized": True}
        _scatter(section, returns, model[chosen], images[chosen], f"equations: {label}", style)
    for (name, run), (marker, colour) in zip(runs.items(), _MARKS, strict=False):
        size = float(np.clip(4000 / len(run), 4, 30))
        style = {"s": size, "marker": marker, "facecolors": "none", "edgecolors": colour, "linewidths": 0.7}
        _scatter(section, returns, run[:-1], run[1:], f"recording: {name}", style)
    x, y = map(plain, partition.origin.labels)
    section.set(xlabel=x, ylabel=y, title=plain(f"{partition.origin.name}, fitted to {partition.fit.recording}"))
    returns.axline((partition.frame.low[0],) * 2, slope=1, color="k", lw=0.5)
    returns.set(xlabel=x, ylabel=f"{x}, a cycle later", title="both return maps")
    legend = figure.legend(*section.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    for handle in legend.legend_handles:
        handle.set(sizes=[30])  # type: ignore[union-attr]
    return figure


def _scatter(section: Axes, returns: Axes, points: Floats, images: Floats, label: str, style: dict[str, Any]) -> None:
    section.scatter(points[:, 0], points[:, 1], label=label, **style)
    returns.scatter(points[:, 0], images[:, 0], **style)
