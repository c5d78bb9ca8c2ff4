"""Least squares on the Kalman filter's innovations, its errors one sample ahead. With θ the unknowns, it minimises

    Σ innovation(θ)² / its variance + Σ (θ − θ₀)² / tolerance²

That is the prediction-error method of L. Ljung, System Identification: Theory for the User (1999). Unlike a fit of one
long trajectory, it stays smooth under chaos. The second sum is a Gaussian prior round the given values θ₀. It keeps in
place the values that the recording cannot identify.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.optimize import least_squares

from offline.fitting.bench import COUPLING, LOW_PASS
from offline.fitting.filtering import filtered
from offline.fitting.trial import CandidateModel, asinh_residuals
from rtencoder.common.arrays import Floats
from rtencoder.common.cores import on_all_cores
from rtencoder.frontend.observation.kalman import run_free, samples_of
from rtencoder.systems.flow import Flow
from rtencoder.systems.stepper import values_of

# The standard deviations of the prior.
PARAMETER_TOLERANCE = 0.1  # of a parameter's logarithm: the tolerance of cheap components
_VAGUE_TOLERANCE = 3.0  # of the time scale, the gains and the offsets, of which nothing is known

MAX_EVALUATIONS = 10  # of the residuals, in one run of Levenberg-Marquardt
# A segment is left out if its mean square innovation exceeds this multiple of the median. With a higher ratio, a click
# or an unmarked join biases the fit; with a lower one, segments that are merely hard to follow are lost.
_OUTLYING_SEGMENT_RATIO = 4.0
# A combination of values is unidentifiable if the recording holds less than this multiple of the prior's information on
# it. With a higher ratio, measurable values are held at their start; with a lower one, the others wander.
_MIN_INFORMATION_RATIO = 4.0
# The extra prior weight along such a combination, which its effect on the filter's gain would otherwise drag away.
_UNIDENTIFIABLE_PRIOR_FACTOR = 10.0

_DIFFERENCE_STEP = 1e-4
_NOISELESS_DIFFERENCE_STEP = 1e-7  # Without noise, a larger step across a kink would dominate the derivative.


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The map between a candidate model and the vector θ of the least squares.

    θ holds the `free` parameters, the time of a sample, each channel's gain, and each channel's offset. A parameter is
    the logarithm of its ratio to its value in the `given` flow, or the plain value if it was given as 0. The time and
    the gains are logarithms of ratios to those of the `base` candidate, and the offsets are shifts from the base's, in
    standard deviations of the signal.
    """

    given: Flow
    free: Sequence[str]
    base: CandidateModel
    max_evaluations: int = field(default=MAX_EVALUATIONS, kw_only=True)
    initial_trust_radius: ClassVar[float] = 0.0  # of Levenberg-Marquardt; 0 leaves the choice to SciPy

    @cached_property
    def _signal_moments(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each channel."""
        samples = self.base.reference_runs[1]
        samples = samples[np.isfinite(samples).all(axis=(1, 2))]
        return samples.mean(axis=(0, 1)), samples.std(axis=(0, 1))

    @cached_property
    def base_vector(self) -> Floats:
        """The vector θ of the base candidate."""
        return self.vector_of(self.base)

    def vector_of(self, candidate: CandidateModel) -> Floats:
        """The vector θ of a candidate whose channels show the same signals as the base's."""
        mean, deviation = self._signal_moments
        base, model = self.base.model, candidate.model
        pairs = [(candidate.flow.parameters[name], self.given.parameters[name]) for name in self.free]
        parameters = [np.log(value / given) if given else value for value, given in pairs]
        gains = model.gains / base.gains
        shifts = (model.offsets - mean - (base.offsets - mean) * gains) / deviation
        return np.concatenate([parameters, np.log([model.lapse / base.lapse, *gains]), shifts])

    @cached_property
    def prior_weight(self) -> Floats:
        """The square root of the prior's inverse covariance. Times θ, it gives the prior's residuals."""
        deviations = [_VAGUE_TOLERANCE if name in (LOW_PASS, COUPLING) else PARAMETER_TOLERANCE for name in self.free]
        deviations += [self.base.clock_error or _VAGUE_TOLERANCE] + [_VAGUE_TOLERANCE] * 2 * len(self.base.model.rows)
        return np.diag(1 / np.array(deviations))

    def candidate_at(self, vector: Floats) -> CandidateModel:
        """The candidate model that has the values θ = `vector`."""
        count = len(self.free)
        model = self.base.model
        mean, deviation = self._signal_moments
        factors = np.exp(np.clip(vector, -20, 20))
        given = self.given.parameters
        moved = {name: float(given[name] * factors[k] or vector[k]) for k, name in enumerate(self.free)}
        flow = self.given.with_parameters(self.given.parameters | moved)
        gains = factors[count + 1 :][: len(mean)]
        model = model._replace(
            values=values_of(flow),
            lapse=float(model.lapse * factors[count]),
            gains=model.gains * gains,  # about the signal's mean, so that the offset need not follow
            offsets=mean + (model.offsets - mean) * gains + deviation * vector[-len(mean) :],
        )
        return replace(self.base, flow=flow, model=model)

    def jacobian(self, vector: Floats, segments: Floats, starts: Floats, weights: Floats) -> Floats:
        """The derivatives of `residuals` [residual, unknown], by forward differences."""
        shifted = [vector, *(vector + _DIFFERENCE_STEP * np.eye(len(vector)))]
        at_vector, *at_shifted = on_all_cores(lambda other: self.residuals(other, segments, starts, weights), shifted)
        return np.asarray((np.array(at_shifted) - at_vector).T / _DIFFERENCE_STEP)

    def residuals(self, vector: Floats, segments: Floats, starts: Floats, weights: Floats) -> Floats:
        """The weighted innovations as one vector, with outliers compressed."""
        innovations = filtered(self.candidate_at(vector).model, segments, starts).innovations
        return asinh_residuals(weights * innovations).ravel()


def coarse_fit(unknowns: Unknowns, segments: Floats, effective_samples: float) -> CandidateModel:
    """A few Levenberg-Marquardt steps, with the innovations weighted by their observed size.

    The filter's gain is far from optimal here, so the innovations are correlated. A cycle therefore counts as at most
    `effective_samples` independent samples.
    """
    candidate = unknowns.base
    starts = candidate.initial_states(segments)
    weights = np.zeros(segments.shape)
    innovations = filtered(candidate.model, segments, starts).innovations[:, candidate.settling_samples :]
    sizes = np.sqrt(np.mean(innovations**2, axis=1, keepdims=True))
    typical_size = np.median(sizes, axis=0)
    # A segment in which the filter has lost lock counts for less.
    weights[:, candidate.settling_samples :] = (
        typical_size / np.maximum(sizes, typical_size) / np.minimum(typical_size, segments.std(axis=(0, 1)) / 4)
    )
    independent_fraction = min(1.0, effective_samples / candidate.cycle)
    return _levenberg_marquardt(unknowns, segments, starts, weights, independent_fraction, unknowns.prior_weight, False)


def weighted_fit(
    unknowns: Unknowns, segments: Floats, prior_weight: Floats, prior_at_base: bool = False
) -> CandidateModel:
    """The least-squares fit, with each innovation weighted by the variance that the filter predicts for it.

    The prior is centred on the given values, or on the base candidate's if `prior_at_base` is set.
    """
    starts, weights, independent_fraction = innovation_weights(unknowns.base, segments)
    return _levenberg_marquardt(unknowns, segments, starts, weights, independent_fraction, prior_weight, prior_at_base)


def fisher_information(unknowns: Unknowns, segments: Floats) -> Floats:
    """The Fisher information matrix of θ for a recording like this one.

    It is computed on free runs with no noise. On the recording itself, a value that only changes the filter's gain
    would seem to be identifiable.
    """
    candidate = unknowns.base
    _, weights, independent_fraction = innovation_weights(candidate, segments)
    mean_square_weight = np.mean(weights[weights > 0] ** 2) * np.mean(weights.any(axis=(1, 2)))
    pieces = max(1, round(segments.shape[1] / candidate.cycle / 4))  # short runs stay near the record's own states
    states = candidate.run_filter(segments).states
    starts = np.ascontiguousarray(states[:, :: -(-states.shape[1] // pieces)].reshape(-1, states.shape[2]))
    noiseless = samples_of(candidate.model, run_free(candidate.model, starts, segments.shape[1] // pieces))
    bounded = np.abs(noiseless - segments.mean(axis=(0, 1))).max(axis=(1, 2)) < 3 * np.ptp(segments)
    if not bounded.any():
        return np.zeros(unknowns.prior_weight.shape)
    weights = 1 / np.sqrt(filtered(candidate.model, noiseless[bounded], starts[bounded]).variances)
    weights[:, : candidate.settling_samples] = 0
    jacobian = _projected_jacobian(unknowns, noiseless[bounded], starts[bounded], weights)
    count_ratio = segments[:, candidate.settling_samples :].size / max(1, int(np.count_nonzero(weights)))
    information = jacobian.T @ jacobian * independent_fraction * count_ratio
    return np.asarray(information * mean_square_weight / np.mean(weights[weights > 0] ** 2))


def _projected_jacobian(unknowns: Unknowns, runs: Floats, starts: Floats, weights: Floats) -> Floats:
    """The Jacobian of the residuals, after projecting out what a change of the initial states could do as well.

    The differences are central, because the two kinds of derivative must cancel exactly.
    """

    def derivative(step: Floats, shift: Floats) -> Floats:
        up, down = (
            unknowns.residuals(unknowns.base_vector + s * step, runs, starts + s * shift, weights) for s in (1, -1)
        )
        return np.asarray((up - down).reshape(len(runs), -1) / (2 * _NOISELESS_DIFFERENCE_STEP))

    model, size = unknowns.base.model, len(unknowns.base_vector)
    state_steps = _NOISELESS_DIFFERENCE_STEP * np.sqrt(np.diagonal(model.spread)) * np.where(model.positive, starts, 1)
    by_unknowns = np.dstack([derivative(step, 0 * state_steps) for step in _NOISELESS_DIFFERENCE_STEP * np.eye(size)])
    by_initial_state = np.dstack([derivative(np.zeros(size), state_steps * axis) for axis in np.eye(starts.shape[1])])
    absorbed = by_initial_state @ (np.linalg.pinv(by_initial_state, 1e-8) @ by_unknowns)
    return np.asarray(by_unknowns - absorbed).reshape(-1, size)


def constraining_prior(unknowns: Unknowns, fisher: Floats) -> Floats:
    """A prior weight that is far stronger along each combination of values that the recording cannot identify."""
    prior_weight = unknowns.prior_weight
    eigenvalues, directions = np.linalg.eigh(fisher / np.outer(np.diagonal(prior_weight), np.diagonal(prior_weight)))
    unidentifiable = directions[:, eigenvalues < _MIN_INFORMATION_RATIO]
    return np.asarray(
        (np.eye(len(prior_weight)) + _UNIDENTIFIABLE_PRIOR_FACTOR * unidentifiable @ unidentifiable.T) @ prior_weight
    )


def innovation_weights(candidate: CandidateModel, segments: Floats) -> tuple[Floats, Floats, float]:
    """Return the segments' initial states, the weights of the innovations, and the fraction that is independent.

    The weights [segment, sample, channel] give the innovations unit variance. They are 0 while the filter settles, and
    in outlying segments. The independent fraction is estimated from the variance of sums over a quarter of a cycle.
    """
    starts = candidate.initial_states(segments)
    result = filtered(candidate.model, segments, starts)
    weights = 1 / np.sqrt(result.variances)
    normalised = (weights * result.innovations)[:, candidate.settling_samples :]
    squares = np.mean(normalised**2, axis=(1, 2))
    kept = squares <= _OUTLYING_SEGMENT_RATIO * np.median(squares)
    scale = np.sqrt(np.mean(normalised[kept] ** 2, axis=(0, 1)))
    weights[:, : candidate.settling_samples] = 0
    weights[~kept] = 0
    block = max(1, round(candidate.cycle / 4))
    sums = np.add.reduceat(asinh_residuals(normalised[kept] / scale), np.arange(0, normalised.shape[1], block), axis=1)
    return starts, weights / scale, float(min(1, block / np.mean(sums**2)))


def _levenberg_marquardt(
    unknowns: Unknowns,
    segments: Floats,
    starts: Floats,
    weights: Floats,
    independent_fraction: float,
    prior_weight: Floats,
    prior_at_base: bool,
) -> CandidateModel:
    """Minimise the weighted innovations and the prior's residuals, from the base candidate."""
    data_weight = np.sqrt(independent_fraction)
    origin = unknowns.base_vector
    count = int(np.count_nonzero(weights))

    def residuals(step: Floats) -> Floats:
        return np.append(
            data_weight * unknowns.residuals(origin + step, segments, starts, weights),
            prior_weight @ (step if prior_at_base else origin + step),
        )

    def jacobian(step: Floats) -> Floats:
        return np.vstack([data_weight * unknowns.jacobian(origin + step, segments, starts, weights), prior_weight])

    # Stop when a step gains less than one unit of χ².
    cost_tolerance = min(1e-2, 1 / (independent_fraction * count))
    scale = unknowns.initial_trust_radius / 100 or "jac"  # MINPACK begins with 100 times the scale
    solution = least_squares(
        residuals,
        0 * origin,
        jacobian,
        method="lm",
        x_scale=scale,
        ftol=cost_tolerance,
        max_nfev=unknowns.max_evaluations,
    )
    return unknowns.candidate_at(origin + solution.x)
