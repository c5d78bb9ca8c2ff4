"""Every periodic orbit up to a period, from the partition's words.

Each word that a long run does not rule out seeds a multiple shooting, with the run's states that have the same symbols
round them. Seeding by words follows K. T. Hansen, "Alternative method to find orbits in chaotic systems", Phys. Rev. E
52, 2388 (1995). A word that leads to no orbit is tried again from other seeds, and at last by a Newton's method that
must keep the word's symbols. If that is pinned against the border, or leaves the attractor, the word is pruned.
"""

import math
from typing import NamedTuple

import numpy as np

from offline.attractor.survey import Attractor, effort, without_lost
from offline.attractor.tangents import area_growth, linearised, lyapunov
from offline.border.assembly import reader
from offline.orbits.close_returns import distinct
from offline.orbits.shooting import close, newton_step
from offline.progress import Progress
from offline.study.itineraries import Itineraries
from offline.topology.orbit_names import is_new, least_rotation
from rtencoder.common.arrays import Bools, Bytes, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.link.clearance import clearance
from rtencoder.partition.model import Partition, points_of, spell
from rtencoder.systems.flow import OVERHEAD, Flow

_RUNS, _MIXING = 512, 100
# The run should visit a typical word of the longest period this many times. With fewer visits, more words must be
# pruned one by one.
_VISITS = 400
_FEWEST_CYCLES, _MOST_CYCLES, _WORK = 2**19, 2**22, 6e8  # The work is in the units of `Flow.cost`.
# Further seeds are taken up to this many places from the best match, in the sorted index of the run.
_SCATTERS = 4, 30, 200, 1000
_MOST_NATS = 15.0  # The logarithm of the most periodic points that one period may have.
_CHECKED_CYCLES, _CHECKED_RUNS = 512, 256  # The part of the run that is kept, to check a cycle expansion on.
_BATCH = 4096  # words that are closed at once

# Two orbits that a fold has just made may both lie on one side of the border, and so be read as one word. So the word
# of an orbit that comes within this many widths of the border is tried from all the seeds. With a smaller distance, the
# orbit's twin could be missed.
_NEAR_BORDER = 0.02

_ITERATIONS, _HALVINGS, _LONGEST_STEP = 40, 14, 0.05
# A word that is pinned against the border is undecided if its residual, in widths, is below the first limit, since
# rounding may be all that keeps it from closing. It is also undecided above the second limit, where the run had no good
# seed for it.
_ALL_BUT_CLOSED, _FAR_FROM_CLOSED = 1e-7, 0.25


class PeriodFound(NamedTuple):
    """The `orbits` (n, period, size) of one period, their `words`, a count of `pruned` words, and the `undecided`."""

    orbits: Floats
    words: Bytes
    pruned: int
    undecided: list[str]


