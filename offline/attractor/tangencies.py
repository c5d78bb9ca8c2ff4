"""Homoclinic tangencies, found from the stable and unstable directions alone: no orbit or name is used.

A tangency is a zero of the angle between the two, and the secant method finds it along an unstable leaf. A generating
border runs through the principal tangencies, so they are an independent test of one that came from orbits (Plumecoq
and Lefranc II, section V).
"""

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.partition.model import Frame
from rtencoder.systems.flow import Flow

_SETTLING_CYCLES = 12  # the stable direction converges over this many cycles
# The angle that counts as zero; the paper takes 2·10⁻⁴. A larger one would accept searches that have not converged, and
# a smaller one would lose tangencies to the error of the Jacobians.
_ANGLE_TOLERANCE = 1e-6
# The share by which the angle's slope may change within 0.002 widths of a principal tangency. A larger share would
# admit its images and preimages; a smaller one would reject principal tangencies on curved leaves.
_MAX_SLOPE_CHANGE = 0.3


def find_tangencies(flow: Flow, frame: Frame, starts: Floats, lag: int) -> Floats:
    """Slide the point that each of `starts` reaches after `lag` cycles along its leaf, to the nearest tangency.

    Returns the runs (cycle, n, coordinate) from the adjusted starts. The tangencies are in row `lag`.

    Every tangency has images and preimages everywhere, but the angle passes through those far more steeply.
    They are left out: only tangencies at which the angle is still linear over a wider stretch are kept.
    """
    with np.errstate(all="ignore"):
        for span in (2e-3, 2e-3, 2e-3, 5e-4, 5e-4, 1e-4, 1e-4, 1e-4):
            _, angle, lever, normal = _angles(flow, frame, lag, starts)
            before, after = (_angles(flow, frame, lag, starts + side * span * lever, normal)[1] for side in (-1, 1))
            starts = starts + np.clip(np.nan_to_num(-2 * span * angle / (after - before)), -0.01, 0.01)[:, None] * lever
        steep = (after - before) / (2 * span)
        run, angle, lever, sense = _angles(flow, frame, lag, starts)
        steep *= np.sign((sense * normal).sum(axis=1))
        slopes = [_angles(flow, frame, lag, starts + reach * lever, sense)[1] / reach for reach in (-2e-3, 2e-3)]
        is_tangent = np.abs(angle) < _ANGLE_TOLERANCE
        is_linear = (np.abs(np.array(slopes) / steep - 1) < _MAX_SLOPE_CHANGE).all(axis=0)
        return np.asarray(run[:, is_tangent & is_linear])


def _angles(
    flow: Flow, frame: Frame, lag: int, starts: Floats, like: Floats | None = None
) -> tuple[Floats, Floats, Floats, Floats]:
    """Measure the angle between the stable and unstable directions, `lag` cycles after each of `starts`.

    Returns the runs, the angles, the change of each start that slides its point one width along the leaf (to first
    order), and the unit normals to the stable direction. The normals' signs are chosen to agree with `like`.

    The angle is measured a cycle later, as the part of the tangent's image that is normal to the stable direction.
    It vanishes with the true angle, and stays smooth in a flow so damped that the true one jumps.
    """
    run = np.concatenate([starts[None], flow.run(starts, lag + _SETTLING_CYCLES - 1)])
    jacobians = flow.linearise(run, frame.scale)[1]
    past = future = np.broadcast_to(np.eye(flow.size), jacobians.shape[1:])
    for jacobian in jacobians[:lag]:
        past = jacobian @ past
    for jacobian in jacobians[lag + 1 :]:
        future = jacobian @ future
    # Both products are nearly of rank 1. The columns of `past` lie along the unstable direction, and the rows of
    # `future` are normal to the stable one.
    rows, column = np.arange(len(starts)), np.linalg.norm(past[:, :2], axis=1).argmax(axis=1)
    tangent, normal = past[rows, :, column], future[rows, np.linalg.norm(future, axis=2).argmax(axis=1)]
    gain = np.linalg.norm(tangent[:, :2], axis=1, keepdims=True)
    normal = normal / np.linalg.norm(normal, axis=1, keepdims=True)
    if like is not None:
        normal = normal * np.sign((normal * like).sum(axis=1, keepdims=True))
    image = np.einsum("nij,nj->ni", jacobians[lag], tangent / gain)
    return run, (normal * image).sum(axis=1), np.eye(flow.size)[column] * frame.scale / gain, normal
