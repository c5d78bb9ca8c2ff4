"""The unstable direction, and how fast it grows.

Any vector that is carried through the return map's Jacobians, v′ = J v / |J v|, turns towards the unstable direction.
The mean of ln |J v| is the largest Lyapunov exponent λ₁, in nats a cycle.
"""

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.partition.model import Frame, Orbits
from rtencoder.systems.flow import Flow


def unstable_directions(jacobians: Floats) -> tuple[Floats, Floats]:
    """Return the unit unstable direction at each periodic point, and the factor by which the next cycle stretches it.

    `jacobians` (period, n, size, size) holds the Jacobians along n orbits of one period.
    """
    period = len(jacobians)
    laps = 2 + 60 // period  # enough for any vector to fall onto the unstable eigenvector
    tangents, growth = carry_tangent(np.tile(jacobians, (laps, 1, 1, 1)))
    return tangents[-period:], growth[-period:]


def lyapunov(flow: Flow, runs: Floats, frame: Frame) -> float:
    """The largest Lyapunov exponent, per cycle, along `runs` (cycle, run, size)."""
    _, jacobians = flow.linearise(runs, frame.scale)
    _, growth = carry_tangent(jacobians)
    return float(np.log(growth[len(growth) // 16 :]).mean())


def carry_tangent(jacobians: Floats) -> tuple[Floats, Floats]:
    """Carry a vector through `jacobians` (cycle, run, size, size). Return its direction before each, and its growth.

    After a few cycles it lies along the unstable direction.
    """
    tangents, growth = np.empty(jacobians.shape[:-1]), np.empty(jacobians.shape[:-2])
    vector = np.zeros(jacobians.shape[1:-1])
    vector[:, :2] = 0.8, 0.6
    for k, jacobian in enumerate(jacobians):
        tangents[k] = vector
        vector = np.einsum("nij,nj->ni", jacobian, vector)
        growth[k] = np.maximum(np.sqrt(np.einsum("ni,ni->n", vector, vector)), 1e-300)
        vector = vector / growth[k, :, None]
    return tangents, growth


def area_growth(jacobians: Floats, least: float) -> float:
    """λ₁ + λ₂ along `jacobians` (cycle, run, size, size), in nats a cycle. `least` is added to each factor."""
    if jacobians.shape[-1] == 2:
        return float(np.log(np.abs(np.linalg.det(jacobians)) + least).mean())
    pair, factors = np.eye(jacobians.shape[-1], 2), []
    for jacobian in jacobians:
        pair, triangle = np.linalg.qr(jacobian @ pair)
        factors.append(np.abs(triangle[:, 0, 0] * triangle[:, 1, 1]))
    return float(np.log(np.array(factors[len(factors) // 16 :]) + least).mean())


def multiplier_signs(orbits: Orbits, jacobians: Floats) -> Floats:
    """The sign of each orbit's unstable multiplier, from the Jacobians (n, size, size) at its points."""
    signs = np.empty(len(orbits))
    for period in np.unique(orbits.periods):
        mine = orbits.periods == period
        along = jacobians[orbits.bounds[:-1][mine] + np.arange(period)[:, None]]
        tangents = unstable_directions(along)[0]
        signs[mine] = np.sign(np.einsum("ni,nij,nj->n", tangents[0], along[-1], tangents[-1]))
    return signs


def linearised(flow: Flow, runs: Floats, frame: Frame) -> tuple[Floats, Floats]:
    """Return the runs' points in widths, and their Jacobians.

    The rare runs with a Jacobian that is not finite, because a neighbouring trajectory is lost, are left out.
    """
    jacobians = flow.linearise(runs, frame.scale)[1]
    sound = np.isfinite(jacobians).all(axis=(0, 2, 3))
    return frame.to_unit(runs[:, sound]), jacobians[:, sound]
