"""The sequences that keep the oscillator a chosen gap away from the border.

Both ends derive them from the partition file alone, by exact arithmetic, and so agree on any machine. They
are part of the format of messages: a change here would break the link between releases.

The paper notes that a link would keep such a gap (Plumecoq and Lefranc II, section VIII). The rule of twins is our own.
"""

import math
from collections.abc import Iterator

import numpy as np

from rtencoder.common.arrays import Bools, Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.link.defaults import GAP, GUARD
from rtencoder.link.families import by_example, by_grammar, own_words
from rtencoder.link.graph import Graph, core, find_codes
from rtencoder.partition.model import Partition

# Part of the format. Tuned on the presets.
_SAME_PLACE = 0.02  # widths, within which points with one future count as one place
_LEAST_CAPACITY = 0.05  # bits a cycle; with less, a block would be a thousand cycles long


def make_graph(partition: Partition, gap: float = GAP, guard: float = GUARD) -> Graph:
    """The graph whose cylinders stay `gap` widths from the border, and clear of the uncertain region.

    Across a fold, twin cylinders have the same past and future, and differ in one symbol. If noise takes one for
    the other, no grammar can tell. So of twins that lie within about `guard` of the border, only one is allowed.
    """
    if not (0 <= gap < np.inf and 0 <= guard < np.inf):
        raise RtencoderError(f"the gap and the guard must be 0 or more, not {gap} and {guard}")
    best, whole = _best_graph(partition, gap, guard)
    if best.capacity >= _LEAST_CAPACITY:
        return best
    gaps = [float(f"{gap * share:.2g}") for share in (1, 0.5, 0.25, 0)]
    remedies = {f"--gap {one:g} --guard {other:g}": (one, other) for other in (guard, 0) for one in gaps}
    working = (name for name, both in remedies.items() if _best_graph(partition, *both)[0].capacity >= _LEAST_CAPACITY)
    remedy = next(working, None)
    raise RtencoderError(
        f"too few sequences stay clear of the border to carry a message: the attractor has {whole:.2f} bits a cycle, "
        f"and a gap of {max(gap, partition.resolution):.2g} leaves {best.capacity:.2f}; "
        + (
            f"narrow the gap or the guard at both ends: {remedy} leaves enough"
            if remedy
            else "no gap or guard would do, so it needs a finer resolution, or stronger chaos"
        )
    )


def _best_graph(partition: Partition, gap: float, guard: float) -> tuple[Graph, float]:
    """And the capacity of the whole attractor. The first way that leaves enough is taken, or else the first."""
    room, tried = clearance(partition), []
    for families, inside in _ways(partition, gap, room):
        tried.append(_best_of(partition, families, inside, guard, room))
        if tried[-1][0].capacity >= _LEAST_CAPACITY:
            return tried[-1]
    return tried[0]


def _ways(partition: Partition, gap: float, room: Floats) -> Iterator[tuple[list[Graph], Bools]]:
    """Families of words, and the periodic points that they must keep clear of."""
    if partition.has_braid:
        yield [by_grammar(partition)], room <= max(gap, partition.resolution)
    # The resolution is that of the rarest leaf, and may leave no room between the borders.
    inside = (room <= gap) | _in_circles(partition)
    yield list(by_example(partition)), inside
    if partition.has_braid:
        yield [by_grammar(partition)], inside


def _best_of(
    partition: Partition, families: list[Graph], inside: Bools, guard: float, room: Floats
) -> tuple[Graph, float]:
    inside[list(partition.fit.grazing) if partition.fit else []] = True
    nearness = guard / np.maximum(room, 1e-100)
    choices = (_kept_clear(partition, family, inside, nearness) for family in families)
    graphs = [max(pair, key=lambda graph: graph.growth) for pair in choices]
    # Shorter words have more points to show their extent, which is worth a tenth of the capacity.
    most = max(graph.growth[0] for graph in graphs)
    best = next(graph for graph in graphs if graph.growth[0] ** 10 >= most**9)
    return best, max(family.capacity for family in families)


def _kept_clear(partition: Partition, whole: Graph, inside: Bools, nearness: Floats) -> Iterator[Graph]:
    """What is left of a graph without the cylinders that reach `inside`, and without the lower or the upper twins."""
    alphabet, length, past, words = whole.alphabet, whole.length, whole.past, whole.words
    members = dict(zip(words.tolist(), whole.members, strict=True))
    blocked = _reaches(partition, own_words(partition, 0, length - past), inside)
    clear = words[np.array([not blocked[points].any() for points in whole.members], dtype=bool)]
    risk = np.array([math.fsum(nearness[members[word]] ** 2) / len(members[word]) for word in clear.tolist()])
    place = alphabet ** (length - 1 - past)
    twin = find_codes(clear, clear + place)
    lower = np.flatnonzero((clear // place % alphabet < alphabet - 1) & (twin >= 0) & (risk + risk[twin] > 2))
    for dropped in (lower, twin[lower]):
        kept = core(np.delete(clear, dropped), alphabet, length)
        yield Graph(alphabet, length, past, kept, [members[word] for word in kept.tolist()])


def _in_circles(partition: Partition) -> Bools:
    """The periodic points that lie in the uncertain region."""
    points = partition.frame.to_unit(partition.orbits.points)
    inside = np.zeros(len(points), dtype=bool)
    for circle in partition.shifts[0].circles:
        inside |= ((points - circle[:2]) ** 2).sum(axis=1) <= circle[2] ** 2
    return inside


def _reaches(partition: Partition, futures: Ints, inside: Bools) -> Bools:
    """The periodic points that are `inside` the gap, or close to one with the same future.

    Where leaves lie on top of each other, their cylinders coincide, though few may have a point in the gap.
    """
    points, reaches = partition.frame.to_unit(partition.orbits.points), inside.copy()
    for i in np.flatnonzero(inside):
        alike = np.flatnonzero(futures == futures[i])
        reaches[alike] |= ((points[alike] - points[i]) ** 2).sum(axis=1) < _SAME_PLACE**2
    return reaches


def clearance(partition: Partition, places: Floats | None = None) -> Floats:
    """How far each of these places, or else each periodic point, is from the compact border, at least."""
    places = partition.orbits.points if places is None else places
    points, references = (partition.frame.to_unit(p) for p in (places, partition.reference_points))
    symbols = partition.reference_symbols
    squares = ((points[:, None] - references) ** 2).sum(axis=2)
    own = squares.argmin(axis=1)
    apart = np.sqrt(((references[own][:, None] - references) ** 2).sum(axis=2))
    others = symbols != symbols[own][:, None]
    beyond = np.divide(
        squares - squares.min(axis=1, keepdims=True), 2 * apart, out=np.full(apart.shape, np.inf), where=others
    )
    return np.asarray(beyond.min(axis=1))
