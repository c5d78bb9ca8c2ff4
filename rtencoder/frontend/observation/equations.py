"""The filter's model of a flow."""

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.observation.following import SectionChart
from rtencoder.frontend.observation.kalman import Model, run_free
from rtencoder.partition.fit import Fit
from rtencoder.systems.definition import Driven
from rtencoder.systems.flow import AutonomousFlow, Flow
from rtencoder.systems.integrators import same
from rtencoder.systems.stepper import NAMED, STATE, signal_rows, stepper_of, values_of

# A coordinate that cannot be negative has noise that scales with it, if it falls below this share of its mean.
_SPIKY = 0.2  # Tuned on the records of docs/fitting.md

_DRIVE_WRAP = 2.0  # periods after which a drive's time starts again. Derived: a period may be a half turn


def bare_model(flow: Flow, lapse: float, steps: int) -> Model:
    """One with no channels yet, which can only run free."""
    wraps, none = np.zeros(STATE), np.zeros(0)
    if isinstance(system := flow.system, Driven):
        angles = (None, None) if system.to_section else (system.wrap_x, system.wrap_y)
        wraps[:] = *(ends[1] - ends[0] if ends else 0 for ends in angles), _DRIVE_WRAP
    return Model(
        *stepper_of(flow),
        values=values_of(flow),
        lapse=float(lapse),
        steps=int(steps),
        rows=np.zeros(0, np.int64),
        gains=none,
        offsets=none,
        variances=none,
        process_noise=0.0,
        centre=np.zeros(STATE),
        spread=np.eye(STATE),
        positive=np.zeros(STATE),
        wraps=wraps,
    )


def positive_in(model: Model, states: Floats) -> Floats:
    """1 for each coordinate of `states` that comes near 0 and cannot cross it, as an intensity or a population does."""
    positive = np.zeros(STATE)
    for i in np.flatnonzero((states.min(axis=0) > 0) & (states.min(axis=0) < _SPIKY * states.mean(axis=0))):
        near = states[::16].copy()
        near[:, i] = 1e-6 * states[:, i].min()
        positive[i] = (run_free(model._replace(lapse=model.lapse / model.steps, steps=1), near, 1)[:, 0, i] > 0).all()
    return positive


def with_spread(model: Model, states: Floats, phase: float) -> Model:
    """The model with the centre and the spread of `states` (n, 3). A drive's has the spread `phase`, in periods."""
    with np.errstate(all="ignore"):
        spread = np.cov(np.where(model.positive, np.log(states), states), rowvar=False)
    if model.wraps[2]:
        spread[2, :] = spread[:, 2] = 0
        spread[2, 2] = phase**2
    return model._replace(centre=states.mean(axis=0), spread=spread)


def fitted_model(flow: Flow, fit: Fit) -> Model:
    """One that follows the means of samples like the recording's."""
    rows = signal_rows(flow)
    if missing := [channel.signal for channel in fit.channels if channel.signal not in rows]:
        raise RtencoderError(f"{flow.name} has no signal {missing[0]!r}, to which this partition was fitted")
    return bare_model(flow, fit.lapse * fit.stride, fit.steps)._replace(
        rows=np.array([rows[channel.signal] for channel in fit.channels], dtype=np.int64),
        gains=np.array([channel.gain for channel in fit.channels]),
        offsets=np.array([channel.offset for channel in fit.channels]),
        variances=np.array([channel.noise**2 for channel in fit.channels]),
        process_noise=fit.process_noise**2 * fit.stride / fit.cycle,
        centre=np.array(fit.centre),
        spread=np.reshape(fit.spread, (STATE, STATE)),
        positive=np.array(fit.positive, dtype=float),
    )


def section_of(flow: Flow) -> SectionChart:
    """Where its points are taken."""
    chart = np.zeros((3, NAMED))
    if isinstance(flow, AutonomousFlow):
        chart[:, :STATE] = flow.plane.chart
        return SectionChart(chart, float(flow.plane.height), False, False)
    assert isinstance(flow.system, Driven)
    chart[0, STATE] = chart[1, STATE + 1] = chart[2, 2] = 1
    return SectionChart(chart, 0.0, True, bool(flow.system.half_turn))


def states_at(flow: Flow, points: Floats, first: int = 0) -> Floats:
    """The states (n, 3) at the section points of a run, from its point number `first` on."""
    if isinstance(flow, AutonomousFlow):
        return np.ascontiguousarray(flow.plane.states(points))
    assert isinstance(flow.system, Driven)
    enter, phases = flow.system.from_section or same, (first + np.arange(len(points))) % 2
    true = points * (1 - 2 * flow.system.half_turn * phases)[:, None]
    return np.column_stack([[enter(x, y) for x, y in true.tolist()], phases]).astype(float)
