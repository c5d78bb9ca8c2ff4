"""Names for orbits that form no braid.

A first partition says which lap each periodic point is on. Orbits are then inserted by rising period, as in the
paper, under the nearest word that passes two tests: no other orbit has it, and it has the sign of the orbit's
multiplier. An orbit with no such word is left out, and counted.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.spatial import cKDTree

from offline.attractor.survey import Attractor
from offline.attractor.tangents import linearised, multiplier_signs
from offline.orbits.close_returns import extended, some_of
from offline.progress import Progress
from offline.topology import laps
from offline.topology.first_partitions import FirstPartitions
from offline.topology.fold_search import FoldPartition
from offline.topology.linking import linking_numbers
from offline.topology.orbit_names import Named, by_departure, distance_to_symbols, is_new, least_rotation
from offline.topology.parity import ParityRule
from offline.topology.template_fit import fit_template
from offline.topology.template_search import roughness
from rtencoder.arrays import Bytes, Floats
from rtencoder.errors import RtencoderError
from rtencoder.partition.model import DISTINCT_NAMES, FOLDS, LINKING, MULTIPLIERS, Orbits, Template
from rtencoder.systems.flow import AutonomousFlow, Flow

_UNSURE = 0.03  # sampled points this near another symbol's, in lap coordinates, may be on the wrong side
_DOUBT = 0.04  # a point may take a symbol that is up to this much further than twice its nearest
_OUT_OF_REACH = 10.0
_TRIES = 20  # words for each orbit
_SHIFTS = (1, -1, 2, -2)
_SMOOTHER = 0.5  # an image or preimage of the partition is taken only if it is clearly smoother
_LARGER = 2  # alphabets that are tried on the orbits, after the smallest
_SPARED = 2  # the factor by which the second of those must cut the orbits that have no name
_LINKED = 24  # the orbits whose linking numbers must fit the template


class FoldEvidence:
    """Names `orbits` from one `candidate` of the `first` partitions."""

    def __init__(
        self, flow: Flow, attractor: Attractor, orbits: Orbits, first: FirstPartitions, candidate: FoldPartition
    ) -> None:
        self._flow, self._attractor, self._frame = flow, attractor, first.frame
        sample = first.sample.reshape(-1, laps.TURN.stop)
        symbols = candidate.read(sample)
        self._alphabet, self._sample = candidate.alphabet, _clear_of_borders(sample, symbols, candidate.alphabet)
        self._orbits = some_of(orbits, np.zeros(len(orbits), dtype=bool))
        self._columns, self._symbols, self._odd = sample[:0], symbols[:0], np.zeros(0, dtype=bool)
        self._taken: set[bytes] = set()
        self._shift, self._numbering = 0, np.arange(self._alphabet, dtype=np.uint8)
        self._template: Template | None = None
        self.tried = 0
        self._rule: ParityRule | None = None
        self.add(orbits)
        if len(self._orbits) < 3 or len(np.unique(self._symbols)) < 2:
            raise RtencoderError(f"only {len(self._orbits)} periodic orbits could be named; raise --max-period")

    @property
    def named(self) -> Named:
        """The orbits that have names."""
        return Named(self._orbits, self._numbering[self._symbols[self._orbits.shift(self._shift)]], self._template)

    @property
    def left_out(self) -> int:
        """How many of the orbits `tried` have none."""
        return self.tried - len(self._orbits)

    @property
    def grounds(self) -> tuple[str, ...]:
        """What the names rest on."""
        signs = self._rule is not None and self._rule.holds
        return (FOLDS, DISTINCT_NAMES) + (MULTIPLIERS,) * signs + (LINKING,) * (self._template is not None)

    @property
    def remarks(self) -> dict[str, str]:
        """What the build's summary should add."""
        cause = "which pass through folds too small to have symbols of their own"
        return {"left out": f"{self.left_out} of {self.tried} orbits, {cause}"} if self.left_out else {}

    def add(self, orbits: Orbits) -> None:
        """Name further orbits too."""
        jacobians = self._flow.linearise(orbits.points, self._frame.width)[1]
        columns = laps.of_orbits(orbits, self._frame.to_unit(orbits.points), jacobians)
        odd, to_sample = multiplier_signs(orbits, jacobians) < 0, self._to_sample(columns)
        self._rule = rule = self._rule or _learn(orbits, to_sample, odd.tolist())
        known = np.concatenate([self._columns, columns])
        symbols = np.concatenate([self._symbols, np.zeros(len(columns), np.uint8)])
        count, named = len(self._columns), np.zeros(len(orbits), dtype=bool)
        for orbit in range(len(orbits)):
            span = orbits.span(orbit)
            distances = np.minimum(
                to_sample[span], distance_to_symbols(columns[span], known[:count], symbols, self._alphabet)
            )
            distances[distances > 2 * distances.min(axis=1, keepdims=True) + _DOUBT] = _OUT_OF_REACH
            for word in islice(by_departure(distances), _TRIES):
                if is_new(word, self._taken) and (not rule.holds or rule.allows(word, odd[orbit])):
                    self._taken.add(least_rotation(word))
                    known[count : count + len(word)], symbols[count : count + len(word)] = columns[span], word
                    count, named[orbit] = count + len(word), True
                    break
        self._columns, self._symbols = known[:count], symbols[:count]
        self._orbits = extended(self._orbits, some_of(orbits, named))
        self._odd = np.concatenate([self._odd, odd[named]])
        self.tried += len(orbits)

    def settle(self) -> None:
        """Take the simplest of the partition's images and preimages, and look for a template that it lies on."""
        unit = self._attractor.frame.to_unit(self._orbits.points)
        rough = {n: roughness(unit, self._symbols[self._orbits.shift(n)]) / _SMOOTHER ** abs(n) for n in (0, *_SHIFTS)}
        self._shift = min(rough, key=lambda n: rough[n])
        shifted = self._symbols[self._orbits.shift(self._shift)]
        # Symbols are numbered along the axis on which they lie furthest apart; any that no orbit has comes last.
        used = np.unique(shifted)
        middles = np.array([unit[shifted == symbol].mean(axis=0) for symbol in used])
        places = np.full(self._alphabet, np.inf)
        places[used] = middles[:, np.ptp(middles, axis=0).argmax()]
        self._numbering = np.argsort(np.argsort(places)).astype(np.uint8)
        if isinstance(self._flow, AutonomousFlow):
            low = some_of(self._orbits, np.arange(len(self._orbits)) < _LINKED)
            words = [self.named.symbols[low.span(orbit)] for orbit in range(len(low))]
            if fit := fit_template(words, self._odd[: len(low)], linking_numbers(self._flow, low), self._alphabet):
                self._template, self._numbering = fit[0], fit[1][self._numbering]

    def doubts(self) -> Floats:
        """Points of the attractor, in widths, whose lap has another symbol than their nearest periodic point."""
        runs = self._attractor.runs
        unit, jacobians = linearised(self._flow, runs[:, : runs.shape[1] // 4], self._frame)
        columns = laps.lap_coordinates(unit, jacobians)
        trees = [
            cKDTree(np.concatenate([tree.data, self._columns[self._symbols == symbol]]))
            for symbol, tree in enumerate(self._sample)
        ]
        known = cKDTree(np.concatenate([tree.data for tree in trees]))
        symbols = np.repeat(self._numbering, [tree.n for tree in trees])[known.query(columns, workers=-1)[1]]
        inner = slice(max(_SHIFTS), -max(_SHIFTS))
        symbols = np.roll(symbols, -self._shift, axis=0)[inner]
        points = self._attractor.frame.to_unit(self._frame.from_unit(columns[inner, :, laps.PLACE]))
        nearest = cKDTree(self._attractor.frame.to_unit(self._orbits.points)).query(points, workers=-1)[1]
        return np.asarray(points[self.named.symbols[nearest] != symbols])

    def _to_sample(self, columns: Floats) -> Floats:
        """[point, symbol]: the distance to the nearest sampled point that surely has that symbol."""
        near = (tree.query(columns, distance_upper_bound=_OUT_OF_REACH, workers=-1)[0] for tree in self._sample)
        return np.asarray(np.minimum(np.column_stack(list(near)), _OUT_OF_REACH))


def ranked_evidence(
    flow: Flow, attractor: Attractor, orbits: Orbits, first: FirstPartitions, progress: Progress
) -> Iterator[FoldEvidence]:
    """The fewest symbols that seem to be generating; and should they fail, a larger alphabet."""

    def named_by(candidate: FoldPartition) -> FoldEvidence:
        evidence = FoldEvidence(flow, attractor, orbits, first, candidate)
        progress.note(f"{candidate.alphabet} symbols name all but {evidence.left_out} of {len(orbits)} orbits")
        return evidence

    fewest = first.promising[0]
    larger = [candidate for candidate in first.candidates if candidate.alphabet > fewest.alphabet]
    for choice in filter(None, ([fewest], larger[:_LARGER])):
        with progress.stage("template and names"):
            namings = list(map(named_by, choice))
            enough = _SPARED * min(naming.left_out for naming in namings)
            evidence = next(naming for naming in namings if naming.left_out <= enough)
            evidence.settle()
        yield evidence


def _clear_of_borders(sample: Floats, symbols: Bytes, alphabet: int) -> list[cKDTree]:
    """For each symbol, its sampled points. Cells are coarse, so where a border follows no gap, orbits must place it."""
    trees = []
    for symbol in range(alphabet):
        mine = sample[symbols == symbol]
        clear = cKDTree(sample[symbols != symbol]).query(mine, distance_upper_bound=_UNSURE, workers=-1)[0] > _UNSURE
        trees.append(cKDTree(mine[clear] if clear.mean() > 0.5 else mine))
    return trees


def _learn(orbits: Orbits, distances: Floats, odd: list[bool]) -> ParityRule:
    """The rule of signs, learnt first from the orbits that stay furthest from any border."""
    nearest, second = np.sort(distances, axis=1)[:, :2].T
    surest = np.argsort(-np.minimum.reduceat(second - nearest, orbits.bounds[:-1]), kind="stable")
    symbols = distances.argmin(axis=1).astype(np.uint8)
    surest = surest[: max(_LINKED, len(surest) // 2)]
    return ParityRule([symbols[orbits.span(orbit)] for orbit in surest], [odd[orbit] for orbit in surest])
