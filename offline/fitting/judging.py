"""Whether a fit is right, on cycles that it never saw. The chain's own check asks only the equations.

A filter can follow almost any smooth signal from one sample to the next. So the test is the forecast of a whole cycle,
from the filter's state, beside that of a simulation in which the equations are exact and the noise is the same.
"""

from functools import cached_property

import numpy as np

from offline.fitting.descent import finely_fitted, pinning
from offline.fitting.record import Record
from offline.fitting.search import Best
from offline.fitting.trial import Trial
from offline.recordings.diagnosis import period_in
from rtencoder.common.arrays import Floats
from rtencoder.equations.definition import Driven
from rtencoder.frontend.observation.kalman import run_free, samples_of, states_of
from rtencoder.systems.stepper import true_periods

# Tuned on the records of docs/fitting.md.
_TYPICAL = 0.75  # the quantile of the forecasts' errors that counts. The worst pass a saddle, whatever the fit
_LUCK = 1.5  # times what noise alone does to a forecast, which is allowed for before the equations are blamed
_LOOKED_AT = 300  # cycles


class Forecasts:
    """How well a trial foretells `segments`. Sizes are shares of the signal's standard deviation."""

    def __init__(self, trial: Trial, segments: Floats) -> None:
        self._trial, self._scale = trial, trial.signals(segments).std(axis=(0, 1))
        self._segments = segments[:: 1 + int(segments[..., 0].size / trial.cycle / _LOOKED_AT)]

    @cached_property
    def innovations(self) -> float:
        """The error one sample ahead, in a typical segment."""
        errors = self._trial.follow(self._segments).innovations / self._scale
        return float(np.sqrt(np.median(np.mean(errors**2, axis=(1, 2)))))

    @cached_property
    def error(self) -> float:
        """The error over the next cycle."""
        return self._error(self._segments)

    @cached_property
    def floor(self) -> float:
        """What that would be, were the equations exact."""
        samples = simulated(self._trial, self._segments)[1]
        return self._error(samples) if len(samples) else 0.0

    @property
    def excess(self) -> float:
        """The part of the error that the noise does not explain."""
        return float(np.sqrt(max(0, self.error**2 - (_LUCK * self.floor) ** 2)))

    def _error(self, segments: Floats) -> float:
        return float(np.quantile(self._trial.forecast_errors(segments), _TYPICAL))


def simulated(trial: Trial, segments: Floats) -> tuple[Floats, Floats]:
    """The states and the noisy samples of segments like these, had the equations been exact."""
    model = trial.model
    runs = run_free(model, np.ascontiguousarray(trial.follow(segments).states[:, -1]), segments.shape[1])
    shown = trial.signals(segments)
    runs = runs[(np.abs(samples_of(model, runs) - shown.mean(axis=(0, 1))) < 3 * np.ptp(shown)).all(axis=(1, 2))]
    samples = samples_of(model, runs)
    return states_of(model, runs), samples + np.sqrt(model.variances) * np.random.default_rng(0).normal(
        size=samples.shape
    )


def drift(best: Best) -> tuple[float, float, str]:
    """The forecast's error at the record's end from values fitted at its start, and from its own; and what moved."""
    unknowns, size = best.unknowns, max(1, min(len(best.held_out), len(best.fitted) // 3, 8))
    pull, parts = pinning(unknowns, best.fisher), (best.fitted[:size], best.held_out[-size:])
    early, late = (finely_fitted(unknowns, part, pull, stay=True) for part in parts)
    changes, channels = np.expm1(unknowns.place_of(late) - unknowns.place_of(early)), best.fitted.shape[2]
    names = [*unknowns.free, "the time scale", *["the gain"] * channels, *["the offset"] * channels]
    most = int(np.abs(changes).argmax())
    return Forecasts(early, parts[1]).error, Forecasts(late, parts[1]).error, f"{names[most]}, by {changes[most]:+.1%}"


def embedded(trial: Trial, states: Floats) -> Floats:
    """States in coordinates in which the attractor is about as wide each way, and an angle is a circle."""
    model, wraps = trial.model, true_periods(trial.flow)
    plain, angles = wraps == 0, 2 * np.pi * states[..., wraps > 0] / wraps[wraps > 0]
    with np.errstate(all="ignore"):
        values = np.where(model.positive, np.log(states), states)[..., plain]
    spread = model.spread[np.ix_(plain, plain)]
    scale = np.sqrt(np.diagonal(spread))
    variances, directions = np.linalg.eigh(spread / np.outer(scale, scale))
    with np.errstate(all="ignore"):  # A run may have diverged.
        white = values / scale @ (directions / np.sqrt(np.maximum(variances, 1e-4)))
    return np.concatenate([white, np.cos(angles), np.sin(angles)], axis=-1)


def period_of_states(trial: Trial, record: Record) -> int | None:
    """The cycles after which the record's states repeat, if they do. Each coordinate's crossings have a vote."""
    run = max(record.runs, key=len)[: round(_LOOKED_AT * trial.cycle)]
    states = trial.follow(run[None]).states[0]
    places, periods = embedded(trial, states), []
    triggers = [np.sin(2 * np.pi * states[:, -1])] if isinstance(trial.flow.system, Driven) else list(states.T)
    for trigger in triggers:
        height = trigger - trigger.mean()
        clear = np.flatnonzero(np.abs(height) > 0.2 * height.std())  # so that noise makes no crossing of its own
        arrived = clear[1:][(height[clear[:-1]] < 0) & (height[clear[1:]] > 0)]
        below = np.flatnonzero(height < 0)
        before = below[np.searchsorted(below, arrived) - 1]
        shares = (height[before] / (height[before] - height[before + 1]))[:, None]
        points = places[before] + shares * (places[before + 1] - places[before])
        periods.append(period_in(points, 0.003) if len(points) >= 16 else None)
    found = [period for period in periods if period]
    return int(np.median(found)) if 2 * len(found) > len(periods) else None
