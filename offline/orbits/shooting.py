"""Newton's method with multiple shooting: from a close return to the periodic orbit that shadows it.

All p points are unknowns, and the residuals are r[k] = F(z[k]) − z[k + 1], round the cycle, with F the return map. So
no step multiplies the stretching of a whole period, which would leave no digit of a long orbit.
"""

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.jit import compiled
from rtencoder.partition.model import Frame
from rtencoder.systems.flow import Flow

# Numerical: residuals, in widths.
_CLOSED = 1e-11  # about the rounding error of one integrated cycle
_SETTLED = 1e-7  # below this, the Jacobians of the step before will do
_STALLED = 1e-8  # what serves if none gets so far, since rounding in a very thin attractor can exceed that

# Tuned on the paper's attractors, in widths.
_LONGEST_STEP, _DIVERGED = 0.05, 0.5  # of Newton's method; and the residual at which a seed is given up


def close(flow: Flow, frame: Frame, seeds: Floats, iterations: int = 14) -> Floats:
    """The cycles that `seeds` (n, period, 2) converge to. Those that do not converge are left out."""
    closed, stalled = [seeds[:0]], seeds[:0]
    jacobians = np.full((*seeds.shape, 2), np.nan)
    for _ in range(iterations):
        if not len(seeds):
            break
        images = flow.step(seeds)
        with np.errstate(all="ignore"):
            residuals = (images - np.roll(seeds, -1, axis=1)) / frame.width
            worst = np.abs(residuals).reshape(len(seeds), -1).max(axis=1)
            closed.append(seeds[worst < _CLOSED])
            stalled = seeds[worst < _STALLED]
            going = (worst >= _CLOSED) & (worst < _DIVERGED)
            seeds, jacobians, moved = seeds[going], jacobians[going], worst[going] > _SETTLED
            moved |= np.isnan(jacobians[:, 0, 0, 0])
            jacobians[moved] = flow.jacobians(seeds[moved], images[going][moved], frame.width)
            step = newton_step(jacobians, np.ascontiguousarray(residuals[going]))
            damping = np.minimum(1, _LONGEST_STEP / np.abs(step).max(axis=(1, 2), keepdims=True))
            seeds = seeds + damping * step * frame.width
        finite = np.isfinite(seeds).all(axis=(1, 2))
        seeds, jacobians = seeds[finite], jacobians[finite]
    return np.concatenate(closed) if any(map(len, closed)) else stalled


@compiled
def newton_step(jacobians: Floats, residuals: Floats) -> Floats:
    """Solve J[k] d[k] - d[k + 1] = -r[k] round each cycle.

    Givens rotations eliminate one point at a time. Multiplying the Jacobians out would lose every digit
    on a long orbit.
    """
    count, period = residuals.shape[0], residuals.shape[1]
    d = np.empty((count, period, 2))
    kept = np.empty((period, 2, 7))
    rows = np.empty((4, 7))  # columns: d[k], d[0], d[k + 1], right-hand side
    for n in range(count):
        rows[:] = 0.0
        for i in range(2):
            rows[i, i], rows[i, 6] = -1.0, -residuals[n, 0, i]
            rows[i, 2], rows[i, 3] = jacobians[n, 0, i, 0], jacobians[n, 0, i, 1]
        for k in range(1, period):
            rows[2:] = 0.0
            for i in range(2):
                rows[2 + i, 0], rows[2 + i, 1] = jacobians[n, k, i, 0], jacobians[n, k, i, 1]
                rows[2 + i, 4 + i], rows[2 + i, 6] = -1.0, -residuals[n, k, i]
            for pivot in range(2):
                for row in range(pivot + 1, 4):
                    length = np.sqrt(rows[pivot, pivot] ** 2 + rows[row, pivot] ** 2)
                    if length > 0:
                        c, s = rows[pivot, pivot] / length, rows[row, pivot] / length
                        for j in range(7):
                            upper, lower = rows[pivot, j], rows[row, j]
                            rows[pivot, j], rows[row, j] = c * upper + s * lower, c * lower - s * upper
            for i in range(2):
                for j in range(7):
                    kept[k, i, j], rows[i, j] = rows[i, j], rows[2 + i, j]
                rows[i, 0], rows[i, 1], rows[i, 4], rows[i, 5] = rows[i, 4], rows[i, 5], 0.0, 0.0
        a, b = rows[0, 0] + rows[0, 2], rows[0, 1] + rows[0, 3]
        c, e = rows[1, 0] + rows[1, 2], rows[1, 1] + rows[1, 3]
        d[n, 0, 0] = (e * rows[0, 6] - b * rows[1, 6]) / (a * e - b * c)
        d[n, 0, 1] = (a * rows[1, 6] - c * rows[0, 6]) / (a * e - b * c)
        for k in range(period - 1, 0, -1):
            for i in (1, 0):
                rest = kept[k, i, 6] - (kept[k, 0, 1] * d[n, k, 1] if i == 0 else 0.0)
                for j in range(2):
                    rest -= kept[k, i, 2 + j] * d[n, 0, j] + kept[k, i, 4 + j] * d[n, (k + 1) % period, j]
                d[n, k, i] = rest / kept[k, i, i]
    return d
