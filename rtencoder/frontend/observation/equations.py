"""The filter's model of a flow."""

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

# A coordinate that cannot be negative has noise that scales with it, if it falls below this share of its mean.
_SPIKY = 0.2  # Tuned on the records of docs/fitting.md

_ABSURD = 1e3  # times what the equations give, which no fit finds. Chosen

_MOST_STEPS = 128  # of the integrator, for a sample: a budget


def bare_model(flow: Flow, lapse: float, steps: int, against: Sequence[str] = ()) -> Model:
    """One with no channels yet, which can only run free. It has slopes `against` these parameters too."""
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


def positive_in(model: Model, states: Floats) -> Floats:
    """1 for each coordinate of `states` that comes near 0 and cannot cross it, as an intensity or a population does."""
    positive = np.zeros(len(model.wraps))
    for i in np.flatnonzero((states.min(axis=0) > 0) & (states.min(axis=0) < _SPIKY * states.mean(axis=0))):
        near = states[::16].copy()
        near[:, i] = 1e-6 * states[:, i].min()
        positive[i] = (run_free(model._replace(lapse=model.lapse / model.steps, steps=1), near, 1)[:, 0, i] > 0).all()
    return positive


def with_spread(model: Model, states: Floats, phase: float) -> Model:
    """The model with the centre and the spread of `states`. A drive's has the spread `phase`, in periods."""
    with np.errstate(all="ignore"):
        spread = np.cov(np.where(model.positive, np.log(states), states), rowvar=False)
    if model.wraps[-1]:
        spread[-1, :] = spread[:, -1] = 0
        spread[-1, -1] = phase**2
    return model._replace(centre=states.mean(axis=0), spread=spread)


def fewest_steps(model: Model, states: Floats, error: float) -> int:
    """Those for a sample that leave this error, on average over `states`, as a share of the spread."""
    steps, unit = 1, np.sqrt(np.diagonal(model.spread)) * np.where(model.positive, states, 1)
    while steps < _MOST_STEPS:
        coarse, fine = (
            states_of(model, run_free(model._replace(steps=n), states, 1)[:, 0]) for n in (steps, 2 * steps)
        )
        with np.errstate(all="ignore"):
            if np.minimum(np.abs((coarse - fine) / unit), 1).sum(axis=1).mean() < error:
                break
        steps += (steps + 1) // 2
    return steps


def fitted_model(flow: Flow, fit: Fit, against: Sequence[str] = ()) -> Model:
    """One that follows the means of samples like the recording's."""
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


def refuse_absurd(model: Model, runs: Floats) -> None:
    """Name the field of a fit that is far out of keeping with free runs [run, sample, row] of its own model."""
    sound = runs[(np.abs(runs) < 1e100).all(axis=(1, 2))]
    if not len(sound) or not (np.ptp(sound, axis=1) > sound.std(axis=(0, 1)) / _ABSURD).any():
        raise RtencoderError("this partition is damaged: with its fit.lapse and fit.steps, the equations do not run")
    states, samples = states_of(model, sound).reshape(-1, len(model.wraps)), sound[..., model.rows]
    sizes, shown = states.std(axis=0) + np.abs(states).mean(axis=0), np.abs(model.gains) * samples.std(axis=(0, 1))
    spreads = np.sqrt(np.diagonal(model.spread)) / np.where(model.positive, 1, sizes)
    absurd = {
        "channels": (np.sqrt(model.variances) > _ABSURD * shown) | (np.abs(model.offsets) > _ABSURD**4 * shown),
        "centre": np.abs(model.centre) > _ABSURD * sizes,
        "spread": spreads > _ABSURD,
    }
    for name in (name for name, holds in absurd.items() if holds.any()):
        raise RtencoderError(f"this partition is damaged: its fit.{name} is out of all keeping with its equations")


def section_of(flow: Flow) -> SectionChart:
    """Where its section states are taken."""
    size = state_size(flow)
    chart = np.zeros((size, stepper_of(flow).rows))
    if isinstance(flow, AutonomousFlow):
        chart[:, :size] = flow.plane.chart
        return SectionChart(chart, float(flow.plane.height), False, False)
    assert isinstance(flow, DrivenFlow)
    chart[:-1, coordinate_rows(flow)], chart[-1, size - 1] = flow.axes, 1
    return SectionChart(chart, 0.0, True, bool(flow.system.half_turn))


def states_at(flow: Flow, section_states: Floats, first: int = 0) -> Floats:
    """The filter's states at the section states of a run, from its number `first` on."""
    coordinates = flow.coordinates(section_states)
    if not isinstance(flow, DrivenFlow):
        return np.ascontiguousarray(coordinates)
    phases = (first + np.arange(len(coordinates))) % 2
    return np.column_stack([flow.variables(coordinates * (1 - 2 * flow.system.half_turn * phases)[:, None]), phases])
