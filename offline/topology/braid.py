"""Orbits as strands of a braid: paths in a plane, sampled at phases that all of them share.

If every trajectory advances in one phase, then periodic orbits are closed braids, and their invariants can be counted
from how the strands turn round each other. A driven flow has such a phase. An autonomous flow has one if it winds round
an axis, which is found here.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog, minimize

from rtencoder.common.arrays import Floats
from rtencoder.common.cores import on_all_cores
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import Frame
from rtencoder.systems.flow import PHASES, AutonomousFlow, DrivenFlow, Flow


@dataclass(frozen=True)
class Braid:
    """A flow as a braid: `strands(points)` gives the path of one cycle from each section point, as (n, phases, 2).

    Strands that pass within `blur` of each other cannot be told apart.
    """

    strands: Callable[[Floats], Floats]
    blur: float

    def remembering(self) -> "Braid":
        """Return the same braid, which traces each point's strand only once."""
        traced: dict[bytes, Floats] = {}

        def strands(points: Floats) -> Floats:
            keys = [point.tobytes() for point in points]
            if new := [place for place, key in enumerate(keys) if key not in traced]:
                traced.update(zip((keys[place] for place in new), self.strands(points[new]), strict=True))
            return np.array([traced[key] for key in keys])

        return Braid(strands, self.blur)


def braid_of(flow: Flow, sample: Floats, frame: Frame) -> Braid:
    """The braid of a flow, given some points of its attractor.

    A driven flow's phase is its drive's; an autonomous flow's is the angle round an axis.
    """
    if flow.size > 2:
        raise RtencoderError("in over three dimensions orbits are not knotted, and form no braid")
    if isinstance(flow, DrivenFlow):
        if flow.system.wrap_x or flow.system.wrap_y:
            raise RtencoderError("the orbits wind round a cylinder, and form no braid in a plane")
        return Braid(lambda points: _driven_strands(flow, frame, points), 1e-10)
    if not isinstance(flow, AutonomousFlow):
        raise RtencoderError("a map's orbits have no paths, and form no braid")
    chart = flow.plane.chart * [[np.sign(np.linalg.det(flow.plane.chart))], [1], [1]]  # keeps (x, y, z)'s handedness
    axis = find_axis(flow.trace(sample, 256)[0] @ chart.T, 2, flow.plane.height, True)
    axis = Axis(chart.T @ axis.matrix, axis.offset)

    def strands(points: Floats) -> Floats:
        shares = (points[i : i + 512] for i in range(0, len(points), 512))  # whole traces are large
        return np.concatenate(on_all_cores(lambda share: axis.unwind(flow.trace(share)[0], 2 * PHASES), shares))

    return Braid(strands, 1e-5)


def _driven_strands(flow: DrivenFlow, frame: Frame, points: Floats) -> Floats:
    paths = flow.trace(points)[0] / frame.width
    if not flow.system.half_turn:
        return paths
    # The negation is a clockwise half-turn, made in eighths so that it is counted like any other.
    turned = (paths[:, -1] @ np.array([1, 1j]))[:, None] * np.exp(-1j * np.pi * np.arange(1, 9) / 8)
    return np.concatenate([paths, np.stack([turned.real, turned.imag], axis=-1)], axis=1)


@dataclass(frozen=True, eq=False)
class Axis:
    """A line in the section's plane that the flow winds round.

    `state @ matrix + offset` is (out from the axis in that plane, out of the plane, along the axis).
    """

    matrix: Floats
    offset: Floats

    def unwind(self, paths: Floats, phases: int) -> Floats:
        """Resample cycles (n, samples, 3) at equal angles, as (radius, height); NaN if one does not go once round."""
        across, up, along = np.moveaxis(paths @ self.matrix + self.offset, -1, 0)
        angle = np.unwrap(np.arctan2(up, across), axis=1)
        astray = np.abs(angle[:, -1] - angle[:, 0] - 2 * np.pi) > 1
        angle = np.maximum.accumulate(angle - angle[:, :1], axis=1) + 1e-9 * np.arange(paths.shape[1])
        turn, wanted = angle / angle[:, -1:], np.linspace(0, 1, phases + 1)
        radius = np.hypot(across, up)
        strands = [
            [np.interp(wanted, t, r), np.interp(wanted, t, a)] for t, r, a in zip(turn, radius, along, strict=True)
        ]
        return np.where(astray[:, None, None], np.nan, np.array(strands).swapaxes(1, 2))


def find_axis(paths: Floats, normal: int, level: float, rising: bool, tolerated: float = 0.0) -> Axis:
    """The axis round which cycles (n, samples, 3) turn most steadily.

    The angle grows where h dg - g dh > 0, with g the height above the section and h the distance out from
    the axis. That is linear in h's coefficients, so the best axis solves a linear programme.
    A share `tolerated` of the cycles may fail to go round it.
    """
    plane = [i for i in range(3) if i != normal]
    mean, spread = paths.mean(axis=(0, 1)), paths.std(axis=(0, 1))
    sense = (1 if rising else -1) / spread[normal]
    height = sense * (paths[..., normal] - level)
    terms = np.dstack([((paths - mean) / spread)[..., plane], np.ones_like(height)])
    turning = (terms[:, :-1] * height[:, 1:, None] - terms[:, 1:] * height[:, :-1, None]).reshape(-1, 3)
    turning = turning[:: max(1, len(turning) // 20_000) | 1]
    turning = turning / np.maximum(np.linalg.norm(turning, axis=1, keepdims=True), 1e-300)
    # If no axis keeps the angle growing everywhere, the programme's answer is zero. Then the axis about which the angle
    # runs backwards least is taken.
    limits = np.hstack([-turning, np.ones((len(turning), 1))])
    best = linprog([0, 0, 0, -1], limits, np.zeros(len(turning)), bounds=[(-1, 1)] * 3 + [(None, None)]).x
    if best[3] < 1e-6:
        best = minimize(
            lambda h: np.maximum(0, -turning @ h).sum() / np.linalg.norm(h), turning.mean(axis=0), method="Nelder-Mead"
        ).x
    a, b, c = best[:3]
    scale = (terms @ [a, b, c]).std()
    matrix, offset = np.zeros((3, 3)), np.zeros(3)
    matrix[plane, 0], matrix[normal, 1] = np.array([a, b]) / (scale * spread[plane]), sense
    matrix[plane, 2] = np.array([-b, a]) / (np.hypot(a, b) * spread[plane])
    if np.linalg.det(matrix) > 0:  # (radius, height, angle) must have the handedness of (x, y, t)
        matrix[:, 2] *= -1
    offset[:2] = c / scale - mean @ matrix[:, 0], -sense * level
    axis = Axis(matrix, offset)
    if np.isnan(axis.unwind(paths, 1)).mean() > tolerated:
        raise RtencoderError("the flow does not wind once round an axis between crossings, so its orbits form no braid")
    return axis
