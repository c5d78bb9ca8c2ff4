"""The return map: the next cycle's x against each cycle's x, coloured by symbol."""

import numpy as np
from matplotlib.figure import Figure

from offline.plots.style import COLOURS, new_figure, plain
from rtencoder.common.arrays import Floats
from rtencoder.kernels.encoder import Encoder
from rtencoder.partition.model import Partition

_MOST = 20_000  # the most points of one run that are drawn


def return_map_figure(partition: Partition, runs: dict[str, Floats]) -> Figure:
    """Plot the return map of up to three named runs of points. The borders should lie where the map turns or jumps."""
    figure, encoder = new_figure(7.5, 6.5), Encoder(partition, horizon=0)
    axes, size = figure.subplots(), float(np.clip(4000 / max(1, sum(map(len, runs.values()))), 1, 25))
    for (name, run), marker in zip(runs.items(), "osx", strict=False):
        x, result = run[:_MOST, 0], encoder.encode(run[: _MOST - 1] if len(run) >= _MOST else run[:-1])
        kinds = np.where(result.flags != 0, -1, result.symbols.astype(int))
        for kind in np.unique(kinds):
            colour, label = ("#AAAAAA", "flagged") if kind < 0 else (COLOURS[kind], f"symbol {kind}")
            label += f", {name}" * (len(runs) > 1)
            axes.scatter(x[:-1][kinds == kind], x[1:][kinds == kind], size, colour, marker=marker, label=plain(label))
    label = plain(partition.origin.labels[0])
    axes.axline((partition.frame.low[0],) * 2, slope=1, color="k", lw=0.5)
    axes.set(xlabel=label, ylabel=f"{label}, a cycle later", title=plain(f"{partition.origin.name}: return map"))
    axes.legend(markerscale=float(np.sqrt(25 / size)), fontsize="small")
    return figure
