"""A linear-quadratic regulator along a planned run (Anderson and Moore, Optimal Control, 1990).

With δ the deviation from the run and u the input, each row of the run has δ[k + 1] = A δ[k] + B u[k] + d. A backward
Riccati recursion gives the input u = u₀ − K δ that makes Σ δᵀ Q δ + r u² least. Only δ across the flow counts, so the
oscillator keeps its own time. A coordinate that must stay positive is taken by its logarithm.
"""

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.kalman import Model, launch, nudge
from rtencoder.jit import folded, lean
from rtencoder.systems.stepper import LANES, STATE

# The layout of a row: the run's place; a covector for a deviation's share along the flow; and the rest as above.
PLACE, ALONG, K, U0, B, D, A, P, COLUMNS = 0, 3, 6, 9, 10, 13, 16, 25, 34


@folded
def placed(model: Model, value: float, i: int) -> float:
    """A coordinate as the regulator takes it."""
    return float(np.log(value) if model.positive[i] else value)


@folded
def apart(one: float, other: float, wrap: float) -> float:
    """Their difference, the short way round if they are angles."""
    return float(one - other - wrap * np.rint((one - other) / wrap) if wrap else one - other)


@lean
def linearise(
    model: Model, control: int, push: float, states: Floats, wraps: Floats, lanes: Floats, rows: Floats
) -> None:
    """Fill the places, A, B and d of `rows`, from `states` one `model.lapse` apart. B is found by a small `push`."""
    own = model.values[control]
    for k in range(len(rows)):
        state, row = states[k], rows[k]
        model.values[control] = own + push
        launch(model, state, lanes, 1.0)
        for i in range(STATE):
            row[PLACE + i], row[B + i] = placed(model, state[i], i), lanes[i, 0]
        model.values[control] = own
        launch(model, state, lanes, 1.0)
        for i in range(STATE):
            unit = lanes[i, 0] if model.positive[i] else 1.0
            row[B + i] = (row[B + i] - lanes[i, 0]) / push / unit
            row[D + i] = apart(placed(model, lanes[i, 0], i), placed(model, states[k + 1, i], i), wraps[i])
            for j in range(LANES - 1):
                size = nudge(model, state, j) / (state[j] if model.positive[j] else 1.0)
                row[A + STATE * i + j] = (lanes[i, j + 1] - lanes[i, 0]) / unit / size


@lean
def take_across(rows: Floats, metric: Floats, wraps: Floats, flow: Floats) -> None:
    """Fill each row's covector, and remove from the row before all that leads along the flow."""
    for k in range(1, len(rows) - 1):
        row, before, size = rows[k], rows[k - 1], 0.0
        for i in range(STATE):
            flow[i] = apart(rows[k + 1, PLACE + i] + row[D + i], before[PLACE + i] - before[D + i], wraps[i]) / 2
            size += metric[i] * flow[i] ** 2
        for i in range(STATE):
            row[ALONG + i] = metric[i] * flow[i] / size
        for first, step in ((B, 1), (D, 1), (A, STATE), (A + 1, STATE), (A + 2, STATE)):
            share = 0.0
            for i in range(STATE):
                share += row[ALONG + i] * before[first + step * i]
            for i in range(STATE):
                before[first + step * i] -= share * flow[i]


@lean
def solve(rows: Floats, metric: Floats, price: float, work: Floats) -> None:
    """Fill K, u₀ and P, with Q the diagonal `metric` and r the `price`. The cost to go is δᵀ P δ + 2 pᵀ δ."""
    pa, pb, h, p = work[:STATE], work[STATE], work[STATE + 1], work[STATE + 2]
    for k in range(len(rows) - 2, -1, -1):
        row, later, weight, pull = rows[k], rows[k + 1], price, 0.0
        for i in range(STATE):
            pb[i], h[i] = 0.0, p[i]
            for j in range(STATE):
                pb[i] += later[P + STATE * i + j] * row[B + j]
                h[i] += later[P + STATE * i + j] * row[D + j]
                pa[i, j] = 0.0
                for m in range(STATE):
                    pa[i, j] += later[P + STATE * i + m] * row[A + STATE * m + j]
            weight, pull = weight + row[B + i] * pb[i], pull + row[B + i] * h[i]
        row[U0] = -pull / weight
        for j in range(STATE):
            row[K + j] = p[j] = 0.0
            for i in range(STATE):
                row[K + j] += pb[i] * row[A + STATE * i + j] / weight
                p[j] += row[A + STATE * i + j] * h[i]
            p[j] -= row[K + j] * pull
        for i in range(STATE):
            for j in range(i + 1):
                total = metric[i] * (i == j) - weight * row[K + i] * row[K + j]
                for m in range(STATE):
                    total += row[A + STATE * m + i] * pa[m, j]
                row[P + STATE * i + j] = row[P + STATE * j + i] = total
