"""The templates that a folded band can form, and the invariants of the orbits on them.

A template is a branched surface on which all of a flow's orbits can be laid without changing their invariants (Plumecoq
and Lefranc II, sections I and IV). Strands on branches a and b cross t[a][b] times, and t[a][a] is a branch's
half-twists. They cross once more if their images lie in the opposite order to the branches, with a sign that the layers
give.
"""

from collections.abc import Iterator
from functools import cache
from itertools import combinations, permutations, product

import numpy as np

from offline.topology.invariants import Invariants
from rtencoder.common.arrays import Bytes, Floats, Ints
from rtencoder.jit import compiled, lean
from rtencoder.partition.model import Orbits, Template


def candidates(branches: int, orbits: Orbits, invariants: Invariants) -> Iterator[Template]:
    """Every continuous template with this many branches whose twist could suit the orbits.

    Numbering the branches from the other end gives an equivalent template; of the two, the one whose first
    branch is less twisted is given.
    """
    periods = orbits.periods
    counts = invariants.torsion, invariants.self_linking, invariants.linking
    if branches == 2 and all(np.isnan(count).all() for count in counts):
        yield fold(0, (0, 1))  # parities alone cannot tell any other from the horseshoe
        return
    with np.errstate(all="ignore"):
        # Without torsions, the crossings between strands still bound the twist.
        twists = np.concatenate([invariants.torsion / periods, 2 * invariants.self_linking / (periods * (periods - 1))])
    twist = round(float(np.median(twists[np.isfinite(twists)]))) if np.isfinite(twists).any() else 0
    for layers in permutations(range(branches)):
        if _folds_cross(layers):
            continue
        for first in range(twist - branches, twist + branches + 1):
            template = fold(first, layers)
            if _rank(template) <= _rank(_renumbered(template)):
                yield template


def fold(first_torsion: int, layers: tuple[int, ...]) -> Template:
    """The template of a band folded so that branch a lies in layer `layers[a]`."""
    size = len(layers)
    torsion = [first_torsion]
    for a in range(size - 1):
        torsion.append(torsion[a] + (1 if (layers[a + 1] > layers[a]) == (torsion[a] % 2 == 0) else -1))
    matrix = np.diag(torsion)
    for a in range(size - 1):
        turns = (torsion[a] + torsion[a + 1]) / 2  # of the chord from branch a to branch b
        for b in range(a + 1, size):
            matrix[a, b] = matrix[b, a] = 2 * round(turns / 2)
            if b + 1 < size and (layers[b] < layers[a]) != (layers[b + 1] < layers[a]):
                turns += torsion[b + 1] - torsion[b]  # the next fold wraps round branch a
    return Template(tuple(map(tuple, matrix.tolist())), tuple(layer - layers[0] for layer in layers))


def _folds_cross(layers: tuple[int, ...]) -> bool:
    """Whether two folds at the same edge would have to pass through each other."""
    folds = [sorted(layers[a : a + 2]) for a in range(len(layers) - 1)]
    pairs = (sorted(pair) for side in (folds[::2], folds[1::2]) for pair in combinations(side, 2))
    return any(one[0] < other[0] < one[1] < other[1] for one, other in pairs)


def _renumbered(template: Template) -> Template:
    """Return the equivalent template whose branches are numbered from the other end."""
    return fold(template.matrix[-1][-1], tuple(-layer for layer in reversed(template.layers)))


def _rank(template: Template) -> tuple[list[int], tuple[int, ...]]:
    return [abs(row[a]) for a, row in enumerate(template.matrix)], template.layers


def as_arrays(template: Template) -> tuple[Ints, Ints]:
    """Return the template's matrix t and its layers as integer arrays, as the compiled functions take them."""
    return np.array(template.matrix, dtype=np.int64), np.array(template.layers, dtype=np.int64)


@cache
def necklaces(alphabet: int, period: int) -> Bytes:
    """Return one word for each prime orbit of this period on a template: its least rotation."""
    words = np.array(list(product(range(alphabet), repeat=period)), dtype=np.uint8)
    place = alphabet ** np.arange(period - 1, -1, -1)
    least = np.ones(len(words), dtype=bool)
    for n in range(1, period):
        least &= words @ place < np.roll(words, n, axis=1) @ place
    return words[least]


@lean
def crossings(one: Bytes, other: Bytes, alone: bool, t: Ints, layers: Ints) -> int:
    """Twice the linking number of two words, or, if `alone`, the self-linking number of one given twice."""
    p, q, total = len(one), len(other), 0
    for i in range(p):
        for j in range(i if alone else q):
            a, b = one[i], other[j]
            total += t[a, b]
            if a == b:
                continue
            # Order the two images on the branch line: a branch with odd torsion reverses what follows.
            m, n, left = i, j, a < b
            for _ in range(p + q):
                m, n = (m + 1 if m + 1 < p else 0), (n + 1 if n + 1 < q else 0)
                if one[m] != other[n]:
                    if (one[m] < other[n]) != left:
                        total += 1 if (layers[b] > layers[a]) == (a < b) else -1
                    break
                left ^= t[one[m], one[m]] % 2 == 1
    return total


@lean
def has_invariants(
    word: Bytes,
    own: tuple[float, float, float],
    linking: Floats,
    symbols: Bytes,
    bounds: Ints,
    t: Ints,
    layers: Ints,
) -> bool:
    """Return whether `word` has these invariants on the template. An invariant that is NaN fits any word.

    `own` holds the self-linking number, the torsion and its parity. `linking` holds the linking numbers with the first
    orbits, whose names stand in `symbols` between the `bounds`.
    """
    (self_linking, torsion, parity), twist = own, 0
    for symbol in word:
        twist += t[symbol, symbol]
    if abs(twist - torsion) > 0 or abs(twist % 2 - parity) > 0:
        return False
    if abs(crossings(word, word, True, t, layers) - self_linking) > 0:
        return False
    for orbit in range(len(linking)):
        other = symbols[bounds[orbit] : bounds[orbit + 1]]
        if abs(crossings(word, other, False, t, layers) - 2 * linking[orbit]) > 0:
            return False
    return True


@compiled
def linking_numbers(words: Bytes, others: Bytes, t: Ints, layers: Ints) -> Floats:
    """The linking number of each of `words` with each of `others`."""
    table = np.empty((len(words), len(others)))
    for i in range(len(words)):
        for j in range(len(others)):
            table[i, j] = crossings(words[i], others[j], False, t, layers) / 2
    return table
