"""Newton's method with multiple shooting: from a close return to the periodic orbit that shadows it.

All p points are unknowns, and the residuals are r[k] = F(z[k]) − z[k + 1], round the cycle, with F the return map. So
no step multiplies the stretching of a whole period, which would leave no digit of a long orbit.
"""

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.jit import compiled, lean
from rtencoder.partition.model import Frame
from rtencoder.systems.flow import Flow

# An orbit is closed when its residual, in widths, is about the rounding error of one integrated cycle. A smaller one is
# never reached, and a much larger one could not tell a repeated orbit from a new one.
_CLOSED_RESIDUAL = 1e-11
_STALLED_RESIDUAL = 1e-8  # accepted if no seed closes, since rounding in a very thin attractor can prevent that
_REUSE_JACOBIAN_RESIDUAL = 1e-7  # below this, the Jacobians of the step before will do
_DIVERGED_RESIDUAL = 0.5  # a seed whose residual reaches this is given up
# Newton's step is damped to this many widths. A longer one may leap across a fold; with a shorter one, a distant seed
# runs out of iterations.
_LONGEST_STEP = 0.05


def close(flow: Flow, frame: Frame, seeds: Floats, iterations: int = 14) -> Floats:
    """Return the periodic orbits that `seeds` (n, period, size) converge to. Seeds that fail are left out."""
    return close_numbered(flow, frame, seeds, iterations)[1]


def close_numbered(flow: Flow, frame: Frame, seeds: Floats, iterations: int = 14) -> tuple[Ints, Floats]:
    """Return the indices of the seeds that converge, and their periodic orbits (n, period, size)."""
    numbers = np.arange(len(seeds))
    closed = [stalled := (numbers[:0], seeds[:0])]
    jacobians = np.full((*seeds.shape, flow.size), np.nan)
    for _ in range(iterations):
        if not len(seeds):
            break
        images = flow.step(seeds)
        with np.errstate(all="ignore"):
            residuals = (images - np.roll(seeds, -1, axis=1)) / frame.scale
            worst = np.abs(residuals).reshape(len(seeds), -1).max(axis=1)
            closed.append((numbers[worst < _CLOSED_RESIDUAL], seeds[worst < _CLOSED_RESIDUAL]))
            stalled = numbers[worst < _STALLED_RESIDUAL], seeds[worst < _STALLED_RESIDUAL]
            going = (worst >= _CLOSED_RESIDUAL) & (worst < _DIVERGED_RESIDUAL)
            seeds, jacobians, moved = seeds[going], jacobians[going], worst[going] > _REUSE_JACOBIAN_RESIDUAL
            moved |= np.isnan(jacobians[:, 0, 0, 0])
            jacobians[moved] = flow.jacobians(seeds[moved], images[going][moved], frame.scale)
            step = newton_step(jacobians, np.ascontiguousarray(residuals[going]))
            damping = np.minimum(1, _LONGEST_STEP / np.abs(step).max(axis=(1, 2), keepdims=True))
            seeds = seeds + damping * step * frame.scale
        finite = np.isfinite(seeds).all(axis=(1, 2))
        numbers, seeds, jacobians = numbers[going][finite], seeds[finite], jacobians[finite]
    numbers, cycles = map(np.concatenate, zip(*closed, strict=True))
    return (numbers, cycles) if len(numbers) else stalled


@compiled
def newton_step(jacobians: Floats, residuals: Floats) -> Floats:
    """Solve J[k] d[k] - d[k + 1] = -r[k] round each cycle.

    Givens rotations eliminate one point at a time. Multiplying the Jacobians out would lose every digit
    on a long orbit.
    """
    count, period, size = residuals.shape
    d, kept = np.empty((count, period, size)), np.empty((period, size, 3 * size + 1))
    rows = np.empty((2 * size, 3 * size + 1))  # columns: d[k], d[0], d[k + 1], right-hand side
    for n in range(count):
        rows[:] = 0.0
        for i in range(size):
            rows[i, i], rows[i, -1] = -1.0, -residuals[n, 0, i]
            for j in range(size):
                rows[i, size + j] = jacobians[n, 0, i, j]
        for k in range(1, period):
            rows[size:] = 0.0
            for i in range(size):
                rows[size + i, 2 * size + i], rows[size + i, -1] = -1.0, -residuals[n, k, i]
                for j in range(size):
                    rows[size + i, j] = jacobians[n, k, i, j]
            _triangulate(rows, size)
            for i in range(size):
                for j in range(3 * size + 1):
                    kept[k, i, j], rows[i, j] = rows[i, j], rows[size + i, j]
                for j in range(size):
                    rows[i, j], rows[i, 2 * size + j] = rows[i, 2 * size + j], 0.0
        for i in range(size):  # the cycle has come round, so d[k] is d[0]
            for j in range(size):
                rows[i, j] += rows[i, size + j]
        _triangulate(rows[:size], size)
        _substitute(rows, d[n, 0])
        for k in range(period - 1, 0, -1):
            for i in range(size):
                for j in range(size):
                    kept[k, i, -1] -= (
                        kept[k, i, size + j] * d[n, 0, j] + kept[k, i, 2 * size + j] * d[n, (k + 1) % period, j]
                    )
            _substitute(kept[k], d[n, k])
    return d


@lean
def _triangulate(rows: Floats, columns: int) -> None:
    """Rotate the rows until their first columns are 0 below the diagonal."""
    for pivot in range(columns):
        for row in range(pivot + 1, len(rows)):
            length = np.sqrt(rows[pivot, pivot] ** 2 + rows[row, pivot] ** 2)
            if length > 0:
                c, s = rows[pivot, pivot] / length, rows[row, pivot] / length
                for j in range(rows.shape[1]):
                    upper, lower = rows[pivot, j], rows[row, j]
                    rows[pivot, j], rows[row, j] = c * upper + s * lower, c * lower - s * upper


@lean
def _substitute(rows: Floats, unknowns: Floats) -> None:
    """Back-substitute: solve the upper triangle in the first columns, with the last column as the right-hand side."""
    for i in range(len(unknowns) - 1, -1, -1):
        rest = rows[i, -1]
        for j in range(i + 1, len(unknowns)):
            rest -= rows[i, j] * unknowns[j]
        unknowns[i] = rest / rows[i, i]
