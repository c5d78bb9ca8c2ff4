"""Names for the orbits: words that have their invariants and make a continuous partition.

Plumecoq and Lefranc II, section I. Orbits are inserted by rising period, each under a name that its invariants allow
and that keeps the partition simple. A long orbit has too many words to list. So they are tried in order of how far they
depart from the partition so far: Σ ln (a point's distance to its symbol / its distance to the nearest symbol).
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from offline.orbits.close_returns import describe
from offline.topology.invariants import Invariants
from offline.topology.template import as_arrays, has_invariants
from rtencoder.common.arrays import Bytes, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.jit import compiled
from rtencoder.partition.model import Orbits, Template

# With fewer tries, a long orbit's true word may not be reached; with more, a wrong template takes longer to fail.
_WORDS_PER_ORBIT = 3000
# A point's distance to its own symbol may exceed twice its distance to the nearest symbol by this many widths. With
# more, a name could put an island of one symbol inside another; with less, the sparse first orbits would rule out true
# names.
_MAX_EXCESS_DISTANCE = 0.15
_NEW_SYMBOL_DEPARTURE = 3.0  # the departure of a symbol that no point has yet


class NoNameError(RtencoderError):
    """An orbit has no name that suits both its invariants and the partition so far."""

    def __init__(self, orbits: Orbits, orbit: int, template: Template) -> None:
        super().__init__(
            f"no name fits {describe(orbits, orbit)} on the template {template}: "
            "its invariants contradict the other orbits, or the partition that they make"
        )
        self.orbit = orbit


class Named(NamedTuple):
    """Orbits, a symbol for each of their points, and the template that the names lie on, if one is known."""

    orbits: Orbits
    symbols: Bytes
    template: Template | None


@dataclass(frozen=True, eq=False)
class Naming:
    """A template, and a symbol for each point of the first orbits or of all."""

    template: Template
    symbols: Bytes


def insert(orbits: Orbits, unit: Floats, invariants: Invariants, naming: Naming) -> Naming:
    """Name, in order, the orbits that `naming` does not yet cover. `unit` holds all the periodic points, in widths.

    Each takes the word that departs least from the partition so far among those with all its invariants.
    """
    t, layers = as_arrays(naming.template)
    symbols = np.zeros(len(unit), dtype=np.uint8)
    symbols[: len(naming.symbols)] = naming.symbols
    done = int(np.searchsorted(orbits.bounds, len(naming.symbols)))
    taken = {least_rotation(symbols[orbits.span(orbit)]) for orbit in range(done)}
    for orbit in range(done, len(orbits)):
        span = orbits.span(orbit)
        distances = distance_to_symbols(unit[span], unit[: span.start], symbols, len(layers))
        own = invariants.own(orbit), invariants.linking[orbit, :orbit]
        for word in islice(by_departure(distances), _WORDS_PER_ORBIT):
            if has_invariants(word, *own, symbols, orbits.bounds, t, layers) and is_new(word, taken):
                break
        else:
            raise NoNameError(orbits, orbit, naming.template)
        symbols[span] = word
        taken.add(least_rotation(word))
    return Naming(naming.template, symbols)


def is_new(word: Bytes, taken: set[bytes]) -> bool:
    """Whether `word` names none of the orbits `taken`, and is no repeat of a shorter word."""
    name = least_rotation(word)
    return name not in taken and (2 * name).find(name, 1) == len(name)


def least_rotation(word: Bytes) -> bytes:
    """Return the word's lexicographically least rotation, which does not depend on where the orbit starts."""
    text = word.tobytes()
    return min(text[i:] + text[:i] for i in range(len(text)))


def by_departure(distances: Floats) -> Iterator[Bytes]:
    """Yield words in order of how far they depart from the nearest symbols, given `distances` (point, symbol)."""
    nearest = distances.min(axis=1, keepdims=True)
    cost = np.log((distances + 1e-12) / (nearest + 1e-12))
    cost[distances > 2 * nearest + _MAX_EXCESS_DISTANCE] = np.inf
    cost[np.isinf(distances)] = _NEW_SYMBOL_DEPARTURE
    plain = distances.argmin(axis=1).astype(np.uint8)
    yield plain
    changes = sorted((cost[i, s], i, s) for i, s in np.argwhere(np.isfinite(cost)).tolist() if s != plain[i])
    # Each set of changes has two successors: add the next dearer change, or swap its dearest for that one.
    heap: list[tuple[float, tuple[int, ...]]] = [(changes[0][0], (0,))] if changes else []
    while heap:
        total, chosen = heapq.heappop(heap)
        last, places = chosen[-1], [changes[c][1] for c in chosen]
        possible = len(set(places)) == len(places)
        if last + 1 < len(changes):
            dearer = total + changes[last + 1][0]
            heapq.heappush(heap, (dearer - changes[last][0], (*chosen[:-1], last + 1)))
            if possible:
                heapq.heappush(heap, (dearer, (*chosen, last + 1)))
        if possible:
            word = plain.copy()
            word[places] = [changes[c][2] for c in chosen]
            yield word


@compiled
def distance_to_symbols(points: Floats, named: Floats, symbols: Bytes, alphabet: int) -> Floats:
    """Return the distances (point, symbol) from each of `points` to the nearest `named` point with each symbol."""
    squares = np.full((len(points), alphabet), np.inf)
    for i in range(len(points)):
        for j in range(len(named)):
            square = 0.0
            for k in range(points.shape[1]):
                square += (points[i, k] - named[j, k]) ** 2
            if square < squares[i, symbols[j]]:
                squares[i, symbols[j]] = square
    return np.asarray(np.sqrt(squares))
