"""From a rough sequence of section states to the true trajectory that shadows it.

It is Newton's method on all the points at once, with the least change at each step.
"""

import numpy as np
from scipy.linalg import solveh_banded

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.jit import compiled
from rtencoder.link.graph import Graph
from rtencoder.partition.model import Partition
from rtencoder.systems.flow import Flow


def word_states(partition: Partition, graph: Graph) -> Floats:
    """Return a rough section state for each word: the periodic state nearest the middle of its cylinder."""
    unit = partition.frame.to_unit(partition.orbits.points)
    nearest = [m[np.abs(unit[m] - unit[m].mean(axis=0)).sum(axis=1).argmin()] for m in graph.members]
    return np.asarray(partition.orbits.states[nearest])


def shadow(flow: Flow, scale: Floats, rough: Floats, iterations: int = 12) -> tuple[Floats, Floats]:
    """Return the trajectory near `rough`, and the unit normal of its stable manifold at each state, in `scale` units.

    Each Newton step is the smallest change that would close all the gaps r[k] = F(z[k]) - z[k + 1]. With G
    their Jacobian, that is -Gᵀ (G Gᵀ)⁻¹ r, and G Gᵀ is banded.
    """
    states = rough
    size = len(scale)
    for iteration in range(iterations):
        images, jacobians = flow.linearise(states[:-1], scale)
        gaps = (images - states[1:]) / scale
        if not np.isfinite(jacobians).all():
            raise RtencoderError("no trajectory with the wanted symbols was found; widen the gap")
        if np.abs(gaps).max() < 1e-8 or iteration == iterations - 1:
            break
        blocks = jacobians @ jacobians.swapaxes(1, 2)
        bands = np.zeros((2 * size, len(gaps), size))
        for i, j in np.ndindex(size, size):
            bands[size + i - j, :-1, j] = -jacobians[1:, i, j]
            if i >= j:
                bands[i - j, :, j] = blocks[:, i, j]
        # Damping where the gaps are still wide keeps a step from jumping over a fold.
        bands[0] += 1 + np.minimum(1, np.abs(gaps).max(axis=1, keepdims=True))
        multipliers = solveh_banded(bands.reshape(2 * size, -1)[: gaps.size], gaps.ravel(), lower=True).reshape(
            -1, size
        )
        step = np.zeros_like(states)
        step[:-1] -= np.einsum("kij,ki->kj", jacobians, multipliers)
        step[1:] += multipliers
        states = states + step * scale
    return states, _stable_normals(np.ascontiguousarray(jacobians))


@compiled
def _stable_normals(jacobians: Floats) -> Floats:
    """Return the unit normal of the stable manifold at each state, from the Jacobians along a trajectory.

    Carried backwards, almost any covector turns towards the direction in which an error will grow most.
    """
    size = jacobians.shape[1]
    normals = np.zeros((len(jacobians) + 1, size))
    normals[-1, 0], normals[-1, 1] = 0.8, 0.6
    for k in range(len(jacobians) - 1, -1, -1):
        squares = 0.0
        for j in range(size):
            for i in range(size):
                normals[k, j] += jacobians[k, i, j] * normals[k + 1, i]
            squares += normals[k, j] ** 2
        for j in range(size):
            normals[k, j] /= np.sqrt(squares)
    return normals


@compiled
def kick_onto(state: Floats, target: Floats, normal: Floats, scale: Floats) -> Floats:
    """Return the smallest kick that puts `state` on the stable manifold of `target`, to first order."""
    error = 0.0
    kick = np.empty(len(state))
    for i in range(len(state)):
        error += normal[i] * (state[i] - target[i]) / scale[i]
    for i in range(len(state)):
        kick[i] = -error * normal[i] * scale[i]
    return kick
