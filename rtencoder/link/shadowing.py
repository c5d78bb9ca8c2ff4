"""From a rough sequence of points to the true trajectory that shadows it.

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


def places_of(partition: Partition, graph: Graph) -> Floats:
    """A rough place for each word: the periodic point nearest the middle of its cylinder."""
    unit = partition.frame.to_unit(partition.orbits.points)
    nearest = [m[np.abs(unit[m] - unit[m].mean(axis=0)).sum(axis=1).argmin()] for m in graph.members]
    return np.asarray(partition.orbits.points[nearest])


def shadow(flow: Flow, width: Floats, rough: Floats, iterations: int = 12) -> tuple[Floats, Floats]:
    """The trajectory, and at each point the unit normal, in widths, of its stable manifold.

    Each Newton step is the smallest change that would close all the gaps r[k] = F(z[k]) - z[k + 1]. With G
    their Jacobian, that is -Gᵀ (G Gᵀ)⁻¹ r, and G Gᵀ is banded.
    """
    points = rough
    for iteration in range(iterations):
        images, jacobians = flow.linearise(points[:-1], width)
        gaps = (images - points[1:]) / width
        if not np.isfinite(jacobians).all():
            raise RtencoderError("no trajectory with the wanted symbols was found; widen the gap")
        if np.abs(gaps).max() < 1e-8 or iteration == iterations - 1:
            break
        blocks = jacobians @ jacobians.swapaxes(1, 2)
        bands = np.zeros((4, len(gaps), 2))
        # Damping where the gaps are still wide keeps a step from jumping over a fold.
        bands[0] = 1 + blocks[:, [0, 1], [0, 1]] + np.minimum(1, np.abs(gaps).max(axis=1, keepdims=True))
        bands[1, :, 0] = blocks[:, 1, 0]
        bands[1, :-1, 1], bands[3, :-1, 0] = -jacobians[1:, 0, 1], -jacobians[1:, 1, 0]
        bands[2, :-1] = -jacobians[1:, [0, 1], [0, 1]]
        pull = solveh_banded(bands.reshape(4, -1)[: gaps.size], gaps.ravel(), lower=True).reshape(-1, 2)
        step = np.zeros_like(points)
        step[:-1] -= np.einsum("kij,ki->kj", jacobians, pull)
        step[1:] += pull
        points = points + step * width
    return points, _stable_normals(np.ascontiguousarray(jacobians))


@compiled
def _stable_normals(jacobians: Floats) -> Floats:
    """Carried backwards, any covector turns towards the direction in which an error will grow most."""
    normals = np.empty((len(jacobians) + 1, 2))
    x, y = normals[-1, 0], normals[-1, 1] = 0.8, 0.6
    for k in range(len(jacobians) - 1, -1, -1):
        x, y = jacobians[k, 0, 0] * x + jacobians[k, 1, 0] * y, jacobians[k, 0, 1] * x + jacobians[k, 1, 1] * y
        length = np.hypot(x, y)
        x, y = x / length, y / length
        normals[k, 0], normals[k, 1] = x, y
    return normals


@compiled
def kick_onto(state: Floats, target: Floats, normal: Floats, width: Floats) -> Floats:
    """The smallest kick that puts `state` on the stable manifold of `target`."""
    error = normal[0] * (state[0] - target[0]) / width[0] + normal[1] * (state[1] - target[1]) / width[1]
    return np.array([-error * normal[0] * width[0], -error * normal[1] * width[1]])
