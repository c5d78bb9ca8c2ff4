"""The search for the template, and for the first names on it.

Each template of 2, then 3, then 4 branches is tried, until one names every orbit. The lowest orbits' names make an
initial partition. Different ones lead to images or preimages of one partition, or to a contradiction (Plumecoq and
Lefranc II, section III), so several are tried, and the smoothest result is kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from offline.orbits.close_returns import describe
from offline.topology.invariants import Invariants
from offline.topology.orbit_names import Naming, NoNameError, insert
from offline.topology.template import as_arrays, candidates, has_invariants, linking_numbers, necklaces
from rtencoder.common.arrays import Bytes, Floats, Ints
from rtencoder.common.cores import on_all_cores
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import Orbits, Template

# The paper's attractors need 3 branches at most, and Rössler's funnel 4. Each further one multiplies the search.
MAX_BRANCHES = 4
_FIRST_ORBITS = 30  # an initial partition is made of up to this many orbits
_MAX_LISTED_WORDS = 7000  # an orbit is among the first only while all words of its period can be listed
# The initial partitions that are kept at each step of their search, and that are tried on each template. With fewer,
# the right one may be dropped and its template rejected; with more, every wrong template takes longer to fail.
_BEAM_WIDTH = 400
_STARTS_PER_TEMPLATE = 4

_ROUGHNESS_LENGTH = 0.03  # widths from a point to another symbol, beyond which it adds little to the roughness
_SOFTENING = 0.01  # widths added to a distance, so that one close pair cannot outweigh all others


def find_naming(orbits: Orbits, unit: Floats, invariants: Invariants) -> Naming:
    """Name every orbit, on the template with fewest branches that gives a continuous partition."""
    failures = []
    for branches in range(2, MAX_BRANCHES + 1):
        try:
            return name_with(branches, orbits, unit, invariants)
        except NoNameError as failure:
            # Spare branches can soak up a contradiction and fail later, so no one size is sure to name the culprit.
            failures.append(f"with {branches} branches, no name fits {describe(orbits, failure.orbit)}")
    raise RtencoderError(f"no template fits the orbits' invariants: {'; '.join(failures)}")


def name_with(branches: int, orbits: Orbits, unit: Floats, invariants: Invariants) -> Naming:
    """Name every orbit on the best template with this many branches."""
    namings, failures = [], []
    for template in candidates(branches, orbits, invariants):
        try:
            namings.append(name_on(template, orbits, unit, invariants))
        except NoNameError as failure:
            failures.append(failure)
    if not namings:
        raise max(failures, key=lambda failure: failure.orbit)
    return _simplest(namings, unit)


def name_on(template: Template, orbits: Orbits, unit: Floats, invariants: Invariants) -> Naming:
    """Name every orbit on one template, and keep the simplest of that partition's images and preimages."""
    failures = []
    for start in initial_partitions(template, orbits, unit, invariants)[:_STARTS_PER_TEMPLATE]:
        try:
            symbols = insert(orbits, unit, invariants, start).symbols
        except NoNameError as failure:
            failures.append(failure)
            continue
        shifted = [symbols[orbits.shift(n)] for n in (0, 1, -1, 2, -2, 3, -3)]
        return Naming(template, shifted[np.argmin(on_all_cores(partial(roughness, unit), shifted))])
    raise max(failures, key=lambda failure: failure.orbit)


def _simplest(namings: list[Naming], unit: Floats) -> Naming:
    """The smoothest partition; of several about as smooth, the one whose band is rolled up most simply.

    Two templates can both give continuous partitions, when one has a border where the other has that
    border's preimage. Each is then a recoding of the other, and only a convention can choose.
    """
    rough = on_all_cores(lambda naming: roughness(unit, naming.symbols), namings)

    def rank(i: int) -> tuple[bool, int, float]:
        twists = np.diff(np.diagonal(namings[i].template.matrix))
        return rough[i] > 2 * min(rough), int(np.count_nonzero(np.diff(twists))), rough[i]

    return namings[min(range(len(namings)), key=rank)]


