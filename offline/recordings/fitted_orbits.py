"""The periodic orbits of a fitted return map, of which there are as many as one likes. All in widths.

The inverse of each branch contracts. So iterating the inverses, in the order that a word gives, leads to its orbit.
"""

import numpy as np
from scipy.spatial import cKDTree

from offline.orbits.close_returns import pack
from offline.recordings.return_map import SURE, ReturnMap
from offline.topology.orbit_names import least_rotation
from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import Orbits

_ITINERARY_STARTS = 600  # places whose itineraries are tried
_MIN_BACKWARD_STEPS = 60  # each divides the error by the map's slope
_CLOSURE_TOLERANCE = 1e-4  # the largest residual of an orbit


def fitted_orbits(fitted: ReturnMap, run: Floats, max_period: int, cover: float) -> Orbits:
    """The map's periodic orbits, by rising period.

    Beyond period 8, an orbit is kept only if it visits a new interval of x of length `cover`. Each point takes its y
    from its neighbours in the recorded `run` (n, 2).
    """
    beside = np.outer([-1, 1], np.geomspace(5e-4, 0.1, 20)).ravel()
    starts = np.concatenate(
        [np.quantile(run[:, 0], np.linspace(0, 1, _ITINERARY_STARTS)), *(cut.place + beside for cut in fitted.cuts)]
    )
    paths = [starts]
    while len(paths) < max_period:
        paths.append(fitted(paths[-1]))
    itineraries = fitted.branch_at(np.vstack([np.array(paths).T, _stretches(run[:, 0], max_period)]))
    orbits, names = [], set()
    visited: set[float] = set()
    missing = set(range(fitted.alphabet))
    # The fit may fall just short of a branch that the recording reaches. Then orbits close within the scatter.
    for tolerance in (_CLOSURE_TOLERANCE, SURE * float(fitted.pairs.scatter.max())):
        wanted = set(missing)
        for period in range(1, max_period + 1):
            for x in (
                _closed_orbits(fitted, np.unique(itineraries[:, :period], axis=0), tolerance)
                if missing or tolerance == _CLOSURE_TOLERANCE
                else ()
            ):
                name, cells = least_rotation(fitted.symbols(x)), set((x // cover).tolist())
                primitive = (bytes(name) * 2).find(bytes(name), 1) == period
                if primitive and name not in names and wanted & set(name) and (period <= 8 or not cells <= visited):
                    orbits.append(x)
                    names.add(name)
                    visited |= cells
                    missing -= set(name)
    if missing:
        raise RtencoderError("this recording has no sound partition: its return map has a branch that no orbit visits")
    # A point's y depends on its leaf, and so on where it came from.
    tree = cKDTree(np.column_stack([run[1:, 0], run[:-1, 0] / 4]))
    return pack(
        np.column_stack([x, run[1:, 1][tree.query(np.column_stack([x, np.roll(x, 1) / 4]), 3)[1]].mean(axis=1)])
        for x in orbits
    )


def _stretches(x: Floats, length: int) -> Floats:
    """Windows (start, length) of consecutive values from the beginning of `x`."""
    return np.asarray(x.take(np.arange(min(len(x), _ITINERARY_STARTS))[:, None] + np.arange(length), mode="wrap"))


def _closed_orbits(fitted: ReturnMap, words: Ints, tolerance: float) -> Floats:
    """The orbits (orbit, period) whose itineraries of branches are these `words`, for those words that have one."""
    words = words[~np.array([branch.weak for branch in fitted.branches])[words].any(axis=1)]
    period = words.shape[1]
    x = np.full(words.shape, 0.5)
    for step in range(2 * period + _MIN_BACKWARD_STEPS):
        k = -1 - step % period
        for number, branch in enumerate(fitted.branches):
            on_branch = words[:, k] == number
            x[on_branch, k] = branch.inverse(x[on_branch, k + 1])
    return np.asarray(x[np.abs(fitted(x) - np.roll(x, -1, axis=1)).max(axis=1, initial=0) < tolerance])
