"""The driver. It catches the oscillator on a plan of idle symbols, and then holds it to one plan after another.

A plan is a true run of the equations that has the wanted symbols. Steering an oscillator to carry symbols is due to S.
Hayes, C. Grebogi and E. Ott, "Communicating with chaos", Phys. Rev. Lett. 70, 3031 (1993). Here the input acts all the
time, through the regulator of `regulator.py`, on the state that a Kalman filter estimates.

Plans come from a second thread. They are taken up at fixed samples, so that the same samples always give the same
inputs. A simulation waits for one that is late; a loop in real time lets the oscillator go instead.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Any, Self

import numpy as np

from rtencoder.common.arrays import Array
from rtencoder.common.errors import RtencoderError
from rtencoder.drive import loop as at
from rtencoder.drive.drift import Drift, followed, stretch_of
from rtencoder.drive.planning import IDLE_PLAN, News, Planned, Planning
from rtencoder.drive.plans import Plan, Planner
from rtencoder.drive.plant import exact_fit, loop_delay, open_plant
from rtencoder.drive.readback import Readback
from rtencoder.drive.script import Script
from rtencoder.drive.setbacks import Setbacks
from rtencoder.frontend.observation.kalman import new_estimate
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.frontend.observation.watch import Limits, new_watch
from rtencoder.jit import entry_point
from rtencoder.kernels.encoder import Encoder
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.defaults import GAP, GUARD
from rtencoder.link.frames import as_message
from rtencoder.partition.model import Partition
from rtencoder.systems.catalogue import SystemLike, flow_of

# Tuned on the oscillators of docs/driving.md. Times are in cycles.
_RUN_OUT = 96  # at the idle plan's end, which are not entered, so that there is time to plan what follows
_LOGGED, _LOCK, _PROVED = 128, 4, 12  # that are learned from; from which the state is found; and that prove a catch
_LOOK = 64  # between looks at the log, while it is not holding
_PATIENCE = 4000  # without one whole plan followed, after which it gives up
_SPOILT = 12  # times that one frame may be lost
_HEARD, _LATELY = 1024, 2  # that are kept for the readback; and within which a limit is to blame
_ON_TIME = 0.05  # samples come in real time if their rate is within this share of the recording's
_MISFIT = 40.0  # at which the state counts as lost. A receiver is stricter, but a driver must first learn a drift
_FOLLOWED = 0.2  # the innovations, over the signal's standard deviation, below which the state counts as found


class Driver:
    """Makes an oscillator carry messages. See docs/driving.md.

    Args:
        partition: One that was fitted to the oscillator; or one of exact equations, with `signal` and `dt`.
        control: The parameter of the equations that the input moves.
        limit: How far it may move from its own value, `rest`.
        delay: What `step` returns for sample n is held from sample n + delay to the next. By default it is the
            one that was found in the recording, if that had an input, and otherwise 1.
        system: The equations, as a Python file or a system, unless the partition has them.
        realtime: Whether `step` must never wait for a plan. By default, if samples come at the recording's rate.
    """

    def __init__(
        self,
        partition: Partition,
        control: str,
        limit: float,
        delay: int | None = None,
        system: SystemLike | None = None,
        *,
        signal: str | None = None,
        dt: float | None = None,
        gap: float = GAP,
        guard: float = GUARD,
        realtime: bool | None = None,
    ) -> None:
        flow = flow_of(partition, system)
        if partition.fit and (signal or dt):
            raise RtencoderError("a fitted partition knows its signal and its time step; leave those out")
        if not (partition.fit or (signal and dt and 0 < dt < math.inf)):
            raise RtencoderError("this partition was not fitted to a recording, so name the signal and the time step")
        fit = partition.fit or exact_fit(partition, flow, str(signal), float(dt or 0))
        plant, delay = open_plant(flow, fit, control), loop_delay(fit, delay)
        if not 0 < limit < math.inf:
            raise RtencoderError(f"the limit must be positive and finite, not {limit}")
        self.rest, self.status, self.fault = flow.parameters[control], "catching", ""
        self.losses = self.resent = 0
        self._name, self._limit, self._delay, self._cycle = control, float(limit), int(delay), fit.cycle
        self._oscillator = oscillator = Oscillator(Encoder(partition, 0), flow, fit)
        limits, code = self._oscillator.limits, Code(make_graph(partition, gap, guard))
        self._limits = Limits(fit.cycle, math.inf, fit.misfit, _MISFIT * fit.misfit, fit.stride * limits.variances)
        self._script, self._drift = Script(code), Drift(plant, self._delay, oscillator.middles, oscillator.deviations)
        planner, readback = Planner(partition, code.graph, plant), Readback(oscillator, code)
        self._planning = Planning(planner, self._script, self._drift, readback)
        size, self._channels = len(plant.wraps), len(fit.channels)
        self._state, self._log = at.new_loop(size), at.new_log(round(_LOGGED * fit.cycle), size, self._channels)
        self._loop, self._means = self._state[0], np.zeros((round(_HEARD * fit.cycle / fit.stride), self._channels))
        self._estimate, self._watch = new_estimate(plant.model, 0), new_watch(plant.model)
        self._gone = self._spoilt = 0  # frames; and losses of the next
        self._pausing = 0  # looks for which it catches nothing, so that it can learn from a free run
        self._setbacks, self._counted, self._closed = Setbacks(), 0, False
        self._realtime, self._in_real_time, self._asked_at = realtime, bool(realtime), math.nan
        self._learned = self._progress = self._finite = 0  # the samples of the last look, plan's end and one not finite
        self._told: set[str] = set()
        self._coming: Future[Planned] | None = None
        self._idle_plan = self._planning.first_idle_plan
        followed(plant, stretch_of(self._log, 0, 1, 2))  # so that nothing compiles once it runs
        self._take_up(self._idle_plan, math.nan)
        self._wait(_LOCK)

    @property
    def busy(self) -> bool:
        """Whether some of what was queued has not yet been read back."""
        return self._gone < self._script.queued

    @property
    def effort(self) -> float:
        """The input's rms over the last 64 cycles or so, as a share of the limit."""
        return math.sqrt(self._loop["mean_square"]) / self._limit

    @property
    def miss(self) -> float:
        """How far the state is from its planned run, in standard deviations of the attractor; NaN if it runs free."""
        return math.nan if self.status == "lost" or math.isnan(self._loop["row"]) else float(self._loop["miss"])

    def send(self, message: bytes) -> None:
        """Queue a message. Any thread may call it."""
        if self._closed:
            raise RtencoderError("the driver is closed")
        self._script.add(as_message(message))

    def close(self) -> None:
        """End the planning thread. `step` then returns `rest`; it is a fault if a message had not gone."""
        self._closed = True
        self._give_up(self.fault or "the driver was closed before the message had gone" * self.busy)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def step(self, sample: float | Sequence[float] | Array) -> float:
        """The control's value, from the next sample: a number, or one for each channel.

        If the driver gives up, it returns `rest` until that has taken effect, and then raises the cause.
        """
        try:
            value = self._kernel(sample)
        except (TypeError, ValueError):
            if self.fault:
                raise RtencoderError(self.fault) from None
            if isinstance(sample, np.ndarray) and sample.size == self._channels == 1 and sample.dtype.kind in "fiu":
                return self.step(sample.item())
            if isinstance(sample, list | tuple) and len(sample) == 1:
                return self.step(sample[0])
            raise RtencoderError(f"a sample must be {self._channels} real number(s), not {sample!r:.60}") from None
        return value if value == value else self._attend()

    def _take_up(self, plan: Plan, row: float) -> None:
        """Take up a plan at a row, or wait to be caught on it."""
        plant, self._plan, self._loop["row"] = plan.plant, plan, row
        entrances = 0 if self._pausing else IDLE_PLAN - _RUN_OUT
        setting = at.Setting(
            plant.control, plant.model.values[plant.control], plant.gain, self.rest, self._limit, self._delay,
            self._oscillator.fit.stride, plan.pace, plan.price, entrances, plant.metric, plant.wraps,
        )  # fmt: skip
        filtering = plant.own_model(), self._oscillator.section, self._limits, self._estimate, self._watch
        arguments = *filtering, setting, plan.rows, plan.entries, self._state, self._log, self._means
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
            self._count()
            if event == at.CAUGHT:
                self.status, self._setbacks.catches = "catching", self._setbacks.catches + 1
                self._wait(_PROVED)
            elif event == at.ENDED:
                self._go_on()
            elif event == at.TIME and caught:
                self.status, self._coming = "holding", self._planning.following(self._news(), True)
                self._wait(math.inf)
            elif event == at.TIME:
                self._look()
            else:
                self._let_go(event)
            self._check_progress()
        except Warning:
            raise
        except Exception as fault:  # whatever it is, the last push must not stay on the circuit
            self._give_up(self.fault or (str(fault) if isinstance(fault, RtencoderError) else repr(fault)))
        if self._closed:  # by another thread, meanwhile
            self.close()
        return self.rest if self.fault or self._closed else float(self._loop["input"])

    def _count(self) -> None:
        """Add to the setbacks what the kernel has counted."""
        loop, setbacks, watch = self._loop, self._setbacks, self._watch[0]
        setbacks.samples, self._counted = setbacks.samples + self._clock - self._counted, self._clock
        setbacks.clipped, watch["clipped"] = setbacks.clipped + int(watch["clipped"]), 0
        setbacks.declined, loop["declined"] = setbacks.declined + int(loop["declined"]), 0
        setbacks.demand, loop["demand"] = max(setbacks.demand, loop["demand"]), 0
        if setbacks.samples > _LOGGED * self._cycle:
            self._tell(setbacks.clipping, "clipping")

    def _collected(self) -> Plan | None:
        """The plan that was asked for, unless it is late and cannot be awaited."""
        assert self._coming
        seconds, rate = monotonic() - self._asked_at, self._oscillator.fit.rate
        on_time = abs(self._clock - self._learned - rate * seconds) < _ON_TIME * rate * seconds
        # A loop that keeps time once may yet be a simulation, by chance.
        self._in_real_time, realtime = on_time, on_time and self._in_real_time
        if (realtime if self._realtime is None else self._realtime) and not self._coming.done():
            return None
        plan, gone, self.resent = self._coming.result()
        self._spoilt *= gone == self._gone and self.busy
        self._gone = gone
        return plan

    def _go_on(self) -> None:
        """From the end of one plan to the next."""
        if not (plan := self._collected()):
            self._setbacks.late += 1
            self._loop["row"], self._loop["input"] = math.nan, self.rest
            self._log["returned"][(self._clock - 1) % len(self._log)] = 0
            self._let_go(at.ENDED)
            self._tell("a plan came too late for a loop in real time; the input rests until the next catch", "late")
            return
        if self._plan is not self._idle_plan:
            self._progress, self._setbacks = self._clock, Setbacks(late=self._setbacks.late, slips=self._setbacks.late)
        self._take_up(plan, self._loop["row"] - self._plan.entries[-1] + plan.entries[0])
        self._coming = self._planning.following(self._news(), False)
        self._tell(self._drift.advice, "drift")

    def _let_go(self, event: float) -> None:
        if self._slipping:
            self._setbacks.slips += 1
            self._setbacks.saturated += int(self._clock - self._loop["saturated"] < _LATELY * self._cycle)
        if self.status == "holding":
            self.losses, self._spoilt, self._coming = self.losses + 1, self._spoilt + 1, None
            self._pausing = 2 * (self._spoilt > 1)  # one look asks for a new idle plan, and the next takes it up
            self._take_up(self._idle_plan, math.nan)
        self.status = "lost"
        self._wait(_LOCK if not self._loop["locked"] else 0)
        if event == at.NOT_FINITE:
            self._finite, number = self._clock, self._clock - 1
            self._tell(f"sample {number} is not finite; the input rests until the state is found again", "finite")

    @property
    def _slipping(self) -> bool:
        """Whether the oscillator was caught or held until now."""
        return self.status == "holding" or (self.status == "catching" and self._setbacks.catches > 0)

    def _look(self) -> None:
        """While the oscillator runs free: find its state, and now and then take up an idle plan that is up to date."""
        if not self._loop["locked"]:
            self._lock()
        due = self._clock - self._learned >= _LOOK * self._cycle
        if due and (plan := self._collected() if self._coming else self._idle_plan):
            self._idle_plan, self._coming = plan, self._planning.idle_plan(self._news())
            self._pausing = max(0, self._pausing - 1)
            self._take_up(plan, math.nan)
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
            self._estimate, self._watch = trials[int(sizes.argmin())][1], new_watch(plant.model)
            self._loop["locked"] = 1
            self._take_up(self._idle_plan, math.nan)

    def _lines(self, count: int) -> Array:
        """The latest of the log, in order."""
        return self._log.take(np.arange(self._clock - count, self._clock), axis=0, mode="wrap")

    def _news(self) -> News:
        stride, lines = self._oscillator.fit.stride, self._lines(min(self._clock - self._learned, len(self._log)))
        first, stop = self._learned // stride, self._clock // stride
        lost = max(0, stop - first - len(self._means) + 1)
        means = self._means.take(np.arange(first + lost, stop), axis=0, mode="wrap")
        jolted, self._loop["jolted"] = bool(self._loop["jolted"]), 0
        self._learned, self._asked_at = self._clock, monotonic()
        return News(lines, means, lost, jolted)

    def _check_progress(self) -> None:
        if self._clock - self._progress < _PATIENCE * self._cycle and self._spoilt < _SPOILT:
            return
        if self._clock - self._finite < len(self._log):
            raise RtencoderError("the samples keep coming not finite")
        raise RtencoderError(self._setbacks.cause(self._name, self._limit, self._log["held"].mean()))

    def _give_up(self, cause: str) -> None:
        """With no cause, it only rests."""
        self.status, self.fault, rests = "lost", cause, iter([self.rest] * (self._delay + 1))
        self._planning.close()

        def rest(_: object) -> float:
            if next(rests, None) is None and cause:
                raise RtencoderError(cause)
            return self.rest

        self._kernel = rest

    def _tell(self, text: str, kind: str) -> None:
        if text and kind not in self._told:
            self._told.add(kind)
            warnings.warn(text, RuntimeWarning, stacklevel=5)
