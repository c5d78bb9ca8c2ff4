"""A linear-quadratic regulator along a planned run (Anderson and Moore, Optimal Control, 1990).

With δ the deviation from the run and u the input, each row of the run has δ[k + 1] = A δ[k] + B u[k] + d. A backward
Riccati recursion gives the input u = u₀ − K δ that makes Σ δᵀ Q δ + r u² least. Only δ across the flow counts, so the
oscillator keeps its own time. A coordinate that must stay positive is taken by its logarithm.
"""

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.observation.kalman import Estimate, Model, propagate
from rtencoder.jit import folded, lean


def new_rows(count: int, size: int) -> Array:
    """Records for a state of this size: the run's `place`, a covector for a deviation's share `along` the flow, and the
    rest as above. The cost to go is δᵀ P δ + 2 pᵀ δ."""
    vectors, matrices = ("place", "along", "K", "B", "d"), ("A", "P")
    fields = [(name, float, (size,) * (1 + (name in matrices))) for name in (*vectors, *matrices)]
    return np.zeros(count, np.dtype([*fields, ("u0", float)], align=True))


@folded
def placed(model: Model, value: float, i: int) -> float:
    """A coordinate as the regulator takes it."""
    return float(np.log(value) if model.positive[i] else value)


@folded
def apart(one: float, other: float, wrap: float) -> float:
    """Their difference, the short way round if they are angles."""
    return float(one - other - wrap * np.rint((one - other) / wrap) if wrap else one - other)


@lean
def linearise(model: Model, states: Floats, wraps: Floats, room: Estimate, rows: Array) -> None:
    """Fill the places, A, B and d of `rows`, from `states` one `model.lapse` apart. The model has the input's slope."""
    size = len(model.wraps)
    for k in range(len(rows)):
        state, row = states[k], rows[k]
        propagate(model, state, room, 1.0)
        for i in range(size):
            unit = room.predicted[i] if model.positive[i] else 1.0
            row["place"][i], row["B"][i] = placed(model, state[i], i), room.slopes[i, size] / unit
            row["d"][i] = apart(placed(model, room.predicted[i], i), placed(model, states[k + 1, i], i), wraps[i])
            for j in range(size):
                row["A"][i, j] = room.slopes[i, j] * (state[j] if model.positive[j] else 1.0) / unit


@lean
def take_across(rows: Array, metric: Floats, wraps: Floats, flow: Floats) -> None:
    """Fill each row's covector, and remove from the row before all that leads along the flow."""
    size = len(flow)
    for k in range(1, len(rows) - 1):
        row, before, length = rows[k], rows[k - 1], 0.0
        for i in range(size):
            flow[i] = apart(rows[k + 1]["place"][i] + row["d"][i], before["place"][i] - before["d"][i], wraps[i]) / 2
            length += metric[i] * flow[i] ** 2
        for i in range(size):
            row["along"][i] = metric[i] * flow[i] / length
        _remove_along(before["B"], row["along"], flow)
        _remove_along(before["d"], row["along"], flow)
        for j in range(size):
            _remove_along(before["A"][:, j], row["along"], flow)


@folded
def _remove_along(vector: Floats, covector: Floats, flow: Floats) -> None:
    share = 0.0
    for i in range(len(flow)):
        share += covector[i] * vector[i]
    for i in range(len(flow)):
        vector[i] -= share * flow[i]


@lean
def solve(rows: Array, metric: Floats, price: float, work: Floats) -> None:
    """Fill K, u₀ and P, with Q the diagonal `metric` and r the `price`. `work` has three more rows than a matrix."""
    size = len(rows[0]["B"])
    pa, pb, h, p = work[:size], work[size], work[size + 1], work[size + 2]
    for k in range(len(rows) - 2, -1, -1):
        row, later, weight, pull = rows[k], rows[k + 1]["P"], price, 0.0
        a, b, gains = row["A"], row["B"], row["K"]
        for i in range(size):
            pb[i], h[i] = 0.0, p[i]
            for j in range(size):
                pb[i] += later[i, j] * b[j]
                h[i] += later[i, j] * row["d"][j]
                pa[i, j] = 0.0
                for m in range(size):
                    pa[i, j] += later[i, m] * a[m, j]
            weight, pull = weight + b[i] * pb[i], pull + b[i] * h[i]
        row["u0"] = -pull / weight
        for j in range(size):
            gains[j] = p[j] = 0.0
            for i in range(size):
                gains[j] += pb[i] * a[i, j] / weight
                p[j] += a[i, j] * h[i]
            p[j] -= gains[j] * pull
        for i in range(size):
            for j in range(i + 1):
                total = metric[i] * (i == j) - weight * gains[i] * gains[j]
                for m in range(size):
                    total += a[m, i] * pa[m, j]
                row["P"][i, j] = row["P"][j, i] = total
