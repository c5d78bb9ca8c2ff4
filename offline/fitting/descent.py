"""Least squares on the Kalman filter's innovations, its errors one sample ahead. With θ the unknowns, it minimises

    Σ innovation(θ)² / its variance + Σ (θ − θ₀)² / tolerance²

That is the prediction-error method of L. Ljung, System Identification: Theory for the User (1999). Unlike a fit of one
long trajectory, it stays smooth under chaos. The second sum, the pull towards the given values θ₀, keeps in place those
that the record cannot fix.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.optimize import least_squares

from offline.fitting.bench import COUPLING, LOW_PASS
from offline.fitting.filtering import filtered
from offline.fitting.trial import Trial, tamed
from rtencoder.common.arrays import Floats
from rtencoder.common.cores import on_all_cores
from rtencoder.frontend.observation.kalman import run_free, samples_of
from rtencoder.systems.flow import Flow
from rtencoder.systems.stepper import values_of

# Chosen: standard deviations before the record is seen.
TOLERANCE = 0.1  # of a parameter's logarithm: that of cheap parts
_LOOSE = 3.0  # of the time scale, the gains and the offsets, of which nothing is known

# Tuned on the records of docs/fitting.md.
TRIES = 10  # steps downhill, at most
_SLIPPED = 4.0  # times a typical segment's mean square, beyond which one is left out: it has a click, or a join
_BLIND = 4.0  # times the information in the tolerance, below which the record cannot fix a combination of values
_PINNED = 10.0  # times the usual pull, along such a one, since the filter's gain would drag it

# Numerical.
_STEP = 1e-4  # of the differences that give slopes
_SLIGHT = 1e-7  # the same where there is no noise, and a step across a kink would be all that shows


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The `free` parameters of the `given` flow, then the time of a sample, the gains and the offsets.

    As a vector, they count from the given values and from the `base` trial's. All are logarithms, but for the offsets
    and for parameters that were given as 0.
    """

    given: Flow
    free: Sequence[str]
    base: Trial
    tries: int = field(default=TRIES, kw_only=True)
    first_step: ClassVar[float] = 0.0  # the radius within which the descent begins; 0 leaves that to SciPy

    @cached_property
    def _signals(self) -> tuple[Floats, Floats]:
        samples = self.base.known[1]
        samples = samples[np.isfinite(samples).all(axis=(1, 2))]
        return samples.mean(axis=(0, 1)), samples.std(axis=(0, 1))

    @cached_property
    def start(self) -> Floats:
        """The vector of the base."""
        return self.place_of(self.base)

    def place_of(self, trial: Trial) -> Floats:
        """The vector of a trial with the same signals."""
        (mean, deviation), base, model = self._signals, self.base.model, trial.model
        pairs = [(trial.flow.parameters[name], self.given.parameters[name]) for name in self.free]
        moves = [np.log(value / given) if given else value for value, given in pairs]
        gains = model.gains / base.gains
        shifts = (model.offsets - mean - (base.offsets - mean) * gains) / deviation
        return np.concatenate([moves, np.log([model.lapse / base.lapse, *gains]), shifts])

    @cached_property
    def pull(self) -> Floats:
        """Times a vector, it gives the standard deviations by which that strays from what was expected."""
        errors = [_LOOSE if name in (LOW_PASS, COUPLING) else TOLERANCE for name in self.free]
        errors += [self.base.clock or _LOOSE] + [_LOOSE] * 2 * len(self.base.model.rows)
        return np.diag(1 / np.array(errors))

    def trial(self, vector: Floats) -> Trial:
        """The base with these values."""
        count, model, (mean, deviation) = len(self.free), self.base.model, self._signals
        factors = np.exp(np.clip(vector, -20, 20))
        given = self.given.parameters
        moved = {name: float(given[name] * factors[k] or vector[k]) for k, name in enumerate(self.free)}
        flow, gains = self.given.with_parameters(self.given.parameters | moved), factors[count + 1 :][: len(mean)]
        model = model._replace(
            values=values_of(flow),
            lapse=float(model.lapse * factors[count]),
            gains=model.gains * gains,  # about the signal's mean, so that the offset need not follow
            offsets=mean + (model.offsets - mean) * gains + deviation * vector[-len(mean) :],
        )
        return replace(self.base, flow=flow, model=model)

    def slopes(self, vector: Floats, segments: Floats, starts: Floats, weights: Floats) -> Floats:
        """Of the `errors`, against each unknown."""
        shifted = [vector, *(vector + _STEP * np.eye(len(vector)))]
        here, *beside = on_all_cores(lambda other: self.errors(other, segments, starts, weights), shifted)
        return np.asarray((np.array(beside) - here).T / _STEP)

    def errors(self, vector: Floats, segments: Floats, starts: Floats, weights: Floats) -> Floats:
        """The weighted innovations."""
        return tamed(weights * filtered(self.trial(vector).model, segments, starts).innovations).ravel()


def roughly_fitted(unknowns: Unknowns, segments: Floats, weight: float) -> Trial:
    """A few steps downhill. A cycle counts for `weight` samples at most, as the filter's gain is far from the best."""
    trial = unknowns.base
    starts, weights = trial.starts(segments), np.zeros(segments.shape)
    innovations = filtered(trial.model, segments, starts).innovations[:, trial.settling :]
    sizes = np.sqrt(np.mean(innovations**2, axis=1, keepdims=True))
    usual = np.median(sizes, axis=0)
    # A segment in which the filter has slipped counts for less.
    weights[:, trial.settling :] = usual / np.maximum(sizes, usual) / np.minimum(usual, segments.std(axis=(0, 1)) / 4)
    share = min(1.0, weight / trial.cycle)
    return _descended(unknowns, segments, starts, weights, share, unknowns.pull, False)


