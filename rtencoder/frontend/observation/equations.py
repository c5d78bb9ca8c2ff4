"""Building the Kalman filter's `Model` from a flow and its fit."""

from collections.abc import Sequence

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.observation.following import SectionChart
from rtencoder.frontend.observation.kalman import Model, run_free, states_of
from rtencoder.frontend.rails import no_rails
from rtencoder.partition.fit import Fit
from rtencoder.systems.flow import AutonomousFlow, DrivenFlow, Flow
from rtencoder.systems.stepper import coordinate_rows, signal_rows, state_size, stepper_of, values_of, wraps_of

# A coordinate that cannot be negative gets noise in proportion to its value, if it falls below this share of its mean.
# With a smaller share, additive noise could push it through 0; with a larger one, a mere offset would pass for this.
_NEAR_ZERO_SHARE = 0.2

_ABSURD_RATIO = 1e3  # no fit finds a value this many times what its equations give, so such a file is damaged

_MAX_STEPS = 128  # integrator steps per sample


def bare_model(flow: Flow, lapse: float, steps: int, against: Sequence[str] = ()) -> Model:
    """Return a model with no channels, which can only run free.

    Its Jacobian also has columns for the parameters that are named in `against`.
    """
    size, none = state_size(flow), np.zeros(0)
    return Model(
        stepper=stepper_of(flow, against),
        values=values_of(flow),
        lapse=float(lapse),
        steps=int(steps),
        rows=np.zeros(0, np.int64),
        gains=none,
        offsets=none,
        variances=none,
        rails=no_rails(0),
        process_noise=0.0,
        centre=np.zeros(size),
        spread=np.eye(size),
        positive=np.zeros(size),
        wraps=wraps_of(flow),
    )


def positive_coordinates(model: Model, states: Floats) -> Floats:
    """Return 1 for each coordinate of `states` that nears 0 but cannot cross it, and 0 for the others.

    An intensity or a population is such a coordinate.
    """
    positive = np.zeros(len(model.wraps))
    for i in np.flatnonzero((states.min(axis=0) > 0) & (states.min(axis=0) < _NEAR_ZERO_SHARE * states.mean(axis=0))):
        near = states[::16].copy()
        near[:, i] = 1e-6 * states[:, i].min()
        positive[i] = (run_free(model._replace(lapse=model.lapse / model.steps, steps=1), near, 1)[:, 0, i] > 0).all()
    return positive


def with_spread(model: Model, states: Floats, phase: float) -> Model:
    """Return the model with the mean and covariance of `states`.

    The time of a drive gets the standard deviation `phase`, in periods.
    """
    with np.errstate(all="ignore"):
        spread = np.cov(np.where(model.positive, np.log(states), states), rowvar=False)
    if model.wraps[-1]:
        spread[-1, :] = spread[:, -1] = 0
        spread[-1, -1] = phase**2
    return model._replace(centre=states.mean(axis=0), spread=spread)


def fewest_steps(model: Model, states: Floats, error: float) -> int:
    """Return about the fewest integrator steps per sample that keep the integration error below `error`.

    The error is found by doubling the steps, averaged over `states`, and measured in the attractor's standard
    deviations.
    """
    steps, unit = 1, np.sqrt(np.diagonal(model.spread)) * np.where(model.positive, states, 1)
    while steps < _MAX_STEPS:
        coarse = states_of(model, run_free(model._replace(steps=steps), states, 1)[:, 0])
        fine = states_of(model, run_free(model._replace(steps=2 * steps), states, 1)[:, 0])
        with np.errstate(all="ignore"):
            if np.minimum(np.abs((coarse - fine) / unit), 1).sum(axis=1).mean() < error:
                break
        steps += (steps + 1) // 2
    return steps


def fitted_model(flow: Flow, fit: Fit, against: Sequence[str] = ()) -> Model:
    """Return the model of a fit. Each of its samples is the mean of `fit.stride` samples like the recording's."""
    rows, size = signal_rows(flow), state_size(flow)
    if missing := [channel.signal for channel in fit.channels if channel.signal not in rows]:
        raise RtencoderError(f"{flow.name} has no signal {missing[0]!r}, to which this partition was fitted")
    return bare_model(flow, fit.lapse * fit.stride, fit.steps, against)._replace(
        rows=np.array([rows[channel.signal] for channel in fit.channels], dtype=np.int64),
        gains=np.array([channel.gain for channel in fit.channels]),
        offsets=np.array([channel.offset for channel in fit.channels]),
        variances=np.array([channel.noise**2 for channel in fit.channels]),
        rails=no_rails(len(fit.channels)),
        process_noise=fit.process_noise**2 * fit.stride / fit.cycle,
        centre=np.array(fit.centre),
        spread=np.reshape(fit.spread, (size, size)),
        positive=np.array(fit.positive, dtype=float),
    )


def check_fit_scales(model: Model, runs: Floats) -> None:
    """Raise an error that names any field of a fit that is far out of scale with its own model's free runs.

    `runs` is indexed [run, sample, row].
    """
    bounded = runs[(np.abs(runs) < 1e100).all(axis=(1, 2))]
    if not len(bounded) or not (np.ptp(bounded, axis=1) > bounded.std(axis=(0, 1)) / _ABSURD_RATIO).any():
        raise RtencoderError("this partition is damaged: with its fit.lapse and fit.steps, the equations do not run")
    states, samples = states_of(model, bounded).reshape(-1, len(model.wraps)), bounded[..., model.rows]
    sizes = states.std(axis=0) + np.abs(states).mean(axis=0)
    signal_deviations = np.abs(model.gains) * samples.std(axis=(0, 1))
    spreads = np.sqrt(np.diagonal(model.spread)) / np.where(model.positive, 1, sizes)
    absurd = {
        "channels": (np.sqrt(model.variances) > _ABSURD_RATIO * signal_deviations)
        | (np.abs(model.offsets) > _ABSURD_RATIO**4 * signal_deviations),
        "centre": np.abs(model.centre) > _ABSURD_RATIO * sizes,
        "spread": spreads > _ABSURD_RATIO,
    }
    for name in (name for name, holds in absurd.items() if holds.any()):
        raise RtencoderError(f"this partition is damaged: its fit.{name} is out of all keeping with its equations")


def section_of(flow: Flow) -> SectionChart:
    """Return the chart of the flow's Poincaré section."""
    size = state_size(flow)
    chart = np.zeros((size, stepper_of(flow).rows))
    if isinstance(flow, AutonomousFlow):
        chart[:, :size] = flow.plane.chart
        return SectionChart(chart, float(flow.plane.height), False, False)
    assert isinstance(flow, DrivenFlow)
    chart[:-1, coordinate_rows(flow)], chart[-1, size - 1] = flow.axes, 1
    return SectionChart(chart, 0.0, True, bool(flow.system.half_turn))


def states_at(flow: Flow, section_states: Floats, first: int = 0) -> Floats:
    """Convert a run's section states to the filter's states. The first is crossing number `first` of the run."""
    coordinates = flow.coordinates(section_states)
    if not isinstance(flow, DrivenFlow):
        return np.ascontiguousarray(coordinates)
    phases = (first + np.arange(len(coordinates))) % 2
    return np.column_stack([flow.variables(coordinates * (1 - 2 * flow.system.half_turn * phases)[:, None]), phases])
