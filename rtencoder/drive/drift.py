"""Following an oscillator's drift, and learning what its input really does, from the driver's log.

It is the fit's own least squares on the innovations, taken a step or two on from the latest values.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.drive import loop as at
from rtencoder.drive.plant import Plant
from rtencoder.frontend.observation.kalman import Estimate, new_estimate, restart
from rtencoder.frontend.rails import rails_of
from rtencoder.systems.periodicity import keeping_the_period
from rtencoder.systems.stepper import values_of

# Tuned on the oscillators of docs/driving.md.
_SEGMENT, _SETTLING = 12, 2  # cycles that are filtered at a time, and those at first that do not count
_SINCE, _IN_ALL = 0.002, 0.03  # how far a value is expected to have moved since the last look; and since the fit
_LEAST_GAIN_ERROR = 0.05  # the same for the input's gain
_STEP, _STEPS = 1e-5, 3  # of the differences that give slopes; and steps downhill
_OUTLYING = 4.0  # standard deviations, beyond which an innovation counts only by its logarithm
_STALE = 2.0  # times today's innovations, at which the fitted values no longer describe the oscillator


class Stretch(NamedTuple):
    """Logged samples, with the state before them and the input before each."""

    start: Floats
    inputs: Floats
    samples: Floats


def stretch_of(log: Array, delay: int, first: int, stop: int) -> Stretch:
    """Of lines in order, of which `first` is more than `delay`."""
    inputs, samples = log["returned"][first - 1 - delay : stop - 1 - delay], log["sample"][first:stop]
    return Stretch(log["estimate"][first - 1].copy(), inputs.copy(), samples.copy())


def followed(plant: Plant, stretch: Stretch) -> tuple[Floats, Estimate]:
    """The filter's innovations, and its estimate at the end."""
    model, errors = plant.own_model(), np.empty(stretch.samples.shape)
    estimate, values = new_estimate(model, 0), model.values[plant.control] + plant.gain * stretch.inputs
    restart(model, estimate, stretch.start)
    at.replay(model, plant.control, estimate, values, stretch.samples, errors)
    return errors, estimate


class Drift:
    """The `plant` as it now is. Its unknowns are the parameters, the recorder's faults, and the input's gain."""

    def __init__(self, fitted: Plant, delay: int, middles: Floats, scales: Floats) -> None:
        self.plant, self.advice = fitted, ""
        self._fitted, self._delay, self._middles, self._scales = fitted, delay, middles, scales
        self._names = keeping_the_period(fitted.flow, [name for name, value in fitted.flow.parameters.items() if value])
        self._vector = np.append(np.zeros(len(self._names) + 1 + 2 * len(scales)), fitted.gain)
        self._rails = fitted.model.rails

    def take_recorder(self, clock: float, gains: Floats, offsets: Floats, anew: bool) -> None:
        """Start from what an observer has found of it; and `anew`, from the fitted parameters, which that follows."""
        self._vector[: len(self._names)] *= not anew
        self._vector[len(self._names) : -1] = [np.log(clock), *np.log(gains), *offsets]
        self.plant = replace(self._plant(self._vector), gain_error=self.plant.gain_error)

    def with_gain_unknown(self) -> Plant:
        """Forget what has been learned of the input."""
        self._vector[-1] = self._fitted.gain
        self.plant = self._plant(self._vector)
        return self.plant

    def update(self, log: Array, telling: float) -> Plant:
        """Learn from the lines of a log, in order, which no earlier call has seen.

        Only inputs whose rms is `telling` show the gain. Smaller ones answer the filter's own noise, and mislead.
        """
        size, settling = round(_SEGMENT * self.plant.cycle), round(_SETTLING * self.plant.cycle)
        firsts = range(self._delay + 1, len(log) - size + 1, size)
        held = (first for first in firsts if log["held"][first - 1 : first + size].all())
        if not (stretches := [stretch_of(log, self._delay, first, first + size) for first in held]):
            return self.plant
        self._rails = rails_of(np.concatenate([stretch.samples for stretch in stretches]))

        def innovations(vector: Floats) -> Floats:
            plants = replace(plant := self._plant(vector), gain=self.plant.gain), plant
            errors = [followed(plants[int(stretch.inputs.std() > telling)], stretch)[0] for stretch in stretches]
            return np.nan_to_num(np.array(errors)[:, settling:], nan=1e100)

        vector, moved = self._vector, len(self._vector) - 1
        recent = 1 / np.append(np.full(moved, _SINCE), max(self.plant.gain_error, _LEAST_GAIN_ERROR)) ** 2
        ever = np.append(np.full(moved, _IN_ALL**-2), 0)
        for _ in range(_STEPS):
            errors = self._standard(here := innovations(vector), here)
            beside = [self._standard(innovations(other), here) for other in vector + _STEP * np.eye(len(vector))]
            slopes = (np.array(beside) - errors) / _STEP
            covariance = np.linalg.inv(slopes @ slopes.T + np.diag(recent + ever))
            move = -covariance @ (slopes @ errors + recent * (vector - self._vector) + ever * vector)
            if not np.sum(self._standard(innovations(vector + move), here) ** 2) < errors @ errors + len(vector):
                break
            vector = vector + move
            if np.abs(move[:-1]).max() < _SINCE / 2 and abs(move[-1]) < 0.2:
                break
        self._vector, count = vector, len(self._names)
        self.plant = replace(self._plant(vector), gain_error=float(np.sqrt(covariance[-1, -1])))
        stale = np.median(np.abs(innovations(np.append(np.zeros(count), vector[count:]))), axis=(0, 1))
        quiet = np.sqrt(self._fitted.model.variances) / 4  # so that samples with no noise raise no alarm
        if count and (stale > _STALE * np.maximum(np.median(np.abs(here), axis=(0, 1)), quiet)).any():
            most = np.abs(vector[:count]).argmax()
            self.advice = (
                f"the oscillator has drifted from its fit, most of all {self._names[most]}, by "
                f"{vector[most]:+.1%}. The driver follows, but a receiver may not: fit it again"
            )
        return self.plant

    def _plant(self, vector: Floats) -> Plant:
        fitted, count = self._fitted, len(self._names)
        factors = dict(zip(self._names, np.exp(vector[:count]).tolist(), strict=True))
        flow = fitted.flow.with_parameters({k: v * factors.get(k, 1) for k, v in fitted.flow.parameters.items()})
        logarithms, shifts = np.split(vector[count + 1 : -1], 2)
        gains = np.exp(logarithms)
        model = fitted.model._replace(
            values=values_of(flow),
            lapse=float(fitted.model.lapse * np.exp(vector[count])),
            gains=fitted.model.gains * gains,
            offsets=self._middles + (fitted.model.offsets - self._middles) * gains + self._scales * shifts,
            rails=self._rails,
        )
        return replace(fitted, flow=flow, model=model, gain=float(vector[-1]))

    def _standard(self, errors: Floats, usual: Floats) -> Floats:
        """Innovations [stretch, sample, channel], scaled so that the `usual` ones count as independent and standard."""
        block = max(1, round(self.plant.cycle / 4))
        sums = np.add.reduceat(usual, np.arange(0, usual.shape[1], block), axis=1)
        sizes = np.sqrt(np.maximum(np.mean(sums**2, axis=1) / block, np.mean(usual**2, axis=1)))[:, None]
        return np.asarray(_OUTLYING * np.arcsinh(errors / (sizes + 1e-300) / _OUTLYING)).ravel()
