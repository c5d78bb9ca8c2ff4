"""The driver. It catches the oscillator on a plan of idle symbols, and then holds it to one plan after another.

A plan is a trajectory of the equations that has the wanted symbols. Steering an oscillator to carry symbols is due to
S. Hayes, C. Grebogi and E. Ott, "Communicating with chaos", Phys. Rev. Lett. 70, 3031 (1993). Here the input acts all
the time, through the regulator of `regulator.py`, on the state that a Kalman filter estimates.

The filter has a *lock* while it tracks the samples. A *catch* begins when the oscillator passes near the idle plan and
the regulator takes over. A catch that lasts becomes a *hold*, in which the plans spell the *frames*, the checksummed
pieces of a message. A *slip* is the early end of a catch or a hold, and a *loss* is the slip of a hold. The *readback*
decodes the oscillator's own signal, to confirm that each frame has gone.

A plan is a table with a *row* for each time step, which holds the planned state and the regulator's gain. The position
on the plan is a fractional row number, and `section_rows` are the positions at which it crosses the Poincaré section,
one in each cycle. `loop.py` has the kernel, and describes the fields of its state, its log and its settings.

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
from rtencoder.drive import loop as kernel
from rtencoder.drive.drift import DriftEstimator, filter_segment, logged_segment
from rtencoder.drive.planning import IDLE_PLAN_CYCLES, LoopReport, PlanningResult, PlanningThread
from rtencoder.drive.plans import Plan, Planner
from rtencoder.drive.plant import exact_fit, loop_delay, open_plant
from rtencoder.drive.readback import Readback
from rtencoder.drive.script import SymbolQueue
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

# No catch is made in the idle plan's last cycles, so that there is time to plan what follows.
_NO_CATCH_CYCLES = 96
_LOG_CYCLES = 128  # that are kept for estimating the drift
_LOCK_CYCLES = 4  # of samples from which the state is first found
_CATCH_TRIAL_CYCLES = 12  # for which a catch must last to count as a hold
_IDLE_UPDATE_CYCLES = 64  # between updates of the idle plan, while the oscillator runs free
_READBACK_CYCLES = 1024  # that are kept for the readback
_SATURATION_CYCLES = 2  # a slip is blamed on the limit if the input was saturated this recently
# The driver gives up after this many cycles without following one whole plan, or this many losses of one frame. With
# fewer, a run of bad luck would stop it; with more, a real fault is named later.
_TIMEOUT_CYCLES = 4000
_MAX_FRAME_LOSSES = 12
# Samples come in real time if their rate is within this share of the recording's. With more, a simulation would more
# often pass for real time; with less, timing jitter would hide a real loop.
_RATE_TOLERANCE = 0.05
# The filter loses lock at this multiple of the fit's misfit. A receiver is stricter, but a driver must keep its lock
# until it has estimated a drift. With more, it would steer for longer by a wrong estimate.
_UNLOCK_MISFIT = 40.0
# The state counts as found if the innovations are below this share of the signal's standard deviation. With more, a
# wrong state could pass; with less, a noisy signal would never lock.
_LOCK_INNOVATION = 0.2
_LOCK_NOISE_FACTOR = 16  # on the process noise while a lock is sought, so that the filter soon forgets a poor guess


class Driver:
    """Makes an oscillator carry messages. See docs/driving.md.

    Args:
        partition: One that was fitted to the oscillator; or one of exact equations, with `signal` and `dt`.
        control: The parameter of the equations that the input moves.
        limit: How far it may move from its own value, `rest`.
        delay: What `step` returns for sample n is held from sample n + delay to the next. By default it is the
            one that was found in the recording, if that had an input, and otherwise 1.
        system: The equations, as a Python file or a system, unless the partition has them.
        signal: The name of the measured signal, for a partition that was not fitted.
        dt: The time between samples in the equations' unit, for such a partition.
        gap: The least distance that a message keeps from the partition's border, in widths of the attractor.
        guard: The distance from the border within which a misread symbol is kept correctable. The receiver must be
            given the same gap and guard.
        realtime: Whether `step` must never wait for a plan. By default, if samples come at the recording's rate.

    Attributes:
        status: "catching" from the start and during a catch, "holding", or "lost" from a slip until the next catch.
        losses: How many holds have been lost.
        resent: How many frames have been sent again.
        fault: Why the driver gave up, or "".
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
        plant = open_plant(flow, fit, control)
        delay = loop_delay(fit, delay)
        if not 0 < limit < math.inf:
            raise RtencoderError(f"the limit must be positive and finite, not {limit}")
        self.rest = flow.parameters[control]
        self.status = "catching"
        self.fault = ""
        self.losses = self.resent = 0
        self._control_name = control
        self._limit = float(limit)
        self._delay = int(delay)
        self._cycle = fit.cycle
        self._oscillator = oscillator = Oscillator(Encoder(partition, horizon=0), flow, fit)
        limits = self._oscillator.limits
        code = Code(make_graph(partition, gap, guard))
        # The misfit is the normalised mean square of the filter's innovations, and `usual` is its value in the fit.
        self._limits = Limits(
            cycle=fit.cycle,
            patience=math.inf,
            usual=fit.misfit,
            misfit=_UNLOCK_MISFIT * fit.misfit,
            variances=fit.stride * limits.variances,  # The driver filters raw samples, and not their block means.
        )
        self._queue = SymbolQueue(code)
        self._drift = DriftEstimator(plant, self._delay, oscillator.middles, oscillator.deviations)
        planner = Planner(partition, code.graph, plant)
        readback = Readback(oscillator, code)
        self._planning = PlanningThread(planner, self._queue, self._drift, readback)
        dimension = len(plant.wraps)  # `wraps` has each coordinate's period, or 0 if it is no angle.
        self._channels = len(fit.channels)
        self._state = kernel.new_loop(dimension)
        self._log = kernel.new_log(round(_LOG_CYCLES * fit.cycle), dimension, self._channels)
        self._loop = self._state[0]
        # This ring buffer holds the means of blocks of `stride` samples, which the readback decodes.
        self._block_means = np.zeros((round(_READBACK_CYCLES * fit.cycle / fit.stride), self._channels))
        self._estimate = new_estimate(plant.model, 0)
        self._watch = new_watch(plant.model)
        self._confirmed = 0  # the number of frames that have been read back
        self._frame_losses = 0  # how often the hold has been lost since then
        self._paused_updates = 0  # idle updates during which nothing is caught, to estimate the drift from a free run
        self._setbacks = Setbacks()
        self._counted_until = 0
        self._closed = False
        self._realtime = realtime
        self._was_on_time = bool(realtime)
        self._last_report_time = math.nan
        # These three are numbers of samples.
        self._last_report = 0  # at the last report to the planning thread
        self._last_progress = 0  # at the end of the last plan that was followed throughout
        self._last_not_finite = 0
        self._warned: set[str] = set()
        self._next_plan: Future[PlanningResult] | None = None
        self._idle_plan = self._planning.first_idle_plan
        # Filtering one sample now compiles that kernel, which would otherwise stall the running loop.
        filter_segment(plant, logged_segment(self._log, delay=0, first=1, stop=2))
        self._start_plan(self._idle_plan, math.nan)
        self._set_timer(_LOCK_CYCLES)

    @property
    def busy(self) -> bool:
        """Whether some of what was queued has not yet been read back."""
        return self._confirmed < self._queue.queued

    @property
    def effort(self) -> float:
        """The input's rms over the last 64 cycles or so, as a share of the limit."""
        return math.sqrt(self._loop["mean_square"]) / self._limit

    @property
    def miss(self) -> float:
        """The state's distance from the plan, in standard deviations of the attractor; NaN if it runs free."""
        return math.nan if self.status == "lost" or math.isnan(self._loop["row"]) else float(self._loop["miss"])

    def send(self, message: bytes) -> None:
        """Queue a message. Any thread may call it."""
        if self._closed:
            raise RtencoderError("the driver is closed")
        self._queue.add(as_message(message))

    def close(self) -> None:
        """End the planning thread. `step` then returns `rest`; it is a fault if a message had not gone."""
        self._closed = True
        self._give_up(self.fault or "the driver was closed before the message had gone" * self.busy)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def step(self, sample: float | Sequence[float] | Array) -> float:
        """Take the next sample, which is a number or one number for each channel, and return the control's value.

        If the driver gives up, it returns `rest` until that has taken effect, and then raises the cause.
        """
        try:
            value = self._step_function(sample)
        except (TypeError, ValueError):
            if self.fault:
                raise RtencoderError(self.fault) from None
            if isinstance(sample, np.ndarray) and sample.size == self._channels == 1 and sample.dtype.kind in "fiu":
                return self.step(sample.item())
            if isinstance(sample, list | tuple) and len(sample) == 1:
                return self.step(sample[0])
            raise RtencoderError(f"a sample must be {self._channels} real number(s), not {sample!r:.60}") from None
        return value if value == value else self._handle_event()  # NaN signals an event

    def _start_plan(self, plan: Plan, row: float) -> None:
        """Bind the kernel to a plan, starting at `row`, which is NaN if the oscillator has yet to be caught."""
        plant = plan.plant
        self._plan = plan
        self._loop["row"] = row
        # Each cycle has one section point, and the oscillator may be caught at this many of the plan's first.
        catch_points = 0 if self._paused_updates else IDLE_PLAN_CYCLES - _NO_CATCH_CYCLES
        setting = kernel.LoopSettings(
            control=plant.control,
            value=plant.model.values[plant.control],  # the control's estimated value with no input, which may drift
            gain=plant.gain,  # the input's real effect, as a multiple of what the equations say
            rest=self.rest,
            limit=self._limit,
            delay=self._delay,
            stride=self._oscillator.fit.stride,
            rows_per_sample=plan.rows_per_sample,
            input_weight=plan.input_weight,  # the regulator's cost R of the input
            catch_points=catch_points,
            metric=plant.metric,  # and its cost Q of each coordinate's deviation
            wraps=plant.wraps,
        )
        filtering = plant.model_copy(), self._oscillator.section, self._limits, self._estimate, self._watch
        arguments = *filtering, setting, plan.rows, plan.section_rows, self._state, self._log, self._block_means
        self._step_first_channel = partial(entry_point(kernel.step, (*arguments, 0.0)), *arguments)
        self._step_function: Callable[[Any], float] = (
            self._step_first_channel if self._channels == 1 else self._step_all_channels
        )

    def _step_all_channels(self, sample: Sequence[float]) -> float:
        """Write a sample of several channels into the log, where the kernel reads it, and take a step."""
        logged = self._log["sample"][self._clock % len(self._log)]
        logged[:] = np.reshape(sample, self._channels)
        return float(self._step_first_channel(logged[0]))

    @property
    def _clock(self) -> int:
        return int(self._loop["clock"])

    def _set_timer(self, cycles: float) -> None:
        """Ask the kernel for a TIMER event after this many cycles."""
        self._loop["timer_due"] = self._clock + cycles * self._cycle

    def _handle_event(self) -> float:
        """Handle the kernel's event, and return the input for the current sample."""
        event = self._loop["event"]
        caught = not math.isnan(self._loop["row"])
        try:
            self._collect_counts()
            if event == kernel.CAUGHT:
                self.status = "catching"
                self._setbacks.catches += 1
                self._set_timer(_CATCH_TRIAL_CYCLES)
            elif event == kernel.PLAN_ENDED:
                self._advance_plan()
            elif event == kernel.TIMER and caught:
                self._next_plan = self._planning.request_next_plan(self._make_report(), after_idle=True)
                self.status = "holding"
                self._set_timer(math.inf)
            elif event == kernel.TIMER:
                self._while_free()
            else:
                self._release(event)
            self._check_progress()
        except Warning:  # The caller has asked for warnings to be raised. The driver is sound, and may be stepped on.
            raise
        except Exception as fault:  # After any other fault, the last input must not stay on the circuit.
            self._give_up(self.fault or (str(fault) if isinstance(fault, RtencoderError) else repr(fault)))
        if self._closed:  # by another thread, meanwhile
            self.close()
        return self.rest if self.fault or self._closed else float(self._loop["input"])

    def _collect_counts(self) -> None:
        """Move the kernel's counts into the setbacks, and warn if the recorder clips the signal.

        A catch is `declined` if it would need too much input. `demand` is the regulator's input before it is limited.
        """
        loop = self._loop
        setbacks = self._setbacks
        watch = self._watch[0]
        setbacks.samples += self._clock - self._counted_until
        self._counted_until = self._clock
        setbacks.clipped += int(watch["clipped"])
        watch["clipped"] = 0
        setbacks.declined += int(loop["declined"])
        loop["declined"] = 0
        setbacks.demand = max(setbacks.demand, loop["peak_demand"])
        loop["peak_demand"] = 0
        if setbacks.samples > _LOG_CYCLES * self._cycle:
            self._warn_once(setbacks.clipping, "clipping")

    def _collect_plan(self) -> Plan | None:
        """Return the plan that was requested, waiting for it if need be; or None if it is late in a real-time loop."""
        assert self._next_plan
        seconds = monotonic() - self._last_report_time
        rate = self._oscillator.fit.rate
        on_time = abs(self._clock - self._last_report - rate * seconds) < _RATE_TOLERANCE * rate * seconds
        # A simulation may keep time once by chance, so it takes two plans in a row.
        realtime = on_time and self._was_on_time
        self._was_on_time = on_time
        if (realtime if self._realtime is None else self._realtime) and not self._next_plan.done():
            return None
        plan, confirmed, self.resent = self._next_plan.result()
        if confirmed != self._confirmed or not self.busy:  # No frame is stuck, so the count of its losses starts anew.
            self._frame_losses = 0
        self._confirmed = confirmed
        return plan

    def _advance_plan(self) -> None:
        """Start the next plan and request its successor; or release the oscillator, if the next plan is late."""
        if not (plan := self._collect_plan()):
            self._setbacks.late += 1
            self._loop["row"], self._loop["input"] = math.nan, self.rest
            # The log holds each input less `rest`, and the kernel has already logged the one that is now withdrawn.
            self._log["returned"][(self._clock - 1) % len(self._log)] = 0
            self._release(kernel.PLAN_ENDED)
            self._warn_once(
                "a plan came too late for a loop in real time; the input rests until the next catch", "late"
            )
            return
        if self._plan is not self._idle_plan:
            self._last_progress = self._clock
            # Progress clears the setbacks, except for late plans: a slow computer stays slow. Each of those was a slip.
            late_plans = self._setbacks.late
            self._setbacks = Setbacks(late=late_plans, slips=late_plans)
        # The new plan's first crossing is the old one's last, so the position is carried over relative to that.
        self._start_plan(plan, self._loop["row"] - self._plan.section_rows[-1] + plan.section_rows[0])
        self._next_plan = self._planning.request_next_plan(self._make_report(), after_idle=False)
        self._warn_once(self._drift.advice, "drift")

    def _release(self, event: float) -> None:
        """Count a slip, and return to the idle plan to catch the oscillator again."""
        if self._was_caught:
            self._setbacks.slips += 1
            since_saturated = self._clock - self._loop["last_saturated"]
            self._setbacks.saturated += int(since_saturated < _SATURATION_CYCLES * self._cycle)
        if self.status == "holding":
            self.losses += 1
            self._frame_losses += 1
            self._next_plan = None
            # One loss may be a knock, but a second suggests drift, which is best estimated from a free run.
            # The pause takes two updates: one requests a new idle plan, and the next starts it.
            self._paused_updates = 2 * (self._frame_losses > 1)
            self._start_plan(self._idle_plan, math.nan)
        self.status = "lost"
        self._set_timer(_LOCK_CYCLES if not self._loop["locked"] else 0)
        if event == kernel.NOT_FINITE:
            self._last_not_finite = self._clock
            number = self._clock - 1
            self._warn_once(f"sample {number} is not finite; the input rests until the state is found again", "finite")

    @property
    def _was_caught(self) -> bool:
        """Whether the oscillator was caught or held until now."""
        return self.status == "holding" or (self.status == "catching" and self._setbacks.catches > 0)

    def _while_free(self) -> None:
        """While the oscillator runs free, find its state, and at intervals start an idle plan that is up to date."""
        if not self._loop["locked"]:
            self._acquire_lock()
        due = self._clock - self._last_report >= _IDLE_UPDATE_CYCLES * self._cycle
        if due and (plan := self._collect_plan() if self._next_plan else self._idle_plan):
            self._idle_plan = plan
            self._next_plan = self._planning.request_idle_plan(self._make_report())
            self._paused_updates = max(0, self._paused_updates - 1)
            self._start_plan(plan, math.nan)
        self._set_timer(_LOCK_CYCLES)

    def _acquire_lock(self) -> None:
        """Try to lock the filter: run it over the latest samples from several guessed states, and keep the best."""
        size = round(_LOCK_CYCLES * self._cycle)
        plant = self._plan.plant
        stride = self._oscillator.fit.stride
        count = size + self._delay + 1
        # The first `delay` + 1 records only supply the inputs that act on the later samples.
        latest = logged_segment(self._latest_records(count), self._delay, first=self._delay + 1, stop=count)
        noisier_model = plant.model._replace(process_noise=_LOCK_NOISE_FACTOR * plant.model.process_noise)
        noisier_plant = replace(plant, model=noisier_model)
        # These are guesses at the state just before the first sample, from similar stretches of a simulated run.
        # The matcher expects one value for each block of samples, and a single sample is good enough for a guess.
        guesses = self._oscillator.matcher.states_before(latest.samples[stride - 1 :: stride])
        trials = [filter_segment(noisier_plant, latest._replace(start=guess)) for guess in guesses]
        innovation_sizes = np.nan_to_num(
            [np.std(errors[size // 2 :] / self._oscillator.deviations) for errors, _ in trials], nan=1
        )
        if innovation_sizes.min() < _LOCK_INNOVATION:
            _, self._estimate = trials[int(innovation_sizes.argmin())]
            self._watch = new_watch(plant.model)
            self._loop["locked"] = 1
            self._start_plan(self._idle_plan, math.nan)

    def _latest_records(self, count: int) -> Array:
        """Return the latest `count` records of the log, in time order."""
        return self._log.take(np.arange(self._clock - count, self._clock), axis=0, mode="wrap")

    def _make_report(self) -> LoopReport:
        """Collect what has been recorded since the last report, for the planning thread."""
        stride = self._oscillator.fit.stride
        records = self._latest_records(min(self._clock - self._last_report, len(self._log)))
        first = self._last_report // stride
        stop = self._clock // stride
        overwritten = max(0, stop - first - len(self._block_means) + 1)
        means = self._block_means.take(np.arange(first + overwritten, stop), axis=0, mode="wrap")
        jumped = bool(self._loop["jumped"])  # whether the signal has jumped, as it does if samples are dropped
        self._loop["jumped"] = 0
        self._last_report = self._clock
        self._last_report_time = monotonic()
        return LoopReport(records, means, overwritten, jumped)

    def _check_progress(self) -> None:
        """Raise an error that names the cause, if the driver has gone too long without progress."""
        if self._clock - self._last_progress < _TIMEOUT_CYCLES * self._cycle and self._frame_losses < _MAX_FRAME_LOSSES:
            return
        if self._clock - self._last_not_finite < len(self._log):
            raise RtencoderError("the samples keep coming not finite")
        share_with_lock = self._log["tracked"].mean()
        raise RtencoderError(self._setbacks.cause(self._control_name, self._limit, share_with_lock))

    def _give_up(self, cause: str) -> None:
        """Stop driving. `step` returns `rest` until that has taken effect, and then raises `cause`, if there is one."""
        self.status = "lost"
        self.fault = cause
        rests = iter([self.rest] * (self._delay + 1))
        self._planning.close()

        def rest(_: object) -> float:
            if next(rests, None) is None and cause:
                raise RtencoderError(cause)
            return self.rest

        self._step_function = rest

    def _warn_once(self, text: str, kind: str) -> None:
        """Issue `text` as a warning, unless it is empty or one of this kind has been issued."""
        if text and kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(text, RuntimeWarning, stacklevel=5)
