"""The driver's second thread: it learns from the log, and makes each plan while the one before it is followed."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from rtencoder.arrays import Floats
from rtencoder.drive.drift import Drift
from rtencoder.drive.plans import Plan, Planner
from rtencoder.drive.plant import Plant
from rtencoder.drive.script import Script
from rtencoder.errors import RtencoderError

# In cycles, and even, to keep a half turn's sign. The runway is a plan of idle symbols, on which the oscillator is
# caught. It is long enough to pass near most of the attractor.
RUNWAY, _PLAN = 512, 256
_WEAKEST = 0.1  # of the gain that the equations give an input, below which it counts as not connected
_SURE = 4.0  # standard errors
_TELLING = 0.02  # of the attractor's spread in a cycle: the effect from which an input shows its own gain

Planned = tuple[Plan, int]  # and how many frames will have gone by its end


class Planning:
    """`news` are the lines of the log since the last request. Requests are worked through in order."""

    def __init__(self, planner: Planner, script: Script, drift: Drift) -> None:
        self._planner, self._script, self._drift, self._worker = planner, script, drift, ThreadPoolExecutor(1)
        self._idle = script.idle(RUNWAY + planner.spare)
        self.first_runway = self._runway(drift.plant)
        self._telling = _TELLING / math.sqrt(self.first_runway.price)

    def runway(self, news: Floats) -> Future[Planned]:
        """The runway, for the oscillator as it now is."""
        return self._worker.submit(lambda: (self._runway(self._learned(news)), 0))

    def following(self, news: Floats, gone: int, after_runway: bool) -> Future[Planned]:
        """The plan after the last one, or after the runway. So many frames have `gone`."""
        return self._worker.submit(self._following, news, gone, self._script.queued, after_runway)

    def _runway(self, plant: Plant) -> Plan:
        return self._planner.plan(plant, np.array(self._idle[: RUNWAY + self._planner.spare], dtype=np.uint8))

    def _following(self, news: Floats, gone: int, queued: int, after_runway: bool) -> Planned:
        if after_runway:
            self._script.resume(self._idle[RUNWAY:], gone)
        symbols, finishing = self._script.take(_PLAN + self._planner.spare, _PLAN, gone, queued)
        return self._planner.plan(self._learned(news), symbols), finishing

    def _learned(self, news: Floats) -> Plant:
        plant = self._drift.update(news, self._telling)
        gain, doubt = plant.gain, _SURE * plant.gain_error
        acts = f"it acts as {gain:.2g} times what the equations say of {list(plant.flow.parameters)[plant.control]}"
        if gain + doubt < -_WEAKEST:
            raise RtencoderError(f"the input has the wrong sign: {acts}")
        if abs(gain) + doubt < 2 * _WEAKEST:
            raise RtencoderError(
                f"the input does not steer the oscillator: {acts}. Is it connected, and in the equations' units?"
            )
        # In a closed loop the estimate is rough. The regulator bears an error of twofold, so half the way is enough.
        return replace(plant, gain=math.sqrt(gain) if gain > max(_WEAKEST, doubt / 2) else 1.0)