class WordSearch:
    """A search, word by word, for the periodic orbits of a partition's flow up to a given `period`."""

    def __init__(self, flow: Flow, partition: Partition, period: int, progress: Progress) -> None:
        self._flow, self._partition, self._progress, self._read = flow, partition, progress, reader(partition)
        self._rng, frame = np.random.default_rng(0), partition.frame
        starts = self._rng.choice(partition.orbits.states, _RUNS)
        starts += 1e-6 * frame.scale * self._rng.standard_normal(starts.shape)
        lead = without_lost(flow, flow.run(starts, _MIXING + 64))[_MIXING:]
        stretch = lyapunov(flow, lead[:, :64], frame)
        squeeze = stretch - area_growth(linearised(flow, lead[:, :16], frame)[1], 1e-9)
        if stretch * period > _MOST_NATS:  # The topological entropy is λ₁ or more.
            raise RtencoderError(
                f"there are too many words of period {period}; ask for {_MOST_NATS / stretch:.0f} or less"
            )
        wanted = np.clip(_VISITS * math.exp(stretch * period), _FEWEST_CYCLES * effort(flow), _MOST_CYCLES)
        cycles = min(wanted, max(_FEWEST_CYCLES * effort(flow), _WORK / (flow.cost + OVERHEAD)))
        runs = without_lost(flow, flow.run(lead[-1], max(256, round(cycles / _RUNS))))
        self.sample = Attractor(runs[:_CHECKED_CYCLES, :_CHECKED_RUNS].copy(), frame)
        self._attractor = Attractor(runs[: 2 * _FEWEST_CYCLES // _RUNS], frame)
        self.itineraries = Itineraries(runs, self._read(runs), partition.alphabet, stretch, squeeze)

    def of_words(self, words: Bytes) -> PeriodFound:
        """Find the orbits that the `words` (n, period) name, and class the other words as pruned or undecided.

        The partition's own orbits, which came from close returns, serve as a check that none was missed.
        """
        period, waiting = words.shape[1], words
        found: Floats = np.zeros((0, period, self._flow.size))
        for scatter in (0, *_SCATTERS):
            self._progress.doing = f"period {period}, with {len(found)} orbits of {len(words)} words"
            for batch in np.array_split(waiting, 1 + len(waiting) // _BATCH):
                found = self._with_closed(found, self.itineraries.seeds(batch, scatter, self._rng))
            waiting = _other_than(words, self._read(found[self._room(found).min(axis=1) > _NEAR_BORDER]))
        waiting = _other_than(words, self._names(found))
        ends, is_pruned = self._within_cylinders(waiting)
        found = self._with_closed(found, ends[~is_pruned])
        own = self._partition.orbits
        known = own.states[own.periods[own.owner] == period].reshape(-1, period, self._flow.size)
        count, found = len(found), distinct(np.concatenate([found, known]), self._partition.frame)
        names = self._names(found)
        # An orbit that the words missed shows that others may have been missed too.
        undecided = [*_other_than(waiting[~is_pruned], names), *names[count:]]
        pruned = len(_other_than(waiting[is_pruned], names))
        return PeriodFound(found, names, pruned, sorted({spell(tuple(least_rotation(word))) for word in undecided}))

    def _with_closed(self, found: Floats, seeds: Floats) -> Floats:
        """Return the orbits `found`, followed by the new orbits on the attractor to which the `seeds` converge."""
        frame = self._partition.frame
        more = distinct(np.concatenate([found, close(self._flow, frame, seeds)]), frame)[len(found) :]
        return np.concatenate([found, more[self._on_attractor(more)]])

    def _on_attractor(self, cycles: Floats) -> Bools:
        """Return a mask of the orbits (n, period, size) whose points all lie on the attractor."""
        held = self._attractor.holds(cycles.reshape(-1, self._flow.size))
        return np.asarray(held.reshape(cycles.shape[:2]).all(axis=1))

    def _room(self, cycles: Floats) -> Floats:
        """Return a lower bound (n, period) on each periodic point's distance from the border, in widths."""
        return clearance(self._partition, points_of(cycles).reshape(-1, 2)).reshape(cycles.shape[:2])

    def _names(self, cycles: Floats) -> Bytes:
        """Return the itineraries (n, period) of the orbits `cycles`.

        If two orbits read alike, the one nearer the border takes, at its nearest point, the symbol from the other side.
        """
        words, room, partition = self._read(cycles).copy(), self._room(cycles), self._partition
        references, taken, twins = partition.frame.to_unit(partition.reference_points), set[bytes](), []
        is_own = np.isin(cycles[:, 0, 0].round(7), partition.orbits.points[:, 0].round(7))  # These keep their names.
        for orbit in np.lexsort((-room.min(axis=1), ~is_own)):
            if is_new(words[orbit], taken):
                taken.add(least_rotation(words[orbit]))
            else:
                twins.append(orbit)
        for orbit in twins:
            for place in np.argsort(room[orbit]):
                distances = np.hypot(*(references - partition.frame.to_unit(cycles[orbit, place])).T)
                word = words[orbit].copy()
                distances[partition.reference_symbols == word[place]] = np.inf
                word[place] = partition.reference_symbols[distances.argmin()]
                if is_new(word, taken):
                    words[orbit] = word
                    taken.add(least_rotation(word))
                    break
        return words

    def _within_cylinders(self, words: Bytes) -> tuple[Floats, Bools]:
        """Run Newton's method for each word, halving every step until it keeps the word's symbols.

        Returns the final states (n, period, size), and a mask of the words that are pruned.
        """
        flow, scale = self._flow, self._partition.frame.scale
        cycles = self.itineraries.seeds(words, 0, self._rng)
        going, pinned = np.arange(len(words)), np.zeros(len(words), dtype=bool)
        residuals = np.full(len(words), np.nan)
        for _ in range(_ITERATIONS):
            if not len(going):
                break
            images, jacobians = flow.linearise(cycles[going], scale)
            with np.errstate(all="ignore"):
                misses = (images - np.roll(cycles[going], -1, axis=1)) / scale
                residuals[going], steps = np.abs(misses).max(axis=(1, 2)), newton_step(jacobians, misses)
                steps *= scale * np.minimum(1, _LONGEST_STEP / np.abs(steps).max(axis=(1, 2), keepdims=True))
            is_open = np.isfinite(steps).all(axis=(1, 2)) & (residuals[going] > _ALL_BUT_CLOSED)
            going, steps = going[is_open], steps[is_open]
            blocked = going
            for _ in range(_HALVINGS):
                keeps = (self._read(cycles[blocked] + steps) == words[blocked]).all(axis=1)
                cycles[blocked[keeps]] += steps[keeps]
                blocked, steps = blocked[~keeps], steps[~keeps] / 2
            pinned[blocked], going = True, np.setdiff1d(going, blocked)
        # Beside a fold that has not yet made the orbit, Newton's method wanders for ever.
        pinned[going] = True
        return cycles, (pinned & (residuals < _FAR_FROM_CLOSED)) | ~self._on_attractor(cycles)


def _other_than(words: Bytes, found: Bytes) -> Bytes:
    """The `words`, each a least rotation, that name none of the orbits `found`."""
    names = set(map(least_rotation, found))
    return np.asarray(words[np.array([word.tobytes() not in names for word in words], dtype=bool)])
