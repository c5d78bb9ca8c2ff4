"""Detection of a flow's mirror symmetry. With one, both signs of a gain fit alike, and the fit takes the positive."""

from itertools import product

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.kalman import Model, run_free, states_of

_TEST_STATES = 24
_SYMMETRY_TOLERANCE = 1e-7  # as a fraction of each coordinate's standard deviation


def mirror_image(model: Model, run: Floats, row: int) -> Floats | None:
    """Return a run of the same equations in which the signal in `row` is negated, or None if there is none.

    Every combination of signs of the coordinates is tried. A drive's phase may also shift by half a period, or by a
    whole one for a system with `half_turn`.
    """
    states, driven = states_of(model, run), bool(model.wraps[-1])
    test_states = states[:: 1 + len(states) // _TEST_STATES]
    size = states.shape[1] - driven
    spread = run.std(axis=0)
    images = run_free(model, np.ascontiguousarray(test_states), 1)[:, 0]
    for *signs, shift in product(*[(-1.0, 1.0)] * size, (0.0, 0.5, 1.0) if driven else (0.0,)):
        factors = np.array(signs + [1.0] * driven)
        shifts = np.array([0.0] * size + [shift] * driven)
        mirrored_images = run_free(model, test_states * factors + shifts, 1)[:, 0]
        errors = np.column_stack(
            [mirrored_images[:, :size] - images[:, :size] * signs, mirrored_images[:, row] + images[:, row]]
        )
        if (np.abs(errors) <= _SYMMETRY_TOLERANCE * spread[[*range(size), row]]).all():
            return run_free(model._replace(lapse=0.0), states * factors + shifts, 1)[:, 0]
    return None
