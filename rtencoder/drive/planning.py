"""The driver's second thread: it reads back what was sent, learns from the log, and makes the next plan."""

import math
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.drive.drift import Drift
from rtencoder.drive.plans import Plan, Planner
from rtencoder.drive.plant import Plant
from rtencoder.drive.readback import Readback
from rtencoder.drive.script import Script, Span

# Tuned on the oscillators of docs/driving.md.
# In cycles, and even, to keep a half turn's sign. The oscillator is caught on the idle plan, which is long enough to
# pass near most of the attractor.
IDLE_PLAN, _PLAN = 512, 256
_WEAKEST = 0.1  # of the gain that the equations give an input, below which it counts as not connected
_SURE = 4.0  # standard errors of that gain, by which it must be wrong to be called so
_CREDIT = 2  # such verdicts that are set aside once a whole plan has been followed, since a knock can cause one
_TELLING = 0.02  # of the attractor's spread in a cycle: the effect from which an input shows its own gain
# Resends of one frame, after which a jolt or a mended block is borne, since the bench may always have them; and after
# which a frame that cannot be read is a fault.
_PARTICULAR, _UNREAD = 3, 8


class News(NamedTuple):
    """What has happened since the last request."""

    log: Array  # the latest lines
    means: Floats  # of the samples, for the readback
    lost: int  # means before those, which were not kept
    jolted: bool  # whether the samples have jumped. If whole cycles were dropped, nothing else shows it


class Planned(NamedTuple):
    """A plan; and how many frames have been read back, and how many resent."""

    plan: Plan
    gone: int
    resent: int


class Planning:
    """Requests are worked through in order."""

    def __init__(self, planner: Planner, script: Script, drift: Drift, readback: Readback) -> None:
        self._planner, self._script, self._drift, self._readback = planner, script, drift, readback
        self._worker, self._idle = ThreadPoolExecutor(1), script.idle(IDLE_PLAN + planner.spare)
        self._spans: deque[Span] = deque()  # of the plan that is being followed, and of the next
        self._gone = self._resent = self._tries = self._credit = 0
        self.first_idle_plan = self._idle_plan(drift.plant)
        self._telling = _TELLING / math.sqrt(self.first_idle_plan.price)

    def idle_plan(self, news: News) -> Future[Planned]:
        """The idle plan, for the oscillator as it now is."""
        return self._worker.submit(self._while_free, news)

    def following(self, news: News, after_idle: bool) -> Future[Planned]:
        """The plan after the idle plan; or, as one plan ends and the next is taken up, that which follows it."""
        return self._worker.submit(self._following, news, self._script.queued, after_idle)

    def close(self) -> None:
        """The thread ends with the work in hand."""
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _idle_plan(self, plant: Plant) -> Plan:
        return self._planner.plan(plant, np.array(self._idle[: IDLE_PLAN + self._planner.spare], dtype=np.uint8))

    def _while_free(self, news: News) -> Planned:
        self._readback.hear(news.means, news.lost)
        faults, unheld = self._readback.observer.recorder_faults(), news.log["held"].mean() < 0.5
        if faults and (unheld or faults[0] != 1):  # unless the observer has had nothing to learn
            self._drift.take_recorder(*faults, anew=bool(unheld))
        return Planned(self._idle_plan(self._learned(news.log)), self._gone, self._resent)

    def _following(self, news: News, queued: int, after_idle: bool) -> Planned:
        self._readback.hear(news.means, news.lost)
        if after_idle:
            self._go_back(any(span.begun > self._gone for span in list(self._spans)[:1]))
            self._script.resume(self._idle[IDLE_PLAN:], self._gone)
            self._spans = deque([Span(self._gone, self._gone)])
        else:
            self._judge(self._spans.popleft(), news.jolted)
        symbols, span = self._script.take(_PLAN + self._planner.spare, _PLAN, self._gone, queued)
        self._spans.append(span)
        return Planned(self._planner.plan(self._learned(news.log), symbols), self._gone, self._resent)

    def _judge(self, span: Span, jolted: bool) -> None:
        """Count the frames that the last plan has finished as gone, or go back to the first that is in doubt."""
        particular, self._credit = self._tries < _PARTICULAR, _CREDIT
        doubtful = jolted and particular and span.begun > self._gone
        while self._gone < span.finished and not doubtful:
            doubtful = not self._readback.claim(self._script.header(self._gone), mended=not particular)
            self._gone, self._tries = self._gone + (not doubtful), self._tries * doubtful
        if doubtful:
            self._tries += 1
            if self._tries >= _UNREAD:
                raise RtencoderError(
                    f"the oscillator is held, but {self._tries} times over its frame could not be read back from the "
                    f"samples. {self._drift.advice.capitalize() or 'Are some dropped, or is the probe disturbed?'}"
                )
            self._go_back(True)

    def _go_back(self, resending: bool) -> None:
        self._script.go_back(self._gone)
        self._readback.forget()
        self._spans = deque(Span(self._gone, self._gone) for _ in self._spans)
        self._resent += resending

    def _learned(self, log: Array) -> Plant:
        plant = self._drift.update(log, self._telling)
        gain, error = plant.gain, _SURE * plant.gain_error
        acts = f"it acts as {gain:.2g} times what the equations say of {list(plant.flow.parameters)[plant.control]}"
        if gain + error < 2 * _WEAKEST and self._credit:
            self._credit -= 1
            return self._drift.with_gain_unknown()
        if gain + error < -_WEAKEST:
            raise RtencoderError(f"the input has the wrong sign: {acts}")
        if abs(gain) + error < 2 * _WEAKEST:
            raise RtencoderError(
                f"the input does not steer the oscillator: {acts}. Is it connected, and in the equations' units?"
            )
        # In a closed loop the estimate is rough. The regulator bears an error of twofold, so half the way is enough.
        return replace(plant, gain=math.sqrt(gain) if gain > max(_WEAKEST, error / 2) else 1.0)
