"""A linear-quadratic regulator along a planned trajectory (Anderson and Moore, Optimal Control, 1990).

The trajectory is a table with one row for each time step. With δ the deviation from it and u the input, row k holds the
linearised dynamics δ[k + 1] = A δ[k] + B u[k] + d. A backward Riccati recursion gives the input u = u₀ − K δ that
minimises Σ δᵀ Q δ + r u². Only the part of δ across the flow is penalised, so the oscillator keeps its own time. A
coordinate that must stay positive is represented by its logarithm.
"""

from typing import Any

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.observation.kalman import Estimate, Model, propagate
from rtencoder.jit import folded, lean


def new_rows(count: int, size: int) -> Array:
    """Allocate the table of a trajectory: `count` rows, for a state of dimension `size`.

    `coordinates` is the planned state. The product of `flow_covector` with a deviation is the deviation's component
    along the flow, in rows. A, B, d, K and u0 are as in the module's docstring, and the cost to go is δᵀ P δ + 2 pᵀ δ.
    """
    fields: list[Any] = [(name, float, (size,)) for name in ("coordinates", "flow_covector", "K", "B", "d")]
    fields += [(name, float, (size, size)) for name in ("A", "P")]
    return np.zeros(count, np.dtype([*fields, ("u0", float)], align=True))


@folded
def regulator_coordinate(model: Model, value: float, i: int) -> float:
    """Return coordinate i as the regulator represents it: its logarithm if it must stay positive, or else itself."""
    return float(np.log(value) if model.positive[i] else value)


@folded
def wrapped_difference(one: float, other: float, period: float) -> float:
    """Return `one` − `other`. For an angle, whose `period` is not 0, the difference is taken the short way round."""
    return float(one - other - period * np.rint((one - other) / period) if period else one - other)


@lean
def linearise(model: Model, states: Floats, wraps: Floats, workspace: Estimate, rows: Array) -> None:
    """Fill the coordinates, A, B and d of `rows`, from `states` that are one `model.lapse` apart.

    The model must also give the derivative with respect to the input. `workspace` is overwritten.
    """
    size = len(model.wraps)
    for k in range(len(rows)):
        state = states[k]
        row = rows[k]
        propagate(model, state, workspace, 1.0)
        for i in range(size):
            unit = workspace.predicted[i] if model.positive[i] else 1.0
            row["coordinates"][i] = regulator_coordinate(model, state[i], i)
            row["B"][i] = workspace.slopes[i, size] / unit
            row["d"][i] = wrapped_difference(
                regulator_coordinate(model, workspace.predicted[i], i),
                regulator_coordinate(model, states[k + 1, i], i),
                wraps[i],
            )
            for j in range(size):
                row["A"][i, j] = workspace.slopes[i, j] * (state[j] if model.positive[j] else 1.0) / unit


@lean
def project_across_flow(rows: Array, metric: Floats, wraps: Floats, flow: Floats) -> None:
    """Fill each row's `flow_covector`, and project the flow's direction out of the previous row's A, B and d.

    `flow` is a workspace for that direction, which is found by central differences.
    """
    size = len(flow)
    for k in range(1, len(rows) - 1):
        row = rows[k]
        previous = rows[k - 1]
        squared_norm = 0.0
        for i in range(size):
            flow[i] = (
                wrapped_difference(
                    rows[k + 1]["coordinates"][i] + row["d"][i], previous["coordinates"][i] - previous["d"][i], wraps[i]
                )
                / 2
            )
            squared_norm += metric[i] * flow[i] ** 2
        for i in range(size):
            row["flow_covector"][i] = metric[i] * flow[i] / squared_norm
        _project_out(previous["B"], row["flow_covector"], flow)
        _project_out(previous["d"], row["flow_covector"], flow)
        for j in range(size):
            _project_out(previous["A"][:, j], row["flow_covector"], flow)


@folded
def _project_out(vector: Floats, covector: Floats, flow: Floats) -> None:
    """Subtract from `vector`, in place, its component along `flow`, as `covector` measures it."""
    component = 0.0
    for i in range(len(flow)):
        component += covector[i] * vector[i]
    for i in range(len(flow)):
        vector[i] -= component * flow[i]


@lean
def solve_riccati(rows: Array, metric: Floats, input_weight: float, work: Floats) -> None:
    """Fill K, u₀ and P by the backward Riccati recursion, with Q = diag(`metric`) and r = `input_weight`.

    `work` is an array of zeros, (size + 3, size).
    """
    size = len(rows[0]["B"])
    pa = work[:size]  # P A, where P is that of the next row
    pb = work[size]  # P B
    h = work[size + 1]  # P d + p
    p = work[size + 2]  # the linear term of the cost to go
    for k in range(len(rows) - 2, -1, -1):
        row = rows[k]
        next_cost = rows[k + 1]["P"]
        curvature = input_weight  # r + Bᵀ P B
        gradient = 0.0  # Bᵀ h
        a = row["A"]
        b = row["B"]
        gains = row["K"]
        for i in range(size):
            pb[i] = 0.0
            h[i] = p[i]
            for j in range(size):
                pb[i] += next_cost[i, j] * b[j]
                h[i] += next_cost[i, j] * row["d"][j]
                pa[i, j] = 0.0
                for m in range(size):
                    pa[i, j] += next_cost[i, m] * a[m, j]
            curvature = curvature + b[i] * pb[i]
            gradient = gradient + b[i] * h[i]
        row["u0"] = -gradient / curvature
        for j in range(size):
            gains[j] = p[j] = 0.0
            for i in range(size):
                gains[j] += pb[i] * a[i, j] / curvature
                p[j] += a[i, j] * h[i]
            p[j] -= gains[j] * gradient
        for i in range(size):
            for j in range(i + 1):
                total = metric[i] * (i == j) - curvature * gains[i] * gains[j]
                for m in range(size):
                    total += a[m, i] * pa[m, j]
                row["P"][i, j] = row["P"][j, i] = total
