"""What the observers of one fitted partition share: the filter's model and limits, new locks, and the flags."""

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation import following as at
from rtencoder.frontend.observation.equations import fewest_steps, fitted_model, refuse_absurd, section_of, states_at
from rtencoder.frontend.observation.kalman import new_estimate, restart, run_free, samples_of, states_of
from rtencoder.frontend.observation.matching import Matcher
from rtencoder.frontend.observation.recorder import (
    EXCUSED,
    begin_spell,
    new_recorder,
    recorder_size,
)
from rtencoder.frontend.observation.watch import Limits, new_watch
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import UNCERTAIN, UNSURE
from rtencoder.kernels.values import Located
from rtencoder.partition.fit import Fit
from rtencoder.systems.flow import Flow

# Tuned on the records of docs/fitting.md.
_UNSETTLED = 1.0, 4.0  # cycles after a start in which the covariance understates the error; and with more to find
CALM = 3.0  # times the usual misfit, beyond which a new lock is also sought with the recorder unknown
_MATCHED, _KNOWN = 1.5, (32, 8)  # cycles that are matched; and the runs, of so many cycles, that they are sought in
_LOST = 12.0  # times the recording's usual misfit. On the measured circuits, the largest is 4 times the usual
_DROWNED = 0.5  # of a channel's standard deviation: noise at which the signal counts as gone
# Cycles for which a point is improved. Half a cycle sees its unstable direction, and more adds little. But a learned
# field is unsure near a saddle, so its points wait for the next crossing, which shows the side that was taken.
_LAG = 0.5
_PATIENCE = 2.0  # times the longest cycle, with no crossing, after which the lock is lost

# The integrator's error over a cycle may be this share of the process noise, which the filter allows for in any case.
# A fit takes finer steps, since an error that does not average out would bend its values. Chosen.
_STEP_ERROR = 0.5
_STEP_TRIALS = 24  # states of each known run at which that error is measured

# Layout.
JOINED = 2  # in place of 1, for a suspect point that begins a later run
_ROUND = np.exp(2j * np.pi * np.arange(8) / 8)  # the places on an ellipse whose symbols are compared


class Oscillator:
    """What the observers of one fitted partition share. Another `fit` may take the place of the partition's own."""

    def __init__(self, encoder: Encoder, flow: Flow, fit: Fit | None = None) -> None:
        partition = encoder.partition
        fit = fit or partition.fit
        assert fit
        self.fit, self.flow, self.encoder = fit, flow, encoder
        self.model, self.section = fitted_model(flow, self.fit), section_of(flow)
        cycle, points = self.fit.cycle / self.fit.stride, partition.orbits.states
        starts = states_at(flow, points[np.arange(_KNOWN[0]) * len(points) // _KNOWN[0]])
        runs = run_free(self.model, starts, round(_KNOWN[1] * cycle))
        refuse_absurd(self.model, runs)
        samples = samples_of(self.model, runs)
        visited = states_of(self.model, runs[:, :: 1 + runs.shape[1] // _STEP_TRIALS]).reshape(
            -1, len(self.model.wraps)
        )
        enough = fewest_steps(self.model, visited, _STEP_ERROR * fit.process_noise / cycle)
        self.model = self.model._replace(steps=min(enough, self.model.steps))
        self.matcher = Matcher(states_of(self.model, runs), samples, round(_MATCHED * cycle))
        self.middles, self.deviations = np.nanmean(samples, axis=(0, 1)), np.nanstd(samples, axis=(0, 1))
        loudest = np.maximum((_DROWNED * self.deviations) ** 2, 4 * self.model.variances)
        patience = _PATIENCE * self.fit.longest / self.fit.stride
        lag = patience if fit.learned else _LAG * cycle
        self.limits = Limits(cycle, patience, self.fit.misfit, _LOST * self.fit.misfit, loudest, lag)
        self.columns = at.STATE + flow.size  # of the rows that `follow` gives
        self._warm_up()

    def new_lock(self, state: Floats, clock: int, another_recorder: bool) -> at.Hold:
        """From a guess at the state before the mean `clock`."""
        estimate = new_estimate(self.model, self.flow.size + recorder_size(self.model))
        recorder, watch = new_recorder(self.middles, self.deviations, self.limits.cycle), new_watch(self.model)
        restart(self.model, estimate, state)
        if another_recorder:
            recorder.state["free"], recorder.state["lasting"] = 1, CALM
            # It trusts the samples little at first, or it would take a hum for a wrong clock.
            watch["variance"] = np.maximum(watch["variance"], (EXCUSED * self.deviations) ** 2)
            watch["weight"] = self.limits.cycle
            begin_spell(self.model, self.limits, estimate, recorder, 1.0)
        unsettled = _UNSETTLED[self.section.driven or another_recorder] * self.limits.cycle
        return at.Hold(estimate, recorder, watch, at.new_memory(clock, unsettled))

    def _warm_up(self) -> None:
        """So that nothing compiles in mid-stream."""
        lock, out = self.new_lock(self.model.centre, 0, True), np.empty((1, self.columns))
        at.follow(self.model, self.section, self.limits, lock, np.zeros((0, len(self.model.rows))), out)
        at.release(self.model, lock, out[0])

    def encode(self, rows: Floats) -> Located:
        """Flag each symbol, and mark each prediction, that is not the same all round its point's error ellipse."""
        fit, width = self.fit, self.encoder.partition.frame.width
        xx, yy = (fit.sigmas**2 * rows[:, [at.XX, at.YY]].clip(0) + (fit.border_error * width) ** 2 + 1e-300).T
        slant = fit.sigmas**2 * rows[:, at.XY] / np.sqrt(xx)
        rest = np.sqrt((yy - slant**2).clip(0))
        rim = np.dstack(
            [np.outer(_ROUND.real, np.sqrt(xx)), np.outer(_ROUND.real, slant) + np.outer(_ROUND.imag, rest)]
        )
        places = self.flow.wrapped(rows[:, at.STATE : at.STATE + 2] + np.concatenate([0 * rim[:1], rim]))
        found, shape = self.encoder.encode(places.reshape(-1, 2)), places.shape[:2]
        symbols, flags = found.symbols.reshape(shape), found.flags[: len(rows)]
        ahead, suspect = found.ahead.reshape(*shape, self.encoder.horizon), rows[:, at.SUSPECT] > 0
        flags[(symbols != symbols[0]).any(axis=0) | suspect] |= UNCERTAIN
        ahead[0, ((ahead ^ ahead[0]) & (UNSURE - 1)).any(axis=0) | suspect[:, None]] |= UNSURE
        index = np.rint(rows[:, at.TIME]).astype(np.int64)
        return Located(symbols[0], flags, ahead[0], places[0], index, rows[:, at.SUSPECT] == JOINED)
