"""What the observers of one fitted partition share: the filter's model and limits, new locks, and the flags."""

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation import following
from rtencoder.frontend.observation.equations import check_fit_scales, fewest_steps, fitted_model, section_of, states_at
from rtencoder.frontend.observation.kalman import new_estimate, restart, run_free, samples_of, states_of
from rtencoder.frontend.observation.matching import Matcher
from rtencoder.frontend.observation.recorder import (
    MAX_EXCUSED_NOISE,
    begin_learning,
    new_recorder,
    recorder_size,
)
from rtencoder.frontend.observation.watch import Limits, new_watch
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import UNCERTAIN, UNSURE
from rtencoder.kernels.values import Located
from rtencoder.partition.fit import Fit
from rtencoder.systems.flow import Flow

# For this long after a start, the covariance understates the error. The second value is for a filter that must also
# find a drive's phase or an unknown recorder.
_SETTLING_CYCLES = 1.0, 4.0
GOOD_LOCK_MISFIT = 3.0  # above this multiple of the usual misfit, a lock is also sought with the recorder unknown
_MATCHED_CYCLES = 1.5  # the length of waveform from which the state is guessed
_LIBRARY_RUNS = 32  # the free runs in which that waveform is sought
_LIBRARY_CYCLES = 8  # the length of each run
# The lock is lost at this multiple of the recording's usual misfit. On the measured circuits the misfit reaches 4 times
# the usual, so a much lower threshold would drop sound locks. A higher one would keep false locks.
_LOST_MISFIT = 12.0
_LOST_NOISE = 0.5  # the signal counts as gone when the noise reaches this share of its standard deviation
# A point is smoothed for this long. Half a cycle shows its unstable direction, and more adds little but delay. A
# learned field is unsure near a saddle, so its points wait for the next crossing, which shows the side that was taken.
_SMOOTHING_CYCLES = 0.5
_CROSSING_TIMEOUT = 2.0  # the lock is lost after this multiple of the longest cycle with no crossing

# The integrator's error over a cycle may be this share of the process noise, which the filter allows for in any case. A
# fit takes finer steps, since an error that does not average out would bias its parameters.
_STEP_ERROR = 0.5
_STEP_TRIALS = 24  # that error is measured at this many states of each free run

JOINED = 2  # the value in the column SUSPECT, in place of 1, for the first point after a break in the stream
_UNIT_CIRCLE = np.exp(2j * np.pi * np.arange(8) / 8)  # mapped onto a point's error ellipse, to compare symbols there


