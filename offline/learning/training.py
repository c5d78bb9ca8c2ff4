"""Fitting one network: descents at ever less process noise, and the search for the loop's delay."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from offline.fitting.descent import finely_fitted, weighed
from offline.fitting.judging import Forecasts
from offline.fitting.search import some_of
from offline.fitting.trial import Trial, surprise
from offline.learning.family import Family
from offline.learning.lessons import Lessons
from offline.learning.network import Network
from offline.learning.starts import whitened
from offline.learning.weights import Weights
from rtencoder.common.arrays import Floats

# Process noise in a cycle, as a share of the attractor's spread. With less at first, the filter cannot follow a poor
# guess. With more at last, the field foretells one sample well and a whole cycle badly.
STAGES = 0.9, 0.3, 0.1, 0.03, 0.01, 0.003
_TRIES = 14  # steps downhill in one descent
_JUDGED = 300  # held-out cycles, at most
_LONGEST_DELAY = 1.0  # cycles
# Times the least sum of squares, within which another delay fits as well. With less, the loop's true delay would be
# taken for that of another loop; with more, another loop's would be taken for the recording's.
_AS_WELL = 1.04

# The prior's standard deviation of a weight. With less, a knee is rounded off. With more, units grow sharp between
# the record's states, where nothing holds them, and the integrator needs small steps.
_DEVIATION, _INNER_DEVIATION = 1.0, 2.0


@dataclass(frozen=True, eq=False)
class Student:
    """A network on its way to being fitted. Only the equations of `rows` may change, or all if none are named."""

    family: Family
    trial: Trial
    lessons: Lessons
    rows: tuple[int, ...] = ()

    @property
    def network(self) -> Network:
        """Its weights."""
        return self.family.network_of(self.trial.model)

    @property
    def process_noise(self) -> float:
        """That of its last descent."""
        return float(np.sqrt(self.trial.model.process_noise * self.trial.cycle))

    @cached_property
    def held_out(self) -> Floats:
        """The segments by which it is judged."""
        return some_of(self.lessons.held_out, self.trial, _JUDGED)

    @cached_property
    def score(self) -> float:
        """The size of its innovations on cycles that it never saw. Less is better."""
        with np.errstate(all="ignore"):
            return float(np.nan_to_num(surprise(self.trial.follow(self.held_out)), nan=np.inf))

    @cached_property
    def forecasts(self) -> Forecasts:
        """Of those cycles."""
        return Forecasts(self.trial, self.held_out)

    def unknowns(self, tries: int = _TRIES) -> Weights:
        """For a descent from here."""
        parts = zip(vars(self.network).values(), (_DEVIATION, _DEVIATION, _INNER_DEVIATION), strict=True)
        linear, outer, inner = (np.full(part.shape, deviation) for part, deviation in parts)
        if self.rows:
            held = [row for row in range(self.family.size) if row not in self.rows]
            linear[held] = outer[held] = 1e-8
        deviations = Network(linear, outer, inner).vector
        return Weights(self.trial.flow, (), self.trial, self.family, deviations, tries=tries)

    def with_network(self, network: Network) -> "Student":
        """With other weights."""
        return replace(self, trial=self.family.with_network(self.trial, network))

    def descended(self, process_noise: float, cycles: float, tries: int = _TRIES) -> "Student":
        """After a descent on so many cycles of the record. If that diverges, it is left where it was."""
        before = replace(self, trial=self.trial.with_process_noise(process_noise))
        segments, unknowns = some_of(self.lessons.fitted, self.trial, cycles), before.unknowns(tries)
        try:
            with np.errstate(all="ignore"):
                trial = finely_fitted(unknowns, segments, unknowns.pull).settled_on(segments)
                return replace(self, trial=trial if self.family.base else whitened(self.family, trial))
        except (ValueError, np.linalg.LinAlgError):
            return before

    def with_best_delay(self, cycles: float) -> "Student":
        """With the delay that fits so many cycles best. All are tried at first, and later only those near the last."""
        lessons, stride = self.lessons, self.lessons.record.stride
        if lessons.inputs is None:
            return self
        if lessons.delay is None:
            delays = range(0, round(_LONGEST_DELAY * lessons.cycle * stride) + 1, stride)
        else:
            delays = range(max(0, lessons.delay - 2 * stride), lessons.delay + 2 * stride + 1, 1 + stride // 4)
        return replace(self, lessons=lessons.with_delay(delays[int(np.argmin(self._squares_at(delays, cycles)))]))

    def shortest_delay(self, cycles: float) -> int | None:
        """The shortest that fits about as well. A lag that the field leaves out, as a filter's, passes for delay."""
        if self.lessons.delay is None:
            return None
        delays = range(self.lessons.delay, -1, -1 - self.lessons.record.stride // 4)
        squares = self._squares_at(delays, cycles)
        return delays[int(np.append(squares > _AS_WELL * squares[0], True).argmax()) - 1]

    def _squares_at(self, delays: range, cycles: float) -> Floats:
        """For each, the sum of squares that one Gauss-Newton step would leave."""
        unknowns, squares = self.unknowns(), []
        starts, weights, _ = weighed(self.trial, some_of(self.lessons.fitted, self.trial, cycles))
        for lessons in map(self.lessons.with_delay, delays):
            products = unknowns.products(unknowns.start, some_of(lessons.fitted, self.trial, cycles), starts, weights)
            gradient = products[0, 1:]
            squares.append(products[0, 0] - gradient @ np.linalg.solve(products[1:, 1:] + unknowns.pull**2, gradient))
        return np.array(squares)
