"""The template, and orbits on it as a braid."""

from collections.abc import Sequence
from functools import cmp_to_key

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from offline.plots.style import COLOURS, new_figure
from offline.topology.orbit_names import least_rotation
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import Partition, Template, spell

_EASE = (1 - np.cos(np.linspace(0, np.pi, 24))) / 2
Stage = tuple[Floats, Floats, Floats]  # each strand's place before, its place after, and its depth


def template_of(partition: Partition) -> Template:
    """Return the partition's template, or raise an error that says why it has none."""
    if partition.template is None:
        raise RtencoderError(f"this partition has no template: its names rest on {', '.join(partition.evidence)}")
    return partition.template


def template_figure(template: Template) -> Figure:
    """Draw each branch of the template as a sheaf of strands, from the branch line (top) back to it (bottom)."""
    branches, across = np.divmod(np.arange(7 * template.branches), 7)
    reversed_ = np.diagonal(template.matrix)[branches] % 2 == 1
    ends = np.where(reversed_, 6 - across, across) * (len(branches) - 1) / 6
    return _diagram(template, branches, ends, [], f"template: {template}")


def braid_figure(partition: Partition, names: Sequence[str]) -> Figure:
    """Draw the orbits with these `names` as a braid on the template."""
    orbits, template = partition.orbits, template_of(partition)
    known = [
        spell(np.frombuffer(least_rotation(partition.symbols[orbits.span(i)]), np.uint8)) for i in range(len(orbits))
    ]
    words = []
    for name in dict.fromkeys(min(name[i:] + name[:i] for i in range(len(name))) for name in names if name):
        if name not in known:
            raise RtencoderError(f"no orbit is named {name!r}; the first are {', '.join(known[:8])}")
        words += [name[i:] + name[:i] for i in range(len(name))]

    def along_branch_line(one: str, other: str) -> int:
        """Compare two itineraries by their place on the branch line. Each branch of odd torsion reverses the order."""
        sign = 1
        for a, b in zip(one * len(other), other * len(one), strict=True):
            if a != b:
                return sign if a > b else -sign
            sign *= -1 if template.matrix[int(a)][int(a)] % 2 else 1
        return 0

    words.sort(key=cmp_to_key(along_branch_line))
    ends = np.array([words.index(word[1:] + word[0]) for word in words], dtype=float)
    return _diagram(template, np.array([int(word[0]) for word in words]), ends, words, f"orbits {', '.join(names)}")


def _stages(template: Template, branches: np.typing.NDArray[np.int_], ends: Floats) -> list[Stage]:
    """Split the template's crossings into rows of the diagram, each of which moves the strands once."""
    places, stages = np.arange(len(branches), dtype=float), []

    def swap(strands: np.typing.NDArray[np.bool_], moved: Floats, sign: int) -> None:
        nonlocal places
        after = np.where(strands, moved, places)
        stages.append((places, after, -sign * (after - places)))  # in a positive crossing, what moves left is above
        places = after

    # Full turns of one branch round another, then each branch's own half-turns, then the layering.
    for a, b in zip(*np.triu_indices(template.branches, 1), strict=True):
        between = (branches > a) & (branches < b)
        if (turns := template.matrix[a][b]) and (branches == a).any() and (branches == b).any():
            mine, theirs, home = branches == a, branches == b, places
            swap(mine | between, places + np.where(mine, between.sum(), -mine.sum()), 1)  # slip under those between
            for turn in range(abs(turns)):
                swap(mine | theirs, places + (-1) ** turn * np.where(mine, theirs.sum(), -mine.sum()), np.sign(turns))
            swap(mine | between, home, -1)
    for a in np.unique(branches):
        for _ in range(abs(template.matrix[a][a])):
            mine = branches == a
            swap(mine, places[mine].min() + places[mine].max() - places, np.sign(template.matrix[a][a]))
    stages = [stage for stage in stages if (stage[0] != stage[1]).any()]
    return [*stages, (places, ends, np.array(template.layers, dtype=float)[branches])]


def _diagram(
    template: Template, branches: np.typing.NDArray[np.int_], ends: Floats, labels: list[str], title: str
) -> Figure:
    """Draw strands that start in order on the branch line, pass through their `branches`, and reach their `ends`."""
    stages = _stages(template, branches, ends)
    figure = new_figure(min(16, max(6, 0.4 * len(branches))), min(14, 3 + 0.9 * len(stages)))
    axes: Axes = figure.subplots()
    for row, (before, after, depth) in enumerate(stages):
        down = -row - np.linspace(0, 1 + (row == len(stages) - 1), len(_EASE))
        for strand in np.argsort(depth, kind="stable"):
            across = before[strand] + (after[strand] - before[strand]) * _EASE
            axes.plot(across[1:-1], down[1:-1], color="w", lw=6, solid_capstyle="butt")
            axes.plot(across, down, color=COLOURS[branches[strand]], lw=2)
    axes.hlines([0, -len(stages) - 1], -0.5, len(branches) - 0.5, "k", lw=1.5)
    axes.set_xticks(range(len(labels)), labels, rotation=90, family="monospace")
    axes.set(yticks=[], xlabel="place on the branch line", ylabel="← one cycle", title=title, frame_on=False)
    handles = [Patch(color=COLOURS[a], label=f"branch {a}: torsion {row[a]}") for a, row in enumerate(template.matrix)]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure
