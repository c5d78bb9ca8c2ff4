"""A first run of an autonomous flow, which needs no section and finds its own step.

The step's error is the difference between one Runge-Kutta step and two of half the size. Over a turn it goes as dt⁴,
which gives the next step to try. A turn is the time between maxima, and errors are in the attractor's standard
deviations. The run also shows the flow's fixed points, and whether it dissipates.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import root

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.systems.flow import AutonomousFlow, Flow

_STEPS_PER_TRIAL = 100_000
_MAX_TRIALS = 24  # the most step sizes that are tried
_MAX_FAILURES = 5  # each quarters the step; after this many, the step is not to blame
_STEPS_PER_TURN_RANGE = 48, 20_000  # fewer would step over a crossing; more would take hours
_TURNS = 4000  # the length of the long run
_SAMPLES_PER_TURN = 48

# The integration error allowed over one turn. With more, the attractor may not be the flow's own; with less, every
# later stage is slower.
_MAX_TURN_ERROR = 2e-5
_FINE_ERROR = 1e-6  # the error aimed for, as long as a turn stays cheap
_CHEAP_TURN_COST = 192
_FIXED_POINT_STARTS = 12  # parts of the run, from each of which Newton's method is started
_FIXED_POINT_RADIUS = 4.0  # standard deviations from the mean, within which a fixed point counts
# A run is at rest if its final spread is under this share of the whole run's. A larger share would refuse a small
# attractor after a large transient; a smaller one would take a slow decay for an oscillation.
_REST_SPREAD = 1e-7

# Volumes count as conserved if they shrink by under this many nats a cycle, which is ten times Nosé-Hoover's figure, or
# by under this share of λ₁, which puts the Kaplan-Yorke dimension within 0.02 of the whole space's. Higher limits would
# refuse weakly damped flows; lower ones would take a finite run's error for dissipation.
_MIN_CONTRACTION = 1e-3
_MIN_CONTRACTION_RATIO = 0.02

# With over three variables, one may merely follow the others. Whitening widens no direction that is thinner than this
# share of the attractor, or such a variable's slight lag would count as much as the chaos. A much larger share would
# leave a thin but real direction unseen.
_WHITENING_FLOOR = 0.03
# A second exponent is positive above this many nats a cycle. Below it, a short run cannot tell one from 0; a higher
# limit would let weak hyperchaos through.
_MIN_POSITIVE_EXPONENT = 0.005


@dataclass(frozen=True, eq=False)
class Scout:
    """A trajectory on the attractor.

    Attributes:
        states: (n, variables), at equal times.
        dt: A step that follows the flow closely.
        whitening: `(states - mean) @ whitening` is spread alike in all directions, whatever the flow's coordinates.
        stretching: The largest Lyapunov exponent times the length of the trajectory, in nats.
    """

    states: Floats
    dt: float
    whitening: Floats
    stretching: float


def scout(flow: AutonomousFlow) -> Scout:
    """Follow the flow from its start, or say why it leads to no attractor."""
    return _long_run(flow, *first_turns(flow))


def first_turns(flow: AutonomousFlow) -> tuple[Floats, float, float]:
    """Return a short path on which the flow has settled into an oscillation, that path's step, and a better step."""
    start = np.array(flow.system.start, dtype=float)
    state, dt, ceiling, failures = start, _first_step(flow, start), np.inf, 0
    cause = _no_oscillation(flow)
    for _ in range(_MAX_TRIALS):
        try:
            tail = _settled(flow, flow.paths(state[None], dt, _STEPS_PER_TRIAL)[0], _STEPS_PER_TRIAL // 2)
            wanted = min(_better_step(flow, tail, dt), ceiling)
            if 0.7 * dt < wanted < 1.5 * dt:
                if _steps_a_turn(tail) == len(tail):  # it only creeps, and a larger step has already failed
                    raise _no_oscillation(flow)
                return tail, dt, float(f"{wanted:.2g}")
            # Too large a step may have thrown the run into another attractor's basin.
            state, dt = tail[-1] if wanted > dt else start, wanted
        except RtencoderError as error:  # Too large a step may also throw the run to infinity, or bring it to rest.
            if (failures := failures + 1) == _MAX_FAILURES:
                raise
            state, dt, ceiling, cause = start, dt / 4, dt / 2, error
    raise cause


def _no_oscillation(flow: AutonomousFlow) -> RtencoderError:
    return RtencoderError(f"{flow.name} does not settle into an oscillation; try another start, or other parameters")


def _long_run(flow: AutonomousFlow, tail: Floats, tail_dt: float, dt: float) -> Scout:
    """Run on from the end of `tail` for `_TURNS` turns, and refuse a flow that is conservative or hyperchaotic."""
    stride = max(1, round(_steps_a_turn(tail) * tail_dt / dt / _SAMPLES_PER_TURN))
    count = _TURNS * _SAMPLES_PER_TURN
    states = _settled(flow, flow.paths(tail[-1:], dt, count + count // 4, stride)[0], count)
    whitening = whiten(states)
    exponents = _exponents(flow, states, dt, stride, whitening)
    stretching = float(exponents[0] * len(states) / _SAMPLES_PER_TURN)
    shrinking = _shrinking(flow, states, dt, whitening) * stride * len(states)
    refuse_if_conservative(flow, stretching / _TURNS, shrinking / _TURNS)
    if len(exponents) > 1:  # one of the next two is the flow's own, which is 0
        refuse_if_hyperchaotic(flow, exponents[0], exponents[1] + exponents[2])
    return Scout(states, dt, whitening, stretching)


def refuse_if_conservative(flow: Flow, stretch: float, shrink: float) -> None:
    """Raise unless volumes change, given the nats a cycle by which lengths `stretch` and volumes `shrink`."""
    if abs(shrink) < max(_MIN_CONTRACTION, _MIN_CONTRACTION_RATIO * stretch):
        raise RtencoderError(
            f"{flow.name} is conservative: along its trajectory, volumes neither shrink nor grow "
            f"({-shrink:+.0e} nats a cycle), so it has no attractor. The method needs dissipation"
        )


def refuse_if_hyperchaotic(flow: Flow, first: float, second: float) -> None:
    """Raise if both of these Lyapunov exponents are positive."""
    if min(first, second) > _MIN_POSITIVE_EXPONENT:
        raise RtencoderError(
            f"{flow.name} is hyperchaotic: it has two positive Lyapunov exponents, {first:.3f} and {second:.3f} nats a "
            "cycle. The method needs an attractor that stretches in one direction only"
        )


def _shrinking(flow: AutonomousFlow, states: Floats, dt: float, whitening: Floats) -> float:
    """The mean nats by which one step shrinks a volume."""
    nudges = 1e-6 * np.linalg.inv(whitening)
    end = flow.paths(states, dt, 1)[:, 1]
    edges = np.stack([(flow.paths(states + nudge, dt, 1)[:, 1] - end) @ whitening / 1e-6 for nudge in nudges], axis=1)
    return -float(np.linalg.slogdet(edges)[1].mean())


def fixed_points(flow: AutonomousFlow, run: Scout) -> Floats:
    """Up to three fixed points amid the attractor, by root finding from its mean, its slowest states and others."""
    mean, inverse = run.states.mean(axis=0), np.linalg.inv(run.whitening)
    white = (run.states - mean) @ run.whitening

    def drift(place: Floats) -> Floats:
        state = mean + place @ inverse
        return np.asarray((flow.paths(state[None], run.dt, 1)[0, 1] - state) @ run.whitening)

    parts = np.array_split(white, _FIXED_POINT_STARTS)
    found: list[Floats] = []
    slowest = [part[np.linalg.norm(np.diff(part, axis=0), axis=1).argmin()] for part in parts]
    for start in (np.zeros(len(mean)), *slowest, *(part[0] for part in parts)):
        # MINPACK scales its steps by the unknowns, so they are kept away from 0.
        place = root(lambda shifted: drift(shifted - 10), start + 10).x - 10
        is_near = np.linalg.norm(place) < _FIXED_POINT_RADIUS and np.linalg.norm(drift(place)) < 1e-8
        if is_near and all(np.linalg.norm(place - old) > 1e-3 for old in found):
            found.append(place)
    return np.asarray(mean + np.reshape(found[:3], (-1, len(mean))) @ inverse)


def whiten(states: Floats) -> Floats:
    """The matrix that gives `states` (n, variables) unit covariance."""
    spread = states.std(axis=0)
    spread[spread <= 1e-100 + 1e-12 * np.abs(states).max(axis=0)] = 1.0  # a variable may stand still, or die away
    variances, directions = np.linalg.eigh(np.cov(states / spread, rowvar=False))
    least = 1e-15 if len(spread) == 3 else _WHITENING_FLOOR**2
    return np.asarray(directions / np.sqrt(np.maximum(variances, least)) / spread[:, None])


def _first_step(flow: AutonomousFlow, state: Floats) -> float:
    """Return a tenth of the shortest time scale at `state`, from the eigenvalues of the field's Jacobian.

    No change of coordinates alters that time scale.
    """
    nudges = np.diag(1e-6 * np.where(state == 0, np.abs(state).max() or 1.0, np.abs(state)))
    with np.errstate(all="ignore"):
        slopes = np.array([flow.field(*near, **flow.parameters) for near in (state, *(state + nudges))])
        jacobian = (slopes[1:] - slopes[0]).T / np.diagonal(nudges)
    rate = np.abs(np.linalg.eigvals(jacobian)).max() if np.isfinite(jacobian).all() else 0.0
    return float(0.1 / rate) if rate > 0 else flow.dt


def _settled(flow: AutonomousFlow, path: Floats, count: int) -> Floats:
    """Return the last `count` states of a path. Raises if the path has diverged or come to rest."""
    if not (np.abs(path) < 1e100).all():
        raise RtencoderError(
            f"{flow.name} diverges from its start, however small the step; try a start nearer the attractor, "
            "or other parameters"
        )
    tail = path[-count:]
    if (np.ptp(tail[count // 2 :], axis=0) <= _REST_SPREAD * np.ptp(path, axis=0) + 1e-12 * np.abs(tail[-1])).all():
        place = ", ".join(f"{value:.4g}" for value in tail[-1])
        raise RtencoderError(
            f"{flow.name} comes to rest at ({place}), and a partition needs chaos; "
            "try another start, or other parameters"
        )
    return tail


def _steps_a_turn(path: Floats) -> float:
    """Return the mean number of rows between maxima of the path, along the whitened axis that has the most maxima."""
    rising = np.diff(path @ whiten(path), axis=0) > 0
    return len(path) / max(1, int((rising[:-1] & ~rising[1:]).sum(axis=0).max()))


def _better_step(flow: AutonomousFlow, tail: Floats, dt: float) -> float:
    """Return the next step size to try, from the error of the step `dt` along the path `tail`."""
    steps = _steps_a_turn(tail)
    if steps > _STEPS_PER_TRIAL / 16:  # too little was seen to judge
        return 4 * dt
    starts = tail[::7]
    error = flow.paths(starts, dt, 1)[:, 1] - flow.paths(starts, dt / 2, 1, 2)[:, 1]
    sizes = np.linalg.norm(error @ whiten(tail), axis=1) + 1e-300
    factor = min((_MAX_TURN_ERROR / (steps * sizes.mean())) ** (1 / 4), 4)
    fine = max((_FINE_ERROR / (steps * sizes.mean())) ** (1 / 4), steps * flow.step_cost / _CHEAP_TURN_COST)
    return float(dt * np.clip(min(factor, fine), steps / _STEPS_PER_TURN_RANGE[1], steps / _STEPS_PER_TURN_RANGE[0]))


def _exponents(flow: AutonomousFlow, states: Floats, dt: float, stride: int, whitening: Floats) -> Floats:
    """The largest Lyapunov exponent, in nats a turn; with over three variables, the largest three.

    The offsets to neighbouring runs are rescaled and orthogonalised after every turn (Benettin and others, 1980).
    """
    apart, turns, runs, size = 1e-7, 120, 32, len(whitening)
    here, inverse = states[:: len(states) // runs][:runs], np.linalg.inv(whitening)
    frames = np.linalg.qr(np.random.default_rng(0).standard_normal((runs, size, 1 if size == 3 else 3)))[0]
    growths = []
    for _ in range(turns):
        beside = here + apart * frames.transpose(2, 0, 1) @ inverse
        ends = flow.paths(np.vstack([here, *beside]), dt, 1, stride * _SAMPLES_PER_TURN)[:, 1].reshape(-1, runs, size)
        with np.errstate(all="ignore"):
            here, offsets = ends[0], np.nan_to_num((ends[1:] - ends[0]) @ whitening / apart, posinf=0, neginf=0)
            frames, triangles = np.linalg.qr(offsets.transpose(1, 2, 0))
            growths.append(np.log(np.abs(np.diagonal(triangles, axis1=1, axis2=2))))
    return np.asarray(np.ma.masked_invalid(growths[turns // 6 :]).mean(axis=(0, 1)).filled(-np.inf))
