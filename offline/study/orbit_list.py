"""`rtencoder.find_orbits`, and the list that it returns."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, reduce
from warnings import warn

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import simpson

from offline.attractor.survey import Attractor
from offline.attractor.tangents import carry_tangent, linearised
from offline.progress import Progress, watched
from offline.study.cycle_expansions import Approximation, CycleExpansion
from offline.study.itineraries import EXPECTED
from offline.study.tables import save_table
from offline.study.word_search import WordSearch
from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Driven
from rtencoder.partition.model import Partition
from rtencoder.partition.orbit import Orbit, named_orbit
from rtencoder.systems.catalogue import SystemLike, flow_of
from rtencoder.systems.flow import AutonomousFlow, Flow, MapFlow

_SETTLING = 32  # cycles in which a tangent vector turns towards the unstable direction
_LONGEST = 200  # the longest period that may be asked for
# The samples along each cycle of an autonomous flow, and the number of cycles that are traced in one batch.
_TRACED, _AT_ONCE = 128, 4096
# Where one cycle multiplies areas by less than this, the finite differences that give its Jacobian are mostly rounding
# error, so the second multiplier is unknown.
_LEAST_AREA = 1e-4


class OrbitList(list[Orbit]):
    """A list of prime periodic orbits, in order of period and then of name.

    Its entropy, exponent and averages come from the orbits as they were found, even if the list is changed later.

    Attributes:
        complete_to: The period up to which every word has either its orbit or a reason to have none.
        evidence: A sentence that says what the claim of completeness rests on.
        undecided: The words that have neither an orbit nor a reason to have none.
    """

    def __init__(self, orbits: list[Orbit], flow: Flow, sample: Attractor, period: int, undecided: list[str]) -> None:
        super().__init__(orbits)
        self.complete_to = min((len(word) - 1 for word in undecided), default=period)
        self.evidence, self.undecided = "", undecided
        self._orbits, self._flow, self._scale = tuple(orbits), flow, sample.frame.scale
        self._sample = sample
        self._periods: Ints = np.array([orbit.period for orbit in orbits], dtype=np.int64)
        self._states = np.concatenate([np.zeros((0, flow.size)), *(orbit.states for orbit in orbits)])

    @property
    def topological_entropy(self) -> Approximation:
        """The topological entropy from the cycle expansion, in nats a cycle."""
        return self._expansion.topological_entropy()

    @cached_property
    def exponent(self) -> Approximation:
        """The largest Lyapunov exponent λ₁ from the cycle expansion, in nats a cycle.

        Its error is widened, if need be, to reach the value that a free run gives. That is because a long orbit that is
        nearly stable lowers λ₁, and the short orbits give no sign of it.
        """
        value, error = self._expansion.mean(np.log(np.abs(self._multipliers[self._complete, 0])))
        jacobians = linearised(self._flow, self._sample.runs, self._sample.frame)[1]
        by_run = np.log(carry_tangent(jacobians)[1][_SETTLING:]).mean(axis=0)
        reach = abs(value - by_run.mean()) + 2 * by_run.std() / np.sqrt(len(by_run))
        return Approximation(value, max(error, float(reach)))

    @property
    def cycle(self) -> Approximation:
        """The mean time of a cycle, which is 1 for a map."""
        return self._expansion.mean(self._durations[self._complete])

    def average(self, function: Callable[[Floats], ArrayLike]) -> Approximation:
        """Return the time average over the attractor of a function that maps states (n, variables) to n numbers."""

        def checked(states: Floats) -> Floats:
            values = np.asarray(function(states))
            if values.shape != states.shape[:1] or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
                raise RtencoderError(
                    f"the function must give one finite real number for each row of its argument, of the shape "
                    f"{states.shape}; it gave {values.dtype} of the shape {values.shape}"
                )
            return values.astype(float)

        return self._expansion.ratio(self._integrals(checked)[self._complete], self._durations[self._complete])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV table with each orbit's name, period, duration, two largest multipliers and first point."""
        heads = ["name", "period", "duration", "multiplier", "second_multiplier", *self._flow.labels]
        rows = zip(self._orbits, self._durations.tolist(), self._multipliers.tolist(), strict=True)
        save_table(
            path, heads, [[one.name, one.period, time, *both, *one.points[0].tolist()] for one, time, both in rows]
        )

    @property
    def _complete(self) -> slice:
        """The slice of the orbits whose periods are at most `complete_to`."""
        return slice(int(np.count_nonzero(self._periods <= self.complete_to)))

    @cached_property
    def _expansion(self) -> CycleExpansion:
        return CycleExpansion(self._periods[self._complete], self._multipliers[self._complete, 0], self.complete_to)

    @cached_property
    def _multipliers(self) -> Floats:
        """Each orbit's two largest multipliers, as an array (orbits, 2).

        Rounding would hide the second eigenvalue, so it is taken from the growth of areas.
        """
        found, jacobians = [np.zeros((0, 2))], self._flow.linearise(self._states, self._scale)[1]
        for period in np.unique(self._periods):
            own = jacobians[np.repeat(self._periods, self._periods) == period]
            along = own.reshape(-1, period, *own.shape[1:]).swapaxes(0, 1)[::-1]
            largest, area = (_largest_eigenvalue(reduce(np.matmul, one)) for one in (along, _on_areas(along)))
            is_resolved = (np.abs(_on_areas(along)).max(axis=(2, 3)) > _LEAST_AREA).all(axis=0)
            found.append(np.column_stack([largest, np.where(is_resolved, area / largest, np.nan)]))
        return np.concatenate(found)

    @cached_property
    def _durations(self) -> Floats:
        return self._integrals(lambda states: np.ones(len(states)))

    def _integrals(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return the time integral of `function` along each orbit; for a map, its sum over the orbit's points."""
        parts = function(self._states) if isinstance(self._flow, MapFlow) else np.hstack([*self._by_cycle(function)])
        return np.asarray(np.add.reduceat(parts, np.cumsum(self._periods) - self._periods))

    def _by_cycle(self, function: Callable[[Floats], Floats]) -> Iterator[Floats]:
        """Yield, in batches, the time integral of `function` over the cycle that starts at each periodic point."""
        flow = self._flow
        yield np.zeros(0)
        for first in range(0, len(self._states), _AT_ONCE):
            states = self._states[first : first + _AT_ONCE]
            paths, times = flow.trace(states, _TRACED) if isinstance(flow, AutonomousFlow) else flow.trace(states)
            signs = (1, -1) if isinstance(flow.system, Driven) and flow.system.half_turn else (1,)
            values = np.mean([function(sign * np.concatenate(paths)) for sign in signs], axis=0)
            yield times * simpson(values.reshape(paths.shape[:2]), dx=1 / (paths.shape[1] - 1))


def _largest_eigenvalue(matrices: Floats) -> Floats:
    """Return each matrix's eigenvalue of largest modulus, or NaN where that is complex."""
    values = np.linalg.eigvals(matrices)
    largest = values[np.arange(len(values)), np.abs(values).argmax(axis=1)]
    return np.where(largest.imag == 0, largest.real, np.nan)


def _on_areas(matrices: Floats) -> Floats:
    """The matrices of 2 × 2 minors, whose eigenvalues are the products of pairs of eigenvalues."""
    one, other = np.triu_indices(matrices.shape[-1], 1)
    upper, lower = matrices[..., one, :], matrices[..., other, :]
    return np.asarray(upper[..., one] * lower[..., other] - upper[..., other] * lower[..., one])


def find_orbits(partition: Partition, period: int, system: SystemLike | None = None) -> OrbitList:
    """Return every prime periodic orbit on the attractor up to `period`, and warn if the list may be incomplete."""
    with watched() as progress:
        orbits = listed_orbits(partition, period, system, progress)
    for warning in (*partition.warnings, *progress.notes):
        warn(warning, RuntimeWarning, stacklevel=2)
    return orbits


def listed_orbits(partition: Partition, period: int, system: SystemLike | None, progress: Progress) -> OrbitList:
    """Do the work of `find_orbits`. A warning that the list may be incomplete goes into `progress.notes`."""
    if not isinstance(period, int | np.integer) or isinstance(period, bool) or not 1 <= period <= _LONGEST:
        raise RtencoderError(f"the period must be a whole number from 1 to {_LONGEST}, not {period!r:.60}")
    flow = flow_of(partition, system)
    with progress.stage("words"):
        search = WordSearch(flow, partition, period, progress)
        words = search.itineraries.prime_words(period)
    with progress.stage("orbits"):
        found = [search.of_words(one) for one in words]
    pairs = (pair for one in found for pair in zip(one.words, one.orbits, strict=True))
    named = (replace(named_orbit(partition, -1, *pair), system=system) for pair in pairs)
    undecided = [word for one in found for word in one.undecided]
    if partition.warnings:  # One word may then stand for several orbits.
        undecided = [*map(str, range(partition.alphabet)), *(word for word in undecided if len(word) > 1)]
    ordered = sorted(named, key=lambda orbit: (orbit.period, orbit.name))
    orbits = OrbitList(ordered, flow, search.sample, period, undecided)
    orbits.evidence = (
        f"a run of {search.itineraries.cycles} cycles lacks {sum(map(len, search.itineraries.absent.values()))} words "
        f"that it should have shown {EXPECTED} times or more. That leaves {sum(map(len, words))} prime words, of which "
        f"Newton's method finds {sum(one.pruned for one in found)} to be pruned, and leaves {len(undecided)} undecided"
    )
    if undecided:
        progress.notes.append(
            f"the list is known to be complete only to period {orbits.complete_to}: {len(undecided)} word(s) are "
            f"undecided, such as {', '.join(undecided[:3])}"
        )
    return orbits
