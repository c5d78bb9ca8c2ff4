"""Estimation of the oscillator's drift, and of its input's true gain, from the driver's log.

The method is that of the fit: least squares on the Kalman filter's innovations. Each update takes a few Gauss–Newton
steps from the latest estimate, with Gaussian priors about that estimate and about the fitted values.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.drive import loop
from rtencoder.drive.plant import Plant
from rtencoder.frontend.observation.kalman import Estimate, new_estimate, restart
from rtencoder.frontend.rails import rails_of
from rtencoder.systems.periodicity import keeping_the_period
from rtencoder.systems.stepper import values_of

_SEGMENT_CYCLES = 12  # that are filtered at a time
_SETTLING_CYCLES = 2  # at the start of a segment, whose innovations are left out
# The prior standard deviations of an unknown's relative change: since the last update, and since the fit. With more,
# the estimates follow the noise; with less, they lag behind a drift.
_DRIFT_PER_UPDATE = 0.002
_DRIFT_SINCE_FIT = 0.03
_MIN_GAIN_ERROR = 0.05  # the least prior standard deviation of the input's gain, so that a change in it is followed
_DIFFERENCE_STEP = 1e-5  # for the Jacobian
_GAUSS_NEWTON_STEPS = 3
_OUTLIER_SIGMAS = 4.0  # beyond which an innovation counts only by its logarithm
# A new fit is advised once the fitted parameters give innovations this many times those of the latest estimate. With
# less, noise would prompt the advice; with more, a receiver might fail before it is given.
_STALE_FIT_RATIO = 2.0


class LoggedSegment(NamedTuple):
    """Consecutive logged samples, with the state before the first and the input that acted before each."""

    start: Floats
    inputs: Floats
    samples: Floats


def logged_segment(log: Array, delay: int, first: int, stop: int) -> LoggedSegment:
    """Return records `first` to `stop` of a log that is in time order. `first` must be greater than `delay`."""
    inputs = log["returned"][first - 1 - delay : stop - 1 - delay]
    samples = log["sample"][first:stop]
    return LoggedSegment(log["estimate"][first - 1].copy(), inputs.copy(), samples.copy())


def filter_segment(plant: Plant, segment: LoggedSegment) -> tuple[Floats, Estimate]:
    """Run the filter over a segment. Return its innovations, (n, channels), and its final estimate."""
    model = plant.model_copy()
    innovations = np.empty(segment.samples.shape)
    estimate = new_estimate(model, 0)
    values = model.values[plant.control] + plant.gain * segment.inputs
    restart(model, estimate, segment.start)
    loop.replay(model, plant.control, estimate, values, segment.samples, innovations)
    return innovations, estimate


class DriftEstimator:
    """Keeps `plant` up to date with the oscillator. `advice` is a warning for the user, once the fit is stale.

    The vector of unknowns holds, in order: the logarithm of each free parameter's ratio to its fitted value; the
    logarithms of the recorder's clock factor and of each channel's gain factor; each channel's offset, in units of
    `scales`; and the input's gain. A channel's gain acts about its entry in `middles`.
    """

    def __init__(self, fitted: Plant, delay: int, middles: Floats, scales: Floats) -> None:
        self.plant, self.advice = fitted, ""
        self._fitted = fitted
        self._delay = delay
        self._middles = middles
        self._scales = scales
        self._names = keeping_the_period(fitted.flow, [name for name, value in fitted.flow.parameters.items() if value])
        self._unknowns = np.append(np.zeros(len(self._names) + 1 + 2 * len(scales)), fitted.gain)
        self._rails = fitted.model.rails

    def set_recorder_errors(self, clock: float, gains: Floats, offsets: Floats, reset_parameters: bool) -> None:
        """Adopt an observer's estimates of the recorder's clock, gains and offsets.

        With `reset_parameters`, also return to the fitted parameters, which are those that the observer uses.
        """
        self._unknowns[: len(self._names)] *= not reset_parameters
        self._unknowns[len(self._names) : -1] = [np.log(clock), *np.log(gains), *offsets]
        self.plant = replace(self._plant_at(self._unknowns), gain_error=self.plant.gain_error)

    def reset_input_gain(self) -> Plant:
        """Forget the estimate of the input's gain, and return the plant."""
        self._unknowns[-1] = self._fitted.gain
        self.plant = self._plant_at(self._unknowns)
        return self.plant

    def update(self, log: Array, min_input_rms: float) -> Plant:
        """Update the estimate from log records, in time order, that no earlier call has seen. Return the plant.

        Only segments whose input has an rms above `min_input_rms` inform the input's gain. A smaller input is mostly
        the regulator's response to the filter's own noise, and would bias the estimate.
        """
        size = round(_SEGMENT_CYCLES * self.plant.cycle)
        settling = round(_SETTLING_CYCLES * self.plant.cycle)
        starts = range(self._delay + 1, len(log) - size + 1, size)
        tracked_starts = (first for first in starts if log["tracked"][first - 1 : first + size].all())
        if not (segments := [logged_segment(log, self._delay, first, first + size) for first in tracked_starts]):
            return self.plant
        self._rails = rails_of(np.concatenate([segment.samples for segment in segments]))

        def innovations(unknowns: Floats) -> Floats:
            plant = self._plant_at(unknowns)
            plants = replace(plant, gain=self.plant.gain), plant  # for a weak input, and for a strong one
            errors = [
                filter_segment(plants[int(segment.inputs.std() > min_input_rms)], segment)[0] for segment in segments
            ]
            return np.nan_to_num(np.array(errors)[:, settling:], nan=1e100)

        unknowns = self._unknowns
        drifting = len(self._unknowns) - 1
        prior_sigmas = np.append(np.full(drifting, _DRIFT_PER_UPDATE), max(self.plant.gain_error, _MIN_GAIN_ERROR))
        update_precision = 1 / prior_sigmas**2
        fit_precision = np.append(np.full(drifting, _DRIFT_SINCE_FIT**-2), 0)
        for _ in range(_GAUSS_NEWTON_STEPS):
            current = innovations(unknowns)
            errors = self._robust_residuals(current, current)
            perturbed = [
                self._robust_residuals(innovations(other), current)
                for other in unknowns + _DIFFERENCE_STEP * np.eye(len(unknowns))
            ]
            jacobian = (np.array(perturbed) - errors) / _DIFFERENCE_STEP
            covariance = np.linalg.inv(jacobian @ jacobian.T + np.diag(update_precision + fit_precision))
            gradient = jacobian @ errors + update_precision * (unknowns - self._unknowns) + fit_precision * unknowns
            step = -covariance @ gradient
            trial_cost = np.sum(self._robust_residuals(innovations(unknowns + step), current) ** 2)
            if not trial_cost < errors @ errors + len(unknowns):
                break
            unknowns = unknowns + step
            if np.abs(step[:-1]).max() < _DRIFT_PER_UPDATE / 2 and abs(step[-1]) < 0.2:
                break
        self._unknowns = unknowns
        count = len(self._names)
        self.plant = replace(self._plant_at(unknowns), gain_error=float(np.sqrt(covariance[-1, -1])))
        fitted_size = np.median(np.abs(innovations(np.append(np.zeros(count), unknowns[count:]))), axis=(0, 1))
        noise_floor = np.sqrt(self._fitted.model.variances) / 4  # so that samples with no noise raise no alarm
        current_size = np.maximum(np.median(np.abs(current), axis=(0, 1)), noise_floor)
        if count and (fitted_size > _STALE_FIT_RATIO * current_size).any():
            largest = np.abs(unknowns[:count]).argmax()
            self.advice = (
                f"the oscillator has drifted from its fit, most of all {self._names[largest]}, by "
                f"{unknowns[largest]:+.1%}. The driver follows, but a receiver may not: fit it again"
            )
        return self.plant

    def _plant_at(self, unknowns: Floats) -> Plant:
        """Return the plant that a vector of unknowns describes."""
        fitted = self._fitted
        count = len(self._names)
        factors = dict(zip(self._names, np.exp(unknowns[:count]).tolist(), strict=True))
        flow = fitted.flow.with_parameters({k: v * factors.get(k, 1) for k, v in fitted.flow.parameters.items()})
        logarithms, shifts = np.split(unknowns[count + 1 : -1], 2)
        gains = np.exp(logarithms)
        model = fitted.model._replace(
            values=values_of(flow),
            lapse=float(fitted.model.lapse * np.exp(unknowns[count])),
            gains=fitted.model.gains * gains,
            offsets=self._middles + (fitted.model.offsets - self._middles) * gains + self._scales * shifts,
            rails=self._rails,
        )
        return replace(fitted, flow=flow, model=model, gain=float(unknowns[-1]))

    def _robust_residuals(self, innovations: Floats, reference: Floats) -> Floats:
        """Return innovations [segment, sample, channel] as flat residuals, with outliers compressed by asinh.

        Each segment and channel is scaled so that the `reference` innovations count as independent, with unit variance.
        Their sums over quarter cycles show how far they are correlated.
        """
        block = max(1, round(self.plant.cycle / 4))
        sums = np.add.reduceat(reference, np.arange(0, reference.shape[1], block), axis=1)
        scales = np.sqrt(np.maximum(np.mean(sums**2, axis=1) / block, np.mean(reference**2, axis=1)))[:, None]
        return np.asarray(_OUTLIER_SIGMAS * np.arcsinh(innovations / (scales + 1e-300) / _OUTLIER_SIGMAS)).ravel()
