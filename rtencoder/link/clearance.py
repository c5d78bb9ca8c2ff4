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
from rtencoder.link.families import periodic_point_words, words_from_grammar, words_from_orbits
from rtencoder.link.graph import Graph, find_codes, largest_strong_component
from rtencoder.partition.model import Partition

# Both numbers are part of the format.
_SAME_PLACE = 0.02  # the distance, in widths, within which points with the same future count as one place
_MIN_CAPACITY = 0.05  # bits a cycle; with less, a block would be a thousand cycles long

_POINTS_AT_ONCE = 256  # this bounds the memory of the distances between pairs of points


def make_graph(partition: Partition, gap: float = GAP, guard: float = GUARD) -> Graph:
    """Return the graph whose cylinders stay `gap` widths from the border, and clear of the uncertain region.

    Across a fold, twin cylinders have the same past and future, and differ in one symbol. If noise takes one for
    the other, no grammar can tell. So of twins that lie within about `guard` of the border, only one is allowed.
    """
    if not (0 <= gap < np.inf and 0 <= guard < np.inf):
        raise RtencoderError(f"the gap and the guard must be 0 or more, not {gap} and {guard}")
    best, full_capacity = _best_graph(partition, gap, guard)
    if best.capacity >= _MIN_CAPACITY:
        return best
    gaps = [float(f"{gap * share:.2g}") for share in (1, 0.5, 0.25, 0)]
    remedies = {f"--gap {one:g} --guard {other:g}": (one, other) for other in (guard, 0) for one in gaps}
    working = (name for name, both in remedies.items() if _best_graph(partition, *both)[0].capacity >= _MIN_CAPACITY)
    remedy = next(working, None)
    raise RtencoderError(
        "too few sequences stay clear of the border to carry a message: the attractor has "
        f"{full_capacity:.2f} bits a cycle, and a gap of {max(gap, partition.resolution):.2g} "
        f"leaves {best.capacity:.2f}; "
        + (
            f"narrow the gap or the guard at both ends: {remedy} leaves enough"
            if remedy
            else "no gap or guard would do, so it needs a finer resolution, or stronger chaos"
        )
    )


def usable_capacity(partition: Partition, gap: float, guard: float) -> float:
    """Return the capacity of that graph in bits a cycle, or 0 if it is too small to carry a message."""
    capacity = _best_graph(partition, gap, guard)[0].capacity
    return capacity if capacity >= _MIN_CAPACITY else 0.0


def _best_graph(partition: Partition, gap: float, guard: float) -> tuple[Graph, float]:
    """Return the graph of allowed words, and the capacity of the whole attractor.

    The first candidate with enough capacity is taken. If none has enough, the first candidate is returned.
    """
    distances = clearance(partition)
    tried = []
    for families, excluded in _candidate_families(partition, gap, distances):
        tried.append(_best_of_families(partition, families, excluded, guard, distances))
        if tried[-1][0].capacity >= _MIN_CAPACITY:
            return tried[-1]
    return tried[0]


def _candidate_families(partition: Partition, gap: float, distances: Floats) -> Iterator[tuple[list[Graph], Bools]]:
    """Yield candidates in order of preference: families of words, and a mask of the periodic points to avoid.

    `distances` are those of the periodic points from the border.
    """
    if partition.has_braid:
        yield [words_from_grammar(partition)], distances <= max(gap, partition.resolution)
    # The resolution is that of the rarest leaf, and may leave no room between the borders.
    excluded = (distances <= gap) | _in_uncertain_region(partition)
    yield list(words_from_orbits(partition)), excluded
    if partition.has_braid:
        yield [words_from_grammar(partition)], excluded


