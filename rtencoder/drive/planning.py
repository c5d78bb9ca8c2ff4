"""The driver's second thread: it learns from the log, and makes each plan while the one before it is followed."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from rtencoder.common.arrays import Array
from rtencoder.common.errors import RtencoderError
from rtencoder.drive.drift import Drift
from rtencoder.drive.plans import Plan, Planner
from rtencoder.drive.plant import Plant
from rtencoder.drive.script import Script

# Tuned on the oscillators of docs/driving.md.
# In cycles, and even, to keep a half turn's sign. The oscillator is caught on the idle plan, which is long enough to
# pass near most of the attractor.
IDLE_PLAN, _PLAN = 512, 256
_WEAKEST = 0.1  # of the gain that the equations give an input, below which it counts as not connected
_SURE = 4.0  # standard errors of that gain, by which it must be wrong to be called so
_TELLING = 0.02  # of the attractor's spread in a cycle: the effect from which an input shows its own gain

Planned = tuple[Plan, int]  # and how many frames will have gone by its end


class Planning:
    """`news` are the lines of the log since the last request. Requests are worked through in order."""

    def __init__(self, planner: Planner, script: Script, drift: Drift) -> None:
        self._planner, self._script, self._drift, self._worker = planner, script, drift, ThreadPoolExecutor(1)
        self._idle = script.idle(IDLE_PLAN + planner.spare)
        self.first_idle_plan = self._idle_plan(drift.plant)
        self._telling = _TELLING / math.sqrt(self.first_idle_plan.price)

    def idle_plan(self, news: Array) -> Future[Planned]:
        """The idle plan, for the oscillator as it now is."""
        return self._worker.submit(lambda: (self._idle_plan(self._learned(news)), 0))

    def following(self, news: Array, gone: int, after_idle: bool) -> Future[Planned]:
        """The plan after the last one, or after the idle plan. So many frames have `gone`."""
        return self._worker.submit(self._following, news, gone, self._script.queued, after_idle)

    def _idle_plan(self, plant: Plant) -> Plan:
        return self._planner.plan(plant, np.array(self._idle[: IDLE_PLAN + self._planner.spare], dtype=np.uint8))

    def _following(self, news: Array, gone: int, queued: int, after_idle: bool) -> Planned:
        if after_idle:
            self._script.resume(self._idle[IDLE_PLAN:], gone)
        symbols, finishing = self._script.take(_PLAN + self._planner.spare, _PLAN, gone, queued)
        return self._planner.plan(self._learned(news), symbols), finishing

    def _learned(self, news: Array) -> Plant:
        plant = self._drift.update(news, self._telling)
        gain, error = plant.gain, _SURE * plant.gain_error
        acts = f"it acts as {gain:.2g} times what the equations say of {list(plant.flow.parameters)[plant.control]}"
        if gain + error < -_WEAKEST:
            raise RtencoderError(f"the input has the wrong sign: {acts}")
        if abs(gain) + error < 2 * _WEAKEST:
            raise RtencoderError(
                f"the input does not steer the oscillator: {acts}. Is it connected, and in the equations' units?"
            )
        # In a closed loop the estimate is rough. The regulator bears an error of twofold, so half the way is enough.
        return replace(plant, gain=math.sqrt(gain) if gain > max(_WEAKEST, error / 2) else 1.0)
