"""The driver's second thread. It reads back what was sent, estimates the drift, and makes the next plan."""

import math
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.drive.drift import DriftEstimator
from rtencoder.drive.plans import Plan, Planner
from rtencoder.drive.plant import Plant
from rtencoder.drive.readback import Readback
from rtencoder.drive.script import FrameCounts, SymbolQueue

# The lengths of plans are even, to keep the sign in a system with a half-turn symmetry. The oscillator is caught on the
# idle plan, which must be long enough to pass near most of the attractor.
IDLE_PLAN_CYCLES = 512
_PLAN_CYCLES = 256
# An input with about this share of the gain that the equations give it counts as not connected. With more, a weak but
# usable input would be refused; with less, a dead one would take longer to recognise.
_MIN_GAIN = 0.1
# Standard errors by which the gain must be wrong for a fault. With fewer, noise could stop a working driver; with more,
# a real fault is named later.
_GAIN_SIGMAS = 4.0
_EXCUSED_GAIN_FAULTS = 2  # that are ignored once a whole plan has been followed, since a knock can cause one
# An input shows its own gain if its effect in a cycle is this share of the attractor's spread. With less, the filter's
# noise biases the gain; with more, few segments inform it.
_MIN_INPUT_EFFECT = 0.02
# After this many tries at a frame, a jump in the samples or a corrected block is accepted, since a bench may always
# have them.
_STRICT_TRIES = 3
_MAX_TRIES = 8  # after which a frame that cannot be read back is a fault


class LoopReport(NamedTuple):
    """What the loop has recorded since the last request for a plan."""

    log: Array  # the latest records, in time order
    means: Floats  # of the samples over each stride, for the readback
    lost: int  # the number of earlier means that were overwritten
    jumped: bool  # whether the samples have jumped. If whole cycles were dropped, nothing else shows it


class PlanningResult(NamedTuple):
    """A plan, with the numbers of frames that have been confirmed by the readback, and resent, so far."""

    plan: Plan
    confirmed: int
    resent: int