def _best_of_families(
    partition: Partition, families: list[Graph], excluded: Bools, guard: float, distances: Floats
) -> tuple[Graph, float]:
    """Prune each family, and return the best graph that is left, with the largest capacity before pruning."""
    excluded[list(partition.fit.grazing) if partition.fit else []] = True
    nearness = guard / np.maximum(distances, 1e-100)
    choices = (_pruned_graphs(partition, family, excluded, nearness) for family in families)
    graphs = [max(pair, key=lambda graph: graph.long_path_counts) for pair in choices]
    # Shorter words have more points to show their extent, which is worth a tenth of the capacity.
    most = max(graph.long_path_counts[0] for graph in graphs)
    best = next(graph for graph in graphs if graph.long_path_counts[0] ** 10 >= most**9)
    return best, max(family.capacity for family in families)


def _pruned_graphs(partition: Partition, whole: Graph, excluded: Bools, nearness: Floats) -> Iterator[Graph]:
    """Yield two subgraphs that avoid the `excluded` points: one drops the lower of risky twins, and one the upper.

    `nearness` is the guard over each periodic point's distance from the border. A word's risk is its mean square over
    the word's points, and twins are risky if their mean risk is above 1.
    """
    alphabet = whole.alphabet
    length = whole.length
    past = whole.past
    words = whole.words
    members = dict(zip(words.tolist(), whole.members, strict=True))
    blocked = _blocked_points(partition, periodic_point_words(partition, 0, length - past), excluded)
    clear = words[np.array([not blocked[points].any() for points in whole.members], dtype=bool)]
    risk = np.array([math.fsum(nearness[members[word]] ** 2) / len(members[word]) for word in clear.tolist()])
    place_value = alphabet ** (length - 1 - past)
    twin = find_codes(clear, clear + place_value)
    lower = np.flatnonzero((clear // place_value % alphabet < alphabet - 1) & (twin >= 0) & (risk + risk[twin] > 2))
    for dropped in (lower, twin[lower]):
        kept = largest_strong_component(np.delete(clear, dropped), alphabet, length)
        yield Graph(alphabet, length, past, kept, [members[word] for word in kept.tolist()])


def _in_uncertain_region(partition: Partition) -> Bools:
    """Return a mask of the periodic points that lie in the uncertain region."""
    points = partition.frame.to_unit(partition.orbits.points)
    excluded = np.zeros(len(points), dtype=bool)
    for circle in partition.shifts[0].circles:
        excluded |= ((points - circle[:2]) ** 2).sum(axis=1) <= circle[2] ** 2
    return excluded


def _blocked_points(partition: Partition, futures: Ints, excluded: Bools) -> Bools:
    """Return a mask of the periodic points that are `excluded`, or are close to such a point with the same future.

    Where leaves lie on top of each other, their cylinders coincide, though few may have a point in the gap.
    """
    points = partition.frame.to_unit(partition.orbits.points)
    blocked = excluded.copy()
    for future in np.intersect1d(futures[excluded], futures[~excluded]):
        alike = np.flatnonzero(futures == future)
        inside, outside = points[alike[excluded[alike]]], alike[~excluded[alike]]
        for first in range(0, len(inside), _POINTS_AT_ONCE):
            offsets = points[outside, None] - inside[first : first + _POINTS_AT_ONCE]
            blocked[outside] |= ((offsets**2).sum(axis=2) < _SAME_PLACE**2).any(axis=1)
    return blocked


def clearance(partition: Partition, places: Floats | None = None) -> Floats:
    """Return a lower bound, in widths, on the distance of each of `places` from the compact border.

    The places are by default the periodic points. The bound is the distance to the nearest bisector between a place's
    own reference point and one of another symbol.
    """
    places = partition.orbits.points if places is None else places
    points, references = (partition.frame.to_unit(p) for p in (places, partition.reference_points))
    symbols = partition.reference_symbols
    squared_distances = ((points[:, None] - references) ** 2).sum(axis=2)
    nearest = squared_distances.argmin(axis=1)
    separations = np.sqrt(((references[nearest][:, None] - references) ** 2).sum(axis=2))
    others = symbols != symbols[nearest][:, None]
    to_bisectors = np.divide(
        squared_distances - squared_distances.min(axis=1, keepdims=True),
        2 * separations,
        out=np.full(separations.shape, np.inf),
        where=others,
    )
    return np.asarray(to_bisectors.min(axis=1))
