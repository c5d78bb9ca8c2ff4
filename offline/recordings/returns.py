"""Periodic orbits from close returns alone, with no equations to polish them.

A stretch that nearly closes shadows an orbit. The mean of all the stretches that shadow one stands in for it.
"""

import numpy as np

from rtencoder.common.arrays import Floats, Ints

# The widths, beyond the noise, by which a close return may miss. With more, a stretch may shadow no orbit; with less, a
# short recording has hardly any close returns.
_MAX_RETURN_GAP = 0.04
# Stretches that stay this near each other shadow one orbit. A larger distance would merge different orbits; a smaller
# one would count one orbit twice.
_SAME_ORBIT_DISTANCE = 0.08
_CANDIDATES_PER_PERIOD = 400


def shadowed_orbits(unit: Floats, noise: float, max_period: int) -> list[Ints]:
    """For each orbit, by rising period, the cycles (stretch, period) of the stretches that shadow it closely."""
    orbits: list[Ints] = []
    for period in range(1, min(max_period, len(unit) // 4) + 1):
        gaps = np.hypot(*(unit[period:] - unit[:-period]).T)
        best = np.argsort(gaps, kind="stable")[:_CANDIDATES_PER_PERIOD]
        stretches = best[gaps[best] < _MAX_RETURN_GAP + 2 * noise, None] + np.arange(period)
        rotations = (np.arange(period)[:, None] + np.arange(period)) % period
        for shorter in (orbit[0] for orbit in orbits if period % orbit.shape[1] == 0):
            apart = _distances(unit, stretches, np.resize(shorter, period), rotations)
            stretches = stretches[apart.min(axis=1) > _SAME_ORBIT_DISTANCE]
        while len(stretches):
            apart = _distances(unit, stretches, stretches[0], rotations)
            aligned = np.take_along_axis(stretches, rotations[apart.argmin(axis=1)], axis=1)
            orbits.append(aligned[apart.min(axis=1) < _MAX_RETURN_GAP / 2 + 2 * noise])
            stretches = stretches[apart.min(axis=1) > max(_SAME_ORBIT_DISTANCE, _MAX_RETURN_GAP / 2 + 2 * noise)]
    return orbits


def _distances(unit: Floats, stretches: Ints, model: Ints, rotations: Ints) -> Floats:
    """[stretch, rotation]: the largest distance between each cyclic rotation of each stretch and the `model`."""
    return np.asarray(np.abs(unit[stretches[:, rotations]] - unit[model]).max(axis=(2, 3), initial=0))