def finely_fitted(unknowns: Unknowns, segments: Floats, pull: Floats, stay: bool = False) -> Trial:
    """The least squares, with each innovation weighted by the variance that the filter expects of it.

    The `pull` is towards the given values; or, if they are to `stay`, towards the base's.
    """
    starts, weights, share = weighed(unknowns.base, segments)
    return _descended(unknowns, segments, starts, weights, share, pull, stay)


def information(unknowns: Unknowns, segments: Floats) -> Floats:
    """Fisher's matrix for a record like this one.

    It is taken on free runs with no noise. On the record itself, a value that only changes the filter's gain
    would seem to be measured.
    """
    trial = unknowns.base
    _, weights, share = weighed(trial, segments)
    scale = np.mean(weights[weights > 0] ** 2) * np.mean(weights.any(axis=(1, 2)))
    pieces = max(1, round(segments.shape[1] / trial.cycle / 4))  # short runs stay near the record's own states
    states = trial.follow(segments).states
    starts = np.ascontiguousarray(states[:, :: -(-states.shape[1] // pieces)].reshape(-1, states.shape[2]))
    clean = samples_of(trial.model, run_free(trial.model, starts, segments.shape[1] // pieces))
    sound = np.abs(clean - segments.mean(axis=(0, 1))).max(axis=(1, 2)) < 3 * np.ptp(segments)
    if not sound.any():
        return np.zeros(unknowns.pull.shape)
    weights = 1 / np.sqrt(filtered(trial.model, clean[sound], starts[sound]).variances)
    weights[:, : trial.settling] = 0
    slopes = _slopes_beyond_starts(unknowns, clean[sound], starts[sound], weights)
    counted = segments[:, trial.settling :].size / max(1, int(np.count_nonzero(weights)))
    return np.asarray(slopes.T @ slopes * share * counted * scale / np.mean(weights[weights > 0] ** 2))


def _slopes_beyond_starts(unknowns: Unknowns, runs: Floats, starts: Floats, weights: Floats) -> Floats:
    """Without what other starts could do as well. Differences are central, as these slopes must cancel exactly."""

    def slope(move: Floats, shift: Floats) -> Floats:
        up, down = (unknowns.errors(unknowns.start + s * move, runs, starts + s * shift, weights) for s in (1, -1))
        return np.asarray((up - down).reshape(len(runs), -1) / (2 * _SLIGHT))

    model, size = unknowns.base.model, len(unknowns.start)
    units = _SLIGHT * np.sqrt(np.diagonal(model.spread)) * np.where(model.positive, starts, 1)
    own = np.dstack([slope(move, 0 * units) for move in _SLIGHT * np.eye(size)])
    idle = np.dstack([slope(np.zeros(size), units * axis) for axis in np.eye(starts.shape[1])])
    return np.asarray(own - idle @ (np.linalg.pinv(idle, 1e-8) @ own)).reshape(-1, size)


def pinning(unknowns: Unknowns, fisher: Floats) -> Floats:
    """A `pull` that is far stronger along each combination of values that the record cannot fix."""
    pull = unknowns.pull
    strengths, directions = np.linalg.eigh(fisher / np.outer(np.diagonal(pull), np.diagonal(pull)))
    blind = directions[:, strengths < _BLIND]
    return np.asarray((np.eye(len(pull)) + _PINNED * blind @ blind.T) @ pull)


def weighed(trial: Trial, segments: Floats) -> tuple[Floats, Floats, float]:
    """The segments' starts; weights that make the innovations standard; and the share of those that is independent."""
    starts = trial.starts(segments)
    result = filtered(trial.model, segments, starts)
    weights = 1 / np.sqrt(result.variances)
    errors = (weights * result.innovations)[:, trial.settling :]
    squares = np.mean(errors**2, axis=(1, 2))
    kept = squares <= _SLIPPED * np.median(squares)
    scale = np.sqrt(np.mean(errors[kept] ** 2, axis=(0, 1)))
    weights[:, : trial.settling], weights[~kept] = 0, 0
    block = max(1, round(trial.cycle / 4))
    sums = np.add.reduceat(tamed(errors[kept] / scale), np.arange(0, errors.shape[1], block), axis=1)
    return starts, weights / scale, float(min(1, block / np.mean(sums**2)))


def _descended(
    unknowns: Unknowns, segments: Floats, starts: Floats, weights: Floats, share: float, pull: Floats, stay: bool
) -> Trial:
    root, origin, count = np.sqrt(share), unknowns.start, int(np.count_nonzero(weights))

    def errors(move: Floats) -> Floats:
        return np.append(
            root * unknowns.errors(origin + move, segments, starts, weights), pull @ (move if stay else origin + move)
        )

    def slopes(move: Floats) -> Floats:
        return np.vstack([root * unknowns.slopes(origin + move, segments, starts, weights), pull])

    enough = min(1e-2, 1 / (share * count))  # a step that gains less than a unit of χ² is the last
    scale = unknowns.first_step / 100 or "jac"  # MINPACK begins with 100 times the scale
    found = least_squares(errors, 0 * origin, slopes, method="lm", x_scale=scale, ftol=enough, max_nfev=unknowns.tries)
    return unknowns.trial(origin + found.x)
