"""A flow's mirror symmetry. It makes both signs of a gain fit alike, and the upright one is then meant."""

from itertools import product

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.kalman import Model, run_free, states_of

_TRIED, _EXACT = 24, 1e-7  # numerical: states that are tried; and the share of the spread to which they must agree


def mirrored(model: Model, run: Floats, row: int) -> Floats | None:
    """Another run of the same equations, in which this row is negated; if a change of some signs gives one.

    A drive's phase may move by half a period, or by a whole one if that is a half turn.
    """
    states, driven = states_of(model, run), bool(model.wraps[-1])
    some, size, spread = states[:: 1 + len(states) // _TRIED], states.shape[1] - driven, run.std(axis=0)
    images = run_free(model, np.ascontiguousarray(some), 1)[:, 0]
    for *signs, shift in product(*[(-1.0, 1.0)] * size, (0.0, 0.5, 1.0) if driven else (0.0,)):
        factors, shifts = np.array(signs + [1.0] * driven), np.array([0.0] * size + [shift] * driven)
        others = run_free(model, some * factors + shifts, 1)[:, 0]
        misses = np.column_stack([others[:, :size] - images[:, :size] * signs, others[:, row] + images[:, row]])
        if (np.abs(misses) <= _EXACT * spread[[*range(size), row]]).all():
            return run_free(model._replace(lapse=0.0), states * factors + shifts, 1)[:, 0]
    return None
