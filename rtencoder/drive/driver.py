"""The driver. It catches the oscillator on a plan of idle symbols, and then holds it to one plan after another.

A plan is a true run of the equations that has the wanted symbols. Steering an oscillator to carry symbols is due to S.
Hayes, C. Grebogi and E. Ott, "Communicating with chaos", Phys. Rev. Lett. 70, 3031 (1993). Here the input acts all the
time, through the regulator of `regulator.py`, on the state that a Kalman filter estimates.

Plans come from a second thread. They are taken up at fixed samples, so that the same samples always give the same
inputs.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rtencoder.common.arrays import Array
from rtencoder.common.errors import RtencoderError
from rtencoder.drive import loop as at
from rtencoder.drive.drift import Drift, followed, stretch_of
from rtencoder.drive.planning import IDLE_PLAN, Planned, Planning
from rtencoder.drive.plans import Plan, Planner
from rtencoder.drive.plant import exact_fit, open_plant
from rtencoder.drive.script import Script
from rtencoder.frontend.observation.following import Limits, new_memory
from rtencoder.frontend.observation.kalman import new_estimate
from rtencoder.frontend.observation.observer import Oscillator
from rtencoder.jit import entry_point
from rtencoder.kernels.encoder import Encoder
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.defaults import GAP, GUARD
from rtencoder.partition.model import Partition
from rtencoder.systems.catalogue import SystemLike, flow_of

# Tuned on the oscillators of docs/driving.md. Times are in cycles.
_RUN_OUT = 96  # at the idle plan's end, which are not entered, so that there is time to plan what follows
_LOGGED, _LOCK, _PROVED = 128, 4, 12  # that are learned from; from which the state is found; and that prove a catch
_LOOK = 64  # between looks at the log, while it is not holding
_PATIENCE = 4000  # without one whole plan followed, after which it gives up
_SPOILT = 12  # times that one frame may be lost
_LONGEST_DELAY = 4
_MISFIT = 40.0  # at which the state counts as lost. A receiver is stricter, but a driver must first learn a drift
_FOLLOWED = 0.2  # the innovations, over the signal's standard deviation, below which the state counts as found


class Driver:
    """Makes an oscillator carry messages. See docs/driving.md.

    Args:
        partition: One that was fitted to the oscillator; or one of exact equations, with `signal` and `dt`.
        control: The parameter of the equations that the input moves.
        limit: How far it may move from its own value, `rest`.
        delay: What `step` returns for sample n is held from sample n + delay to the next.
        system: The equations, as a Python file or a system, unless the partition has them.
    """

    def __init__(
        self,
        partition: Partition,
        control: str,
        limit: float,
        delay: int = 1,
        system: SystemLike | None = None,
        *,
        signal: str | None = None,
        dt: float | None = None,
        gap: float = GAP,
        guard: float = GUARD,
    ) -> None:
        flow = flow_of(partition, system)
        if partition.fit and (signal or dt):
            raise RtencoderError("a fitted partition knows its signal and its time step; leave those out")
        if not (partition.fit or (signal and dt and 0 < dt < math.inf)):
            raise RtencoderError("this partition was not fitted to a recording, so name the signal and the time step")
        fit = partition.fit or exact_fit(partition, flow, str(signal), float(dt or 0))
        plant = open_plant(flow, fit, control)
        if not 0 < limit < math.inf:
            raise RtencoderError(f"the limit must be positive and finite, not {limit}")
        if not isinstance(delay, int | np.integer) or not 0 <= delay <= _LONGEST_DELAY * fit.cycle:
            raise RtencoderError(f"the delay must be from 0 to {_LONGEST_DELAY * fit.cycle:.0f} samples, not {delay!r}")
        self.rest, self.status, self.losses, self.fault = flow.parameters[control], "catching", 0, ""
        self._name, self._limit, self._delay, self._cycle = control, float(limit), int(delay), fit.cycle
        self._oscillator = Oscillator(Encoder(partition, 0), flow, fit)
        limits, code = self._oscillator.limits, Code(make_graph(partition, gap, guard))
        self._limits = Limits(fit.cycle, math.inf, fit.misfit, _MISFIT * fit.misfit, fit.stride * limits.variances)
        self._script, self._drift = Script(code), Drift(plant, self._delay, self._oscillator.deviations)
        self._planning = Planning(Planner(partition, code.graph, plant), self._script, self._drift)
        size, self._channels = len(plant.wraps), len(fit.channels)
        self._state, self._log = at.new_loop(size), at.new_log(round(_LOGGED * fit.cycle), size, self._channels)
        self._loop = self._state[0]
        self._estimate, self._memory = new_estimate(plant.model, 0), new_memory(plant.model, 0)
        self._gone = self._finishing = self._spoilt = 0  # frames; those when this plan ends; and losses of the next
        self._learned = self._progress = self._finite = 0  # the samples of the last look, plan's end and one not finite
        self._told: set[str] = set()
        self._coming: Future[Planned] | None = None
        self._idle_plan = self._planning.first_idle_plan
        followed(plant, stretch_of(self._log, 0, 1, 2))  # so that nothing compiles once it runs
        self._take_up(self._idle_plan, math.nan)
        self._wait(_LOCK)

    @property
    def busy(self) -> bool:
        """Whether some of what was queued has not yet gone."""
        return self._gone < self._script.queued

    @property
    def effort(self) -> float:
        """The input's rms over the last 64 cycles or so, as a share of the limit."""
        return math.sqrt(self._loop["mean_square"]) / self._limit

    def send(self, message: bytes) -> None:
        """Queue a message."""
        if not isinstance(message, bytes | bytearray | memoryview):
            raise RtencoderError(f"a message is bytes, not {type(message).__name__}; encode a text first")
        self._script.add(bytes(message))

    def step(self, sample: float | Sequence[float]) -> float:
        """The control's value, from the next sample: a number, or one for each channel.

        If the driver gives up, it returns `rest` until that has taken effect, and then raises the cause.
        """
        try:
            value = self._kernel(sample)
        except (TypeError, ValueError):
            if self.fault:
                raise RtencoderError(self.fault) from None
            raise RtencoderError(f"a sample must be {self._channels} real number(s), not {sample!r:.60}") from None
        return value if value == value else self._attend()

    def _take_up(self, plan: Plan, row: float) -> None:
        """Take up a plan at a row, or wait to be caught on it."""
        plant, self._plan, self._loop["row"] = plan.plant, plan, row
        setting = at.Setting(
            plant.control, plant.model.values[plant.control], plant.gain, self.rest, self._limit, self._delay,
            plan.pace, plan.price, IDLE_PLAN - _RUN_OUT, plant.metric, plant.wraps,
        )  # fmt: skip
        filtering = plant.own_model(), self._oscillator.section, self._limits, self._estimate, self._memory
        arguments = *filtering, setting, plan.rows, plan.entries, self._state, self._log
        self._first_channel = partial(entry_point(at.step, (*arguments, 0.0)), *arguments)
        self._kernel: Callable[[Any], float] = self._first_channel if self._channels == 1 else self._all_channels

    def _all_channels(self, sample: Sequence[float]) -> float:
        logged = self._log["sample"][self._clock % len(self._log)]
        logged[:] = np.reshape(sample, self._channels)
        return float(self._first_channel(logged[0]))

    @property
    def _clock(self) -> int:
        return int(self._loop["clock"])

    def _wait(self, cycles: float) -> None:
        self._loop["due"] = self._clock + cycles * self._cycle

    def _attend(self) -> float:
        """Act on the kernel's event."""
        event, caught = self._loop["event"], not math.isnan(self._loop["row"])
        try:
            if event == at.CAUGHT:
                self.status = "catching"
                self._wait(_PROVED)
            elif event == at.ENDED:
                self._go_on()
            elif event == at.TIME and caught:
                self.status, self._coming = "holding", self._planning.following(self._news(), self._gone, True)
                self._wait(math.inf)
            elif event == at.TIME:
                self._look()
            else:
                self._let_go(event)
            self._check_progress()
        except RtencoderError as fault:
            self._give_up(str(fault))
            return self.rest
        return float(self._loop["input"])

    def _go_on(self) -> None:
        """From the end of one plan to the next."""
        assert self._coming
        plan, finishing = self._coming.result()
        self._spoilt *= self._finishing == self._gone and self.busy
        self._gone, self._finishing = max(self._gone, self._finishing), finishing
        self._progress = self._clock if self._plan is not self._idle_plan else self._progress
        self._take_up(plan, self._loop["row"] - self._plan.entries[-1] + plan.entries[0])
        self._tell(self._drift.advice, "drift")
        self._coming = self._planning.following(self._news(), self._gone, False)

    def _let_go(self, event: float) -> None:
        if event == at.NOT_FINITE:
            self._finite = self._clock
            self._tell(
                f"sample {self._clock - 1} is not finite; the input rests until the state is found again", "finite"
            )
        if self.status == "holding":
            self.losses, self._spoilt, self._coming = self.losses + 1, self._spoilt + 1, None
            self._take_up(self._idle_plan, math.nan)
        self.status, self._finishing = "lost", self._gone
        self._wait(_LOCK if not self._loop["locked"] else 0)

    def _look(self) -> None:
        """While the oscillator runs free: find its state, and now and then take up an idle plan that is up to date."""
        if not self._loop["locked"]:
            self._lock()
        if self._clock - self._learned >= _LOOK * self._cycle:
            if self._coming:
                self._idle_plan = self._coming.result()[0]
                self._take_up(self._idle_plan, math.nan)
            self._coming = self._planning.idle_plan(self._news())
        self._wait(_LOCK)

    def _lock(self) -> None:
        size, plant, stride = round(_LOCK * self._cycle), self._plan.plant, self._oscillator.fit.stride
        latest = stretch_of(self._lines(size + self._delay + 1), self._delay, self._delay + 1, size + self._delay + 1)
        loose = replace(plant, model=plant.model._replace(process_noise=16 * plant.model.process_noise))
        guesses = self._oscillator.matcher.states_before(latest.samples[stride - 1 :: stride])
        trials = [followed(loose, latest._replace(start=guess)) for guess in guesses]
        sizes = np.nan_to_num(
            [np.std(errors[size // 2 :] / self._oscillator.deviations) for errors, _ in trials], nan=1
        )
        if sizes.min() < _FOLLOWED:
            self._estimate, self._memory = trials[int(sizes.argmin())][1], new_memory(plant.model, 0)
            self._loop["locked"] = 1
            self._take_up(self._idle_plan, math.nan)

    def _lines(self, count: int) -> Array:
        """The latest of the log, in order."""
        return self._log.take(np.arange(self._clock - count, self._clock), axis=0, mode="wrap")

    def _news(self) -> Array:
        count, self._learned = min(self._clock - self._learned, len(self._log)), self._clock
        return self._lines(count)

    def _check_progress(self) -> None:
        if self._clock - self._progress < _PATIENCE * self._cycle and self._spoilt < _SPOILT:
            return
        if self._clock - self._finite < len(self._log):
            raise RtencoderError("the samples keep coming not finite")
        if self._log["held"].mean() < 0.5:
            raise RtencoderError(
                "the samples do not follow the equations. Is the oscillator on its attractor, and measured as it was "
                "for the fit? If it has changed, fit it again"
            )
        asked = self._loop["demand"]
        raise RtencoderError(
            f"the limit of {self._limit:g} on {self._name} is too small to hold the oscillator"
            + (f", which asked for up to {asked:.2g}" if asked > self._limit else ", or to catch it")
            + ". Raise it; or shorten the delay, lessen the noise, or drive a parameter with more effect"
        )

    def _give_up(self, cause: str) -> None:
        self.status, self.fault, rests = "lost", cause, iter([self.rest] * (self._delay + 1))

        def rest(_: object) -> float:
            if (value := next(rests, None)) is None:
                raise RtencoderError(cause)
            return value

        self._kernel = rest

    def _tell(self, text: str, kind: str) -> None:
        if text and kind not in self._told:
            self._told.add(kind)
            warnings.warn(text, RuntimeWarning, stacklevel=5)
