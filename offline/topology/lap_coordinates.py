"""Coordinates in which the return map's laps, the pieces on which it neither folds nor tears, lie apart.

Across a tear, near points have far images. Across a fold, the image of the unstable direction u turns from one
side of the stable manifold to the other. With n that manifold's normal at the image, signed so that u's image
runs along it, the matrix u nᵀ does not depend on the sign chosen for u. It varies smoothly along a lap, and
jumps to its negative exactly at a homoclinic tangency. The construction is our own.
"""

import numpy as np

from offline.attractor.tangents import carry_tangent
from rtencoder.common.arrays import Floats
from rtencoder.partition.model import Orbits

PLACE, IMAGE, TURN = slice(0, 2), slice(2, 4), slice(4, 8)  # the layout of the columns: z, F(z) and u nᵀ

SETTLING = 16  # cycles at each end of a run in which the two directions are still converging
# With larger weights, the variation along one lap would split it; with smaller ones, tears and folds would be no wider
# than the spacing of the sample.
_IMAGE_WEIGHT = 0.5  # the map spreads images out, and they are only there to show tears
_TURN_WEIGHT = 0.05  # so a fold is a gap of 0.1 widths
_FOLD_EMPHASIS = 2.0  # points on the two sides of a small fold lie close together, and must still count as far apart


def emphasised(columns: Floats) -> Floats:
    """Lap coordinates (n, 8), with the columns that show folds scaled up."""
    return np.hstack([columns[:, : TURN.start], _FOLD_EMPHASIS * columns[:, TURN]])


def lap_coordinates(unit: Floats, jacobians: Floats) -> Floats:
    """The lap coordinates (cycle, run, 8) of runs (cycle, run, 2) in widths, without SETTLING cycles at each end."""
    unstable = carry_tangent(jacobians)[0]
    # Carried backwards, any covector turns normal to the stable direction. Entry k is the one at point k + 1.
    normal = carry_tangent(jacobians[::-1].swapaxes(-1, -2))[0][::-1]
    side = np.sign(np.einsum("kni,knij,knj->kn", normal, jacobians, unstable))
    if jacobians.shape[-1] > 2:  # the side has been found in the whole state, and only their pictures are kept
        unstable, normal = (
            one[..., :2] / np.linalg.norm(one[..., :2], axis=-1, keepdims=True) for one in (unstable, normal)
        )
    turn = (side[..., None, None] * unstable[..., :, None] * normal[..., None, :]).reshape(*side.shape, 4)
    columns = np.concatenate([unit, _IMAGE_WEIGHT * np.roll(unit, -1, axis=0), _TURN_WEIGHT * turn], axis=-1)
    return columns[SETTLING:-SETTLING]


def of_orbits(orbits: Orbits, unit: Floats, jacobians: Floats) -> Floats:
    """The lap coordinates (n, 8) of periodic points (n, 2)."""
    columns = np.empty((len(unit), TURN.stop))
    for period in np.unique(orbits.periods):
        firsts = orbits.bounds[:-1][orbits.periods == period]
        index = firsts + np.arange(-SETTLING, period + SETTLING)[:, None] % period
        columns[index[SETTLING:-SETTLING]] = lap_coordinates(unit[index], jacobians[index])
    return columns