def roughness(unit: Floats, symbols: Bytes) -> float:
    """Return the mean of exp(−d / `_ROUGHNESS_LENGTH`), where d is a point's distance to another symbol, in widths.

    It is low for a short border with room on both sides.
    """
    total = 0.0
    for symbol in np.unique(symbols):
        mine = symbols == symbol
        distance, _ = cKDTree(unit[~mine]).query(unit[mine])
        total += float(np.exp(-distance / _ROUGHNESS_LENGTH).sum())
    return total / len(symbols)


@dataclass(frozen=True, eq=False)
class _Options:
    """The names that one orbit's own invariants allow, and every way to lay them on its points."""

    names: Bytes
    words: Bytes
    name_of_word: Ints


def initial_partitions(
    template: Template, orbits: Orbits, unit: Floats, invariants: Invariants, pinned: Sequence[Bytes] = ()
) -> list[Naming]:
    """Namings of the lowest orbits that have all their invariants, the most continuous first.

    A beam search over names and their cyclic shifts, in which near points with different symbols cost most.
    The first orbits may be `pinned` to given words.
    """
    t, layers = as_arrays(template)
    listable = float(template.branches) ** orbits.periods[:_FIRST_ORBITS] <= _MAX_LISTED_WORDS
    count = max(1, int(np.cumprod(listable).sum()))
    options: list[_Options] = []
    picks, costs = np.zeros((1, 0), dtype=np.int64), np.zeros(1)
    for orbit in range(count):
        mine = _options(template, int(orbits.periods[orbit]), invariants.own(orbit))
        options.append(mine)
        here = unit[orbits.span(orbit)]
        total = costs[:, None] + np.diagonal(_strain(here, mine.words, here, mine.words)) / 2
        if orbit < len(pinned):
            total[:, (mine.words != pinned[orbit]).any(axis=1)] = np.inf
        for other, theirs in enumerate(options[:-1]):
            used, slot = np.unique(picks[:, other], return_inverse=True)
            names = theirs.names[theirs.name_of_word[used]]
            clash = np.zeros((len(names), len(mine.names)), dtype=bool)
            if np.isfinite(linking := invariants.linking[orbit, other]):
                clash = linking_numbers(names, mine.names, t, layers) != linking
            if orbits.periods[other] == orbits.periods[orbit]:
                clash |= (names[:, None] == mine.names).all(axis=2)
            strain = _strain(unit[orbits.span(other)], theirs.words[used], here, mine.words)
            total += np.where(clash[:, mine.name_of_word], np.inf, strain)[slot]
        best = np.argsort(total, axis=None, kind="stable")[: min(_BEAM_WIDTH, int(np.isfinite(total).sum()))]
        if not len(best):
            raise NoNameError(orbits, orbit, template)
        parent, word = np.unravel_index(best, total.shape)
        picks, costs = np.column_stack([picks[parent], word]), total[parent, word]
    return [Naming(template, np.concatenate([o.words[i] for o, i in zip(options, row, strict=True)])) for row in picks]


def _options(template: Template, period: int, own: tuple[float, float, float]) -> _Options:
    t, layers = as_arrays(template)
    listable = float(template.branches) ** period <= _MAX_LISTED_WORDS
    names = necklaces(template.branches, period) if listable else np.zeros((0, period), dtype=np.uint8)
    alone = np.zeros(0), np.zeros(0, dtype=np.uint8), np.zeros(1, dtype=np.int64)
    names = names[[has_invariants(name, own, *alone, t, layers) for name in names]]
    words = np.concatenate([np.roll(names, n, axis=1) for n in range(period)])
    return _Options(names, words, np.tile(np.arange(len(names)), period))


def _strain(points: Floats, words: Bytes, other_points: Floats, other_words: Bytes) -> Floats:
    """For each pair of words, the sum of 1 / distance² over the pairs of points whose symbols differ."""
    weight = 1 / (cdist(points, other_points) + _SOFTENING) ** 2
    strain = np.zeros((len(words), len(other_words)))
    for symbol in np.unique(words):
        strain += (words == symbol) @ weight @ (other_words != symbol).T
    return strain