class Oscillator:
    """What the observers of one fitted partition share. Another `fit` may take the place of the partition's own."""

    def __init__(self, encoder: Encoder, flow: Flow, fit: Fit | None = None) -> None:
        partition = encoder.partition
        fit = fit or partition.fit
        assert fit
        self.fit, self.flow, self.encoder = fit, flow, encoder
        self.model, self.section = fitted_model(flow, self.fit), section_of(flow)
        cycle, points = self.fit.cycle / self.fit.stride, partition.orbits.states
        starts = states_at(flow, points[np.arange(_LIBRARY_RUNS) * len(points) // _LIBRARY_RUNS])
        runs = run_free(self.model, starts, round(_LIBRARY_CYCLES * cycle))
        check_fit_scales(self.model, runs)
        samples = samples_of(self.model, runs)
        trial_runs = runs[:, :: 1 + runs.shape[1] // _STEP_TRIALS]
        visited = states_of(self.model, trial_runs).reshape(-1, len(self.model.wraps))
        enough_steps = fewest_steps(self.model, visited, _STEP_ERROR * fit.process_noise / cycle)
        self.model = self.model._replace(steps=min(enough_steps, self.model.steps))
        self.matcher = Matcher(states_of(self.model, runs), samples, round(_MATCHED_CYCLES * cycle))
        self.middles, self.deviations = np.nanmean(samples, axis=(0, 1)), np.nanstd(samples, axis=(0, 1))
        max_variances = np.maximum((_LOST_NOISE * self.deviations) ** 2, 4 * self.model.variances)
        patience = _CROSSING_TIMEOUT * self.fit.longest / self.fit.stride
        lag = patience if fit.learned else _SMOOTHING_CYCLES * cycle
        self.limits = Limits(cycle, patience, self.fit.misfit, _LOST_MISFIT * self.fit.misfit, max_variances, lag)
        self.columns = following.STATE + flow.size  # the width of the rows that `follow` writes
        self._warm_up()

    def new_lock(self, state: Floats, clock: int, another_recorder: bool) -> following.FilterLock:
        """Start a filter from a guess at the state just before the filter's sample number `clock`.

        With `another_recorder`, it estimates the recorder's clock, gains and offsets from the start.
        """
        estimate = new_estimate(self.model, self.flow.size + recorder_size(self.model))
        recorder, watch = new_recorder(self.middles, self.deviations, self.limits.cycle), new_watch(self.model)
        restart(self.model, estimate, state)
        if another_recorder:
            recorder.state["may_learn"], recorder.state["slow_misfit"] = 1, GOOD_LOCK_MISFIT
            # The filter trusts the samples little at first, or it would take a hum for a wrong clock.
            watch["variance"] = np.maximum(watch["variance"], (MAX_EXCUSED_NOISE * self.deviations) ** 2)
            watch["weight"] = self.limits.cycle
            begin_learning(self.model, self.limits, estimate, recorder, 1.0)
        unsettled = _SETTLING_CYCLES[self.section.driven or another_recorder] * self.limits.cycle
        return following.FilterLock(estimate, recorder, watch, following.new_crossing_state(clock, unsettled))

    def _warm_up(self) -> None:
        """Call the kernels once, so that nothing compiles in mid-stream."""
        lock, out = self.new_lock(self.model.centre, 0, True), np.empty((1, self.columns))
        following.follow(self.model, self.section, self.limits, lock, np.zeros((0, len(self.model.rows))), out)
        following.emit_point(self.model, lock, out[0])

    def encode(self, rows: Floats) -> Located:
        """Encode the points in rows from `follow`.

        A symbol is flagged, and a prediction is marked as unsure, unless it is the same all round the point's error
        ellipse.
        """
        fit, width = self.fit, self.encoder.partition.frame.width
        variances = rows[:, [following.XX, following.YY]].clip(0)
        xx, yy = (fit.sigmas**2 * variances + (fit.border_error * width) ** 2 + 1e-300).T
        # The ellipse's Cholesky factor is [[√xx, 0], [factor_yx, factor_yy]].
        factor_yx = fit.sigmas**2 * rows[:, following.XY] / np.sqrt(xx)
        factor_yy = np.sqrt((yy - factor_yx**2).clip(0))
        ellipse_x = np.outer(_UNIT_CIRCLE.real, np.sqrt(xx))
        ellipse_y = np.outer(_UNIT_CIRCLE.real, factor_yx) + np.outer(_UNIT_CIRCLE.imag, factor_yy)
        ellipse = np.dstack([ellipse_x, ellipse_y])
        centres = rows[:, following.STATE : following.STATE + 2]
        places = self.flow.wrapped(centres + np.concatenate([0 * ellipse[:1], ellipse]))
        found, shape = self.encoder.encode(places.reshape(-1, 2)), places.shape[:2]
        symbols, flags = found.symbols.reshape(shape), found.flags[: len(rows)]
        ahead, suspect = found.ahead.reshape(*shape, self.encoder.horizon), rows[:, following.SUSPECT] > 0
        flags[(symbols != symbols[0]).any(axis=0) | suspect] |= UNCERTAIN
        ahead[0, ((ahead ^ ahead[0]) & (UNSURE - 1)).any(axis=0) | suspect[:, None]] |= UNSURE
        index = np.rint(rows[:, following.TIME]).astype(np.int64)
        return Located(symbols[0], flags, ahead[0], places[0], index, rows[:, following.SUSPECT] == JOINED)
