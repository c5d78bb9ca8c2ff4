"""Validation of a fit on held-out cycles. The build's self-check tests only the equations, not the recording.

A filter can follow almost any smooth signal from one sample to the next. So the test is the forecast of a whole cycle
from the filter's state. It is compared with the same forecast in a simulation whose equations are exact and whose noise
is the same.
"""

from functools import cached_property

import numpy as np

from offline.fitting.descent import constraining_prior, weighted_fit
from offline.fitting.record import Record
from offline.fitting.search import FitResult
from offline.fitting.trial import CandidateModel
from offline.recordings.diagnosis import period_in
from rtencoder.common.arrays import Floats
from rtencoder.equations.definition import Driven
from rtencoder.frontend.observation.kalman import run_free, samples_of, states_of
from rtencoder.systems.stepper import true_periods

# The quantile of the forecast errors that counts as typical. A higher one measures the forecasts that pass a saddle,
# which are bad whatever the fit; a lower one overlooks equations that fail on a part of the attractor.
_ERROR_QUANTILE = 0.75
# Up to this multiple of the simulated error is put down to noise. With less, chance makes exact equations look wrong;
# with more, noise hides a real error of the equations.
_NOISE_ALLOWANCE = 1.5
_MAX_CYCLES = 300


class ForecastErrors:
    """A candidate's prediction errors on `segments`, as fractions of the signal's standard deviation."""

    def __init__(self, candidate: CandidateModel, segments: Floats) -> None:
        self._candidate = candidate
        self._scale = candidate.signals(segments).std(axis=(0, 1))
        self._segments = segments[:: 1 + int(segments[..., 0].size / candidate.cycle / _MAX_CYCLES)]

    @cached_property
    def innovations(self) -> float:
        """The RMS error one sample ahead, in the median segment."""
        errors = self._candidate.run_filter(self._segments).innovations / self._scale
        return float(np.sqrt(np.median(np.mean(errors**2, axis=(1, 2)))))

    @cached_property
    def error(self) -> float:
        """The RMS error of a typical forecast of one cycle."""
        return self._error(self._segments)

    @cached_property
    def noise_floor(self) -> float:
        """The forecast error that noise would cause if the equations were exact."""
        samples = simulate_segments(self._candidate, self._segments)[1]
        return self._error(samples) if len(samples) else 0.0

    @property
    def excess_error(self) -> float:
        """The part of the forecast error that the noise does not explain."""
        return float(np.sqrt(max(0, self.error**2 - (_NOISE_ALLOWANCE * self.noise_floor) ** 2)))

    def _error(self, segments: Floats) -> float:
        return float(np.quantile(self._candidate.forecast_errors(segments), _ERROR_QUANTILE))


def simulate_segments(candidate: CandidateModel, segments: Floats) -> tuple[Floats, Floats]:
    """Simulate segments like these from the candidate's equations. Return their states and their noisy samples."""
    model = candidate.model
    runs = run_free(model, np.ascontiguousarray(candidate.run_filter(segments).states[:, -1]), segments.shape[1])
    measured = candidate.signals(segments)
    runs = runs[(np.abs(samples_of(model, runs) - measured.mean(axis=(0, 1))) < 3 * np.ptp(measured)).all(axis=(1, 2))]
    samples = samples_of(model, runs)
    noise = np.sqrt(model.variances) * np.random.default_rng(0).normal(size=samples.shape)
    return states_of(model, runs), samples + noise


def parameter_drift(best: FitResult) -> tuple[float, float, str]:
    """Fit the start and the end of the recording separately, to detect an oscillator that drifts.

    Return the forecast error at the end with the start's values, that with the end's own values, and a phrase that
    names the value which changed most.
    """
    unknowns = best.unknowns
    size = max(1, min(len(best.held_out), len(best.fitted) // 3, 8))
    prior_weight = constraining_prior(unknowns, best.fisher)
    parts = best.fitted[:size], best.held_out[-size:]
    early, late = (weighted_fit(unknowns, part, prior_weight, prior_at_base=True) for part in parts)
    changes = np.expm1(unknowns.vector_of(late) - unknowns.vector_of(early))
    channels = best.fitted.shape[2]
    names = [*unknowns.free, "the time scale", *["the gain"] * channels, *["the offset"] * channels]
    largest = int(np.abs(changes).argmax())
    return (
        ForecastErrors(early, parts[1]).error,
        ForecastErrors(late, parts[1]).error,
        f"{names[largest]}, by {changes[largest]:+.1%}",
    )


def whitened_states(candidate: CandidateModel, states: Floats) -> Floats:
    """Transform states so that the attractor has unit covariance. An angle becomes its cosine and its sine."""
    model, periods = candidate.model, true_periods(candidate.flow)
    not_angle = periods == 0
    angles = 2 * np.pi * states[..., periods > 0] / periods[periods > 0]
    with np.errstate(all="ignore"):
        values = np.where(model.positive, np.log(states), states)[..., not_angle]
    spread = model.spread[np.ix_(not_angle, not_angle)]
    scale = np.sqrt(np.diagonal(spread))
    variances, directions = np.linalg.eigh(spread / np.outer(scale, scale))
    with np.errstate(all="ignore"):  # A run may have diverged.
        white = values / scale @ (directions / np.sqrt(np.maximum(variances, 1e-4)))
    return np.concatenate([white, np.cos(angles), np.sin(angles)], axis=-1)


def period_of_states(candidate: CandidateModel, record: Record) -> int | None:
    """The period, in cycles, after which the filtered states repeat, or None if they do not.

    The upward crossings of each coordinate's mean give a Poincaré section, and most of these sections must show a
    period. A driven flow has one section, at a fixed phase of the drive.
    """
    run = max(record.runs, key=len)[: round(_MAX_CYCLES * candidate.cycle)]
    states = candidate.run_filter(run[None]).states[0]
    whitened = whitened_states(candidate, states)
    periods = []
    triggers = [np.sin(2 * np.pi * states[:, -1])] if isinstance(candidate.flow.system, Driven) else list(states.T)
    for trigger in triggers:
        height = trigger - trigger.mean()
        # The hysteresis keeps noise from making crossings of its own.
        beyond_hysteresis = np.flatnonzero(np.abs(height) > 0.2 * height.std())
        arrived = beyond_hysteresis[1:][(height[beyond_hysteresis[:-1]] < 0) & (height[beyond_hysteresis[1:]] > 0)]
        below = np.flatnonzero(height < 0)
        before = below[np.searchsorted(below, arrived) - 1]
        fractions = (height[before] / (height[before] - height[before + 1]))[:, None]
        points = whitened[before] + fractions * (whitened[before + 1] - whitened[before])
        periods.append(period_in(points, 0.003) if len(points) >= 16 else None)
    found = [period for period in periods if period]
    return int(np.median(found)) if 2 * len(found) > len(periods) else None
