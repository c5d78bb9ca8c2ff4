"""The partition in its section, whole and close to the border."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from scipy.spatial import cKDTree

from offline.border.uncertain_region import Sides
from offline.plots.style import COLOURS, new_figure, plain
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import Partition

_UNCERTAIN = "#D0D0D0"


def section_figure(
    partition: Partition, sample: Floats, shift: int = 0, extra: Floats | None = None, label: str = "your points"
) -> Figure:
    """Plot the `sample` coloured by its symbols under σ^shift, whole and close up, with any `extra` points on top."""
    if shift > partition.horizon:
        raise RtencoderError(f"this partition has shifts up to {partition.horizon}, not {shift}")
    frame = partition.frame
    distances = Sides(
        frame.to_unit(partition.orbits.points), partition.symbols[partition.orbits.shift(shift)]
    ).nearest_two(frame.to_unit(sample))[0]
    # Zoom where the attractor crosses the border most.
    beside = frame.to_unit(sample)[np.argsort(distances[:, 1] - distances[:, 0])[: max(2, len(sample) // 300)]]
    half = float(np.clip(2 * partition.resolution, 0.03, 0.25))
    near = max(cKDTree(beside).query_ball_point(beside, 1.5 * half), key=len)
    middle = (beside[near].min(axis=0) + beside[near].max(axis=0)) / 2

    figure = new_figure(10.5, 5.6)
    whole, close = figure.subplots(1, 2)
    _draw(whole, partition, sample, shift, extra, np.full(2, 0.5), 0.55)
    _draw(close, partition, sample, shift, extra, middle, half)
    whole.add_patch(
        Rectangle(tuple(frame.from_unit(middle - half)), *(2 * half * frame.width), fill=False, lw=0.8, zorder=6)
    )
    whole.set_title(plain(partition.origin.name) + (f": the symbol {shift} ahead" if shift else ""))
    close.set_title(f"the border, {2 * half:.2g} widths across")
    handles = [Patch(color=COLOURS[s], label=f"symbol {s}") for s in range(partition.alphabet)]
    markers = [
        Line2D([], [], color="k", lw=1, label="border"),
        Line2D([], [], marker="*", ms=11, ls="", mfc="w", mec="k", label="reference point"),
    ]
    markers += [Line2D([], [], marker="x", color="k", ls="", label=label)] * (extra is not None)
    figure.legend(
        handles=[*handles, Patch(color=_UNCERTAIN, label="uncertain region"), *markers],
        loc="outside lower center",
        ncols=7,
        frameon=False,
    )
    return figure


def _draw(
    axes: Axes, partition: Partition, sample: Floats, n: int, extra: Floats | None, middle: Floats, half: float
) -> None:
    """Draw the partition σⁿ in the square that reaches `half` widths to each side of `middle`."""
    frame, shift, colours = partition.frame, partition.shifts[n], np.array(COLOURS)
    sides = Sides(frame.to_unit(shift.points), shift.symbols)
    diameters, centres = 2 * shift.circles[:, 2:] * frame.width, frame.from_unit(shift.circles[:, :2])
    axes.add_collection(
        EllipseCollection(
            diameters[:, 0],
            diameters[:, 1],
            np.zeros(len(centres)),
            units="xy",
            offsets=centres,
            offset_transform=axes.transData,
            color=_UNCERTAIN,
        )
    )
    shown = sample[(np.abs(frame.to_unit(sample) - middle) <= half).all(axis=1)][:30_000]
    size = float(np.clip(4000 / max(1, len(shown)), 0.6, 14))
    axes.scatter(
        shown[:, 0], shown[:, 1], s=size, c=colours[sides.read(frame.to_unit(shown))], linewidths=0, rasterized=True
    )
    grid = middle + half * np.moveaxis(np.mgrid[-1:1:500j, -1:1:500j], 0, -1)
    symbols = sides.read(grid)
    for symbol in np.unique(symbols)[:-1]:
        axes.contour(*np.moveaxis(frame.from_unit(grid), -1, 0), symbols == symbol, [0.5], colors="k", linewidths=0.8)
    axes.scatter(
        shift.points[:, 0],
        shift.points[:, 1],
        marker="*",
        s=150 if len(shift.points) < 30 else 40,
        c=colours[shift.symbols],
        edgecolors="k",
        linewidths=0.7,
        zorder=5,
    )
    if extra is not None:
        axes.scatter(extra[:, 0], extra[:, 1], marker="x", s=14, c="k", linewidths=0.7, zorder=6, rasterized=True)
    (left, bottom), (right, top) = frame.from_unit(middle - half), frame.from_unit(middle + half)
    axes.set(
        xlim=(left, right),
        ylim=(bottom, top),
        xlabel=plain(partition.origin.labels[0]),
        ylabel=plain(partition.origin.labels[1]),
    )
