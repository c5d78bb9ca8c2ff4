"""A candidate model: one set of values for the equations and the channels, and its errors on a recording."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from offline.fitting.filtering import FilterOutput, filtered, forecast_with_inputs
from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.equations import fewest_steps, with_spread
from rtencoder.frontend.observation.kalman import Model, run_free, samples_of
from rtencoder.frontend.observation.matching import GUESSES, Matcher
from rtencoder.systems.flow import Flow

# A drive's phase has no spread on the attractor. These standard deviations, in periods, stand in for one.
PHASE_DEVIATION = 0.05
_WIDE_PHASE_DEVIATION = 0.3
# Beyond this many standard deviations, an innovation counts only by its logarithm. With a higher threshold a click
# pulls the fit; with a lower one ordinary innovations lose weight too.
_OUTLIER_THRESHOLD = 4.0
_START_COMPARISON_CYCLES = 4
_MAX_FORECAST_ERROR = 2.0  # in standard deviations of the signal, so that one diverged forecast cannot dominate
_FORECASTS_PER_CYCLE = 6
_FILTER_OVERHEAD = 8  # the cost of the filter's matrix algebra for one sample, in steps of Lorenz's flow
_STEP_TEST_STATES = 400


@dataclass(frozen=True, eq=False)
class CandidateModel:
    """The equations with one set of parameter values, and the Kalman filter's model of how they are measured.

    Throughout, `segments` is an array [segment, sample, column]. Its columns are the channels, followed by the input if
    one was recorded.
    """

    flow: Flow
    model: Model
    cycle: float  # the approximate number of samples in one cycle
    # Runs of states and of their samples, each [run, sample, column], in which a segment's initial state is looked up.
    reference_runs: tuple[Floats, Floats]
    clock_error: float | None = None  # the relative error of the time scale, if the drive's spectral line has fixed it

    @cached_property
    def matcher(self) -> Matcher:
        """Looks up a state from a cycle and a half of samples, which is enough for one signal to determine it."""
        return Matcher(*self.reference_runs, round(1.5 * self.cycle))

    @property
    def settling_samples(self) -> int:
        """The number of samples at the start of a segment in which the filter converges to the state."""
        return round(self.cycle)

    @property
    def cost(self) -> float:
        """The cost of filtering one sample, in Runge-Kutta steps of Lorenz's flow."""
        return float(_FILTER_OVERHEAD + self.model.steps * filter_step_cost(self.flow))

    def signals(self, segments: Floats) -> Floats:
        """The measured channels of the segments, without the input column."""
        return segments[..., : len(self.model.rows)]

    def initial_states(self, segments: Floats) -> Floats:
        """A rough initial state for each segment: the match with the likeliest innovations in the first cycles."""
        matches = np.array([self.matcher.states_before(segment) for segment in self.signals(segments)])
        heads = np.repeat(segments[:, : round(_START_COMPARISON_CYCLES * self.cycle)], GUESSES, axis=0)
        innovations, variances, _ = filtered(self.model, heads, as_rows(matches))
        costs = (asinh_residuals(innovations / np.sqrt(variances)) ** 2 + np.log(variances)).sum(axis=(1, 2))
        return np.asarray(matches[np.arange(len(segments)), costs.reshape(-1, GUESSES).argmin(axis=1)])

    def run_filter(self, segments: Floats) -> FilterOutput:
        """Run the Kalman filter along each segment, and return its output after it has settled."""
        output = filtered(self.model, segments, self.initial_states(segments))
        return FilterOutput(*(part[:, self.settling_samples :] for part in output))

    def forecast_errors(self, segments: Floats) -> Floats:
        """The RMS error of each of many one-cycle forecasts, in standard deviations of the signal."""
        states = self.run_filter(segments).states
        samples = segments[:, self.settling_samples :]
        horizon = round(self.cycle)
        origins = np.arange(0, states.shape[1] - horizon, max(1, horizon // _FORECASTS_PER_CYCLE))
        starts = as_rows(states[:, origins])
        measured = samples[:, origins[:, None] + 1 + np.arange(horizon)].reshape(len(starts), horizon, -1)
        with np.errstate(all="ignore"):
            if measured.shape[2] > len(self.model.rows):
                errors = forecast_with_inputs(self.model, measured, starts).innovations
            else:
                errors = samples_of(self.model, run_free(self.model, starts, horizon)) - measured
            errors = errors / self.signals(segments).std(axis=(0, 1))
            return np.asarray(np.fmin(np.sqrt(np.mean(errors**2, axis=(1, 2))), _MAX_FORECAST_ERROR))

    def with_process_noise(self, process_noise: float) -> "CandidateModel":
        """A copy whose process noise over one cycle is this fraction of the attractor's standard deviation."""
        return replace(self, model=self.model._replace(process_noise=float(process_noise**2 / self.cycle)))

    def with_filtered_states(self, segments: Floats) -> "CandidateModel":
        """A copy that takes its reference runs, and the attractor's mean and covariance, from the filtered states."""
        states = self.run_filter(segments).states
        reference_runs = states, self.signals(segments)[:, self.settling_samples :]
        return replace(
            self, model=with_spread(self.model, as_rows(states), PHASE_DEVIATION), reference_runs=reference_runs
        )

    def with_integration_steps(self, error: float) -> "CandidateModel":
        """A copy with the fewest integration steps a sample that keep the error over one cycle within `error`.

        The error is a fraction of the attractor's standard deviation.
        """
        states = as_rows(self.reference_runs[0])
        steps = fewest_steps(self.model, states[:: 1 + len(states) // _STEP_TEST_STATES], error / self.cycle)
        return replace(self, model=self.model._replace(steps=steps))


def as_rows(states: Floats) -> Floats:
    """Flatten states (..., coordinate) to an array (n, coordinate)."""
    return states.reshape(-1, states.shape[-1])


def filter_step_cost(flow: Flow) -> int:
    """The cost of one Runge-Kutta step with its Jacobian, in steps of Lorenz's flow.

    Every filter evaluates the drive for itself, unlike trajectories that are integrated side by side.
    """
    return (1 + len(flow.field.variables)) * flow.field.cost(range(len(flow.field.variables)))


def with_wide_phase_deviation(model: Model) -> Model:
    """A driven model with more process noise in the phase, so that it tracks a drive a few hundred ppm off.

    The clock of a later recording may differ by that much.
    """
    spread = model.spread.copy()
    spread[-1, -1] = _WIDE_PHASE_DEVIATION**2
    return model._replace(spread=spread)


def asinh_residuals(errors: Floats) -> Floats:
    """Compress outliers among residuals in standard deviations: linear near 0, and logarithmic far from it."""
    return np.asarray(_OUTLIER_THRESHOLD * np.arcsinh(errors / _OUTLIER_THRESHOLD))


def asinh_residuals_derivative(errors: Floats) -> Floats:
    """The derivative of `asinh_residuals`."""
    return np.asarray(1 / np.hypot(1, errors / _OUTLIER_THRESHOLD))


def robust_innovation_scale(result: FilterOutput) -> float:
    """The typical size of an innovation, in the signal's unit, with outliers compressed. Smaller is better.

    It ranks models as their likelihood does when a common factor of the process and measurement noises is left free.
    """
    normalised = result.innovations / np.sqrt(result.variances)
    scale = np.sqrt(np.median(np.mean(normalised**2, axis=(1, 2))))  # of a typical segment
    return float(
        scale * np.sqrt(np.mean(asinh_residuals(normalised / scale) ** 2) * np.exp(np.log(result.variances).mean()))
    )
