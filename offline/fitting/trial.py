"""One set of values for the equations and the channels, with the record's states as they give them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from offline.fitting.filtering import Filtered, filtered, forced
from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.equations import fewest_steps, with_spread
from rtencoder.frontend.observation.kalman import Model, run_free, samples_of
from rtencoder.frontend.observation.matching import GUESSES, Matcher
from rtencoder.systems.flow import Flow

# Tuned on the records of docs/fitting.md.
PHASE, _LOOSE_PHASE = 0.05, 0.3  # periods: what stands for the spread of a drive's phase
_OUTLYING = 4.0  # standard deviations, beyond which an innovation counts only by its logarithm
_TRIED = 4  # cycles over which guesses at a start are compared
_USELESS = 2.0  # standard deviations, beyond which one forecast's error counts no further

# Budgets.
_ORIGINS = 6  # forecasts that start in each cycle
_OVERHEAD = 8  # what the filter's own sums cost for a sample, in simple steps
_LOOKED_AT = 400  # states at which the step is tried


@dataclass(frozen=True, eq=False)
class Trial:
    """`known` has runs of states and of their samples, among which a segment's start is sought."""

    flow: Flow
    model: Model
    cycle: float  # samples in one turn, roughly
    known: tuple[Floats, Floats]
    clock: float | None = None  # the relative error of the time scale, if a drive's line has given that

    @cached_property
    def matcher(self) -> Matcher:
        """Over a cycle and a half, which spans what one signal needs to show a state."""
        return Matcher(*self.known, round(1.5 * self.cycle))

    @property
    def settling(self) -> int:
        """The samples at a segment's start in which the filter finds the state."""
        return round(self.cycle)

    @property
    def cost(self) -> float:
        """Of filtering one sample, in simple steps."""
        return float(_OVERHEAD + self.model.steps * filter_step_cost(self.flow))

    def signals(self, segments: Floats) -> Floats:
        """The channels, without the input."""
        return segments[..., : len(self.model.rows)]

    def starts(self, segments: Floats) -> Floats:
        """A rough state for each: the guess from which the filter does best at first."""
        guesses = np.array([self.matcher.states_before(segment) for segment in self.signals(segments)])
        heads = np.repeat(segments[:, : round(_TRIED * self.cycle)], GUESSES, axis=0)
        misses, variances, _ = filtered(self.model, heads, rows_of(guesses))
        costs = (tamed(misses / np.sqrt(variances)) ** 2 + np.log(variances)).sum(axis=(1, 2))
        return np.asarray(guesses[np.arange(len(segments)), costs.reshape(-1, GUESSES).argmin(axis=1)])

    def follow(self, segments: Floats) -> Filtered:
        """The filter's results once it has settled."""
        return Filtered(*(part[:, self.settling :] for part in filtered(self.model, segments, self.starts(segments))))

    def forecast_errors(self, segments: Floats) -> Floats:
        """Over one cycle from many places, each as a root mean square, in the signal's standard deviations."""
        states, samples, ahead = self.follow(segments).states, segments[:, self.settling :], round(self.cycle)
        origins = np.arange(0, states.shape[1] - ahead, max(1, ahead // _ORIGINS))
        starts = rows_of(states[:, origins])
        wanted = samples[:, origins[:, None] + 1 + np.arange(ahead)].reshape(len(starts), ahead, -1)
        with np.errstate(all="ignore"):
            if wanted.shape[2] > len(self.model.rows):
                errors = forced(self.model, wanted, starts).innovations
            else:
                errors = samples_of(self.model, run_free(self.model, starts, ahead)) - wanted
            errors = errors / self.signals(segments).std(axis=(0, 1))
            return np.asarray(np.fmin(np.sqrt(np.mean(errors**2, axis=(1, 2))), _USELESS))

    def with_process_noise(self, process_noise: float) -> "Trial":
        """With process noise of this share of the attractor's spread in a cycle."""
        return replace(self, model=self.model._replace(process_noise=float(process_noise**2 / self.cycle)))

    def settled_on(self, segments: Floats) -> "Trial":
        """With the record's own states as the known ones, and as the measure of the attractor."""
        states = self.follow(segments).states
        known = states, self.signals(segments)[:, self.settling :]
        return replace(self, model=with_spread(self.model, rows_of(states), PHASE), known=known)

    def with_steps(self, error: float) -> "Trial":
        """With the fewest steps a sample that add up to this error in a cycle, as a share of the spread."""
        states = rows_of(self.known[0])
        steps = fewest_steps(self.model, states[:: 1 + len(states) // _LOOKED_AT], error / self.cycle)
        return replace(self, model=self.model._replace(steps=steps))


def rows_of(states: Floats) -> Floats:
    """States (..., coordinate) as one array of rows."""
    return states.reshape(-1, states.shape[-1])


def filter_step_cost(flow: Flow) -> int:
    """Of a Runge-Kutta step with its slopes, in simple steps. Unlike lanes, filters do not share a drive's cost."""
    return (1 + len(flow.field.variables)) * flow.field.cost(range(len(flow.field.variables)))


def with_loose_phase(model: Model) -> Model:
    """A driven model that follows a drive some hundred parts in a million off, as another day's clock may be."""
    spread = model.spread.copy()
    spread[-1, -1] = _LOOSE_PHASE**2
    return model._replace(spread=spread)


def tamed(errors: Floats) -> Floats:
    """Errors in standard deviations, with the outliers drawn in."""
    return np.asarray(_OUTLYING * np.arcsinh(errors / _OUTLYING))


def slope_of_tamed(errors: Floats) -> Floats:
    """Its derivative."""
    return np.asarray(1 / np.hypot(1, errors / _OUTLYING))


def surprise(result: Filtered) -> float:
    """The typical size of an innovation, as the likelihood judges it when the noises' common scale is free."""
    errors = result.innovations / np.sqrt(result.variances)
    scale = np.sqrt(np.median(np.mean(errors**2, axis=(1, 2))))  # of a typical segment
    return float(scale * np.sqrt(np.mean(tamed(errors / scale) ** 2) * np.exp(np.log(result.variances).mean())))