class PlanningThread:
    """Makes plans on one worker thread, in the order in which they are requested."""

    def __init__(self, planner: Planner, queue: SymbolQueue, drift: DriftEstimator, readback: Readback) -> None:
        self._planner = planner
        self._queue = queue
        self._drift = drift
        self._readback = readback
        self._worker = ThreadPoolExecutor(1)
        self._idle_symbols = queue.idle_symbols(IDLE_PLAN_CYCLES + planner.extra_symbols)
        self._frame_counts: deque[FrameCounts] = deque()  # for the current plan, and the next
        self._confirmed = self._resent = self._tries = self._excuses_left = 0
        self.first_idle_plan = self._make_idle_plan(drift.plant)
        self._min_input_rms = _MIN_INPUT_EFFECT / math.sqrt(self.first_idle_plan.input_weight)

    def request_idle_plan(self, report: LoopReport) -> Future[PlanningResult]:
        """Request a new idle plan, for the latest estimate of the oscillator."""
        return self._worker.submit(self._update_idle_plan, report)

    def request_next_plan(self, report: LoopReport, after_idle: bool) -> Future[PlanningResult]:
        """Request the plan that will follow the current one, which is the idle plan if `after_idle`.

        Otherwise it must be called just as one plan ends and the next begins, since it checks the frames of the plan
        that has ended.
        """
        return self._worker.submit(self._make_next_plan, report, self._queue.queued, after_idle)

    def close(self) -> None:
        """Cancel the waiting requests. The thread ends when it has finished its current one."""
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _make_idle_plan(self, plant: Plant) -> Plan:
        symbols = self._idle_symbols[: IDLE_PLAN_CYCLES + self._planner.extra_symbols]
        return self._planner.plan(plant, np.array(symbols, dtype=np.uint8))

    def _update_idle_plan(self, report: LoopReport) -> PlanningResult:
        """Read the free oscillator's samples, update the plant, and make an idle plan for it."""
        self._readback.feed_means(report.means, report.lost)
        recorder_errors = self._readback.observer.recorder_faults()
        untracked = report.log["tracked"].mean() < 0.5
        if recorder_errors and (untracked or recorder_errors[0] != 1):  # unless the observer has had nothing to correct
            self._drift.set_recorder_errors(*recorder_errors, reset_parameters=bool(untracked))
        return PlanningResult(self._make_idle_plan(self._updated_plant(report.log)), self._confirmed, self._resent)

    def _make_next_plan(self, report: LoopReport, queued: int, after_idle: bool) -> PlanningResult:
        """Read back the latest samples, queue again any frames in doubt, and plan the next symbols."""
        self._readback.feed_means(report.means, report.lost)
        if after_idle:
            self._rewind(any(counts.begun > self._confirmed for counts in list(self._frame_counts)[:1]))
            self._queue.resume(self._idle_symbols[IDLE_PLAN_CYCLES:], self._confirmed)
            self._frame_counts = deque([FrameCounts(self._confirmed, self._confirmed)])
        else:
            self._confirm_frames(self._frame_counts.popleft(), report.jumped)
        symbols, counts = self._queue.take(
            _PLAN_CYCLES + self._planner.extra_symbols, _PLAN_CYCLES, self._confirmed, queued
        )
        self._frame_counts.append(counts)
        plan = self._planner.plan(self._updated_plant(report.log), symbols)
        return PlanningResult(plan, self._confirmed, self._resent)

    def _confirm_frames(self, counts: FrameCounts, jumped: bool) -> None:
        """Confirm the frames that the last plan has finished, or rewind to the first that is in doubt."""
        strict = self._tries < _STRICT_TRIES
        self._excuses_left = _EXCUSED_GAIN_FAULTS
        doubtful = jumped and strict and counts.begun > self._confirmed
        while self._confirmed < counts.finished and not doubtful:
            doubtful = not self._readback.confirm(self._queue.header(self._confirmed), allow_corrected=not strict)
            if not doubtful:
                self._confirmed += 1
                self._tries = 0
        if doubtful:
            self._tries += 1
            if self._tries >= _MAX_TRIES:
                raise RtencoderError(
                    f"the oscillator is held, but {self._tries} times over its frame could not be read back from the "
                    f"samples. {self._drift.advice.capitalize() or 'Are some dropped, or is the probe disturbed?'}"
                )
            self._rewind(True)

    def _rewind(self, resending: bool) -> None:
        """Continue from the first frame that has not been confirmed."""
        self._queue.rewind(self._confirmed)
        self._readback.discard_frames()
        self._frame_counts = deque(FrameCounts(self._confirmed, self._confirmed) for _ in self._frame_counts)
        self._resent += resending

    def _updated_plant(self, log: Array) -> Plant:
        """Update the drift, and return the plant to plan for. Raise if the input is surely reversed or too weak."""
        plant = self._drift.update(log, self._min_input_rms)
        gain = plant.gain
        error = _GAIN_SIGMAS * plant.gain_error
        finding = f"it acts as {gain:.2g} times what the equations say of {list(plant.flow.parameters)[plant.control]}"
        if gain + error < 2 * _MIN_GAIN and self._excuses_left:
            self._excuses_left -= 1
            return self._drift.reset_input_gain()
        if gain + error < -_MIN_GAIN:
            raise RtencoderError(f"the input has the wrong sign: {finding}")
        if abs(gain) + error < 2 * _MIN_GAIN:
            raise RtencoderError(
                f"the input does not steer the oscillator: {finding}. Is it connected, and in the equations' units?"
            )
        # In a closed loop the estimate is rough. The regulator tolerates a twofold error in the gain, so the geometric
        # mean of the estimate and 1 is enough.
        return replace(plant, gain=math.sqrt(gain) if gain > max(_MIN_GAIN, error / 2) else 1.0)
