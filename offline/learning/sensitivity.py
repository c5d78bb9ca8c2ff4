"""The slopes of a Kalman filter's innovations against all the weights of a network, in one pass.

With the filter's gains K held fixed, the slope S of the state against the weights θ follows

    S ← (I − K H) (F S + ∂step/∂θ),    and an innovation's slope is −H (F S + ∂step/∂θ)

as in L. Ljung, System Identification: Theory for the User (1999), chapter 10. The step's own slope is the integral of
∂field/∂θ along it, which is taken by the trapezoid rule.
"""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.kalman import (
    Estimate,
    Model,
    add_process_noise,
    correct,
    is_sound,
    new_estimate,
    predict,
    propagate,
    restart,
)
from rtencoder.jit import fused, lean


class Scaling(NamedTuple):
    """The network takes (x − centre) × reciprocal, and its outputs are multiplied by `rates`."""

    centre: Floats
    reciprocal: Floats
    rates: Floats


def innovations_with_slopes(
    model: Model, scaling: Scaling, outer: Floats, inner: Floats, segment: Floats, start: Floats
) -> Floats:
    """[sample, channel, column]: each innovation, and then its slopes. All are 0 from where the filter diverges."""
    size, variables = len(model.wraps), len(outer)
    count = variables * (variables + 2) + outer.size + inner.size
    out, own = np.zeros((len(segment), len(model.rows), 1 + count)), model._replace(values=model.values.copy())
    work = np.zeros((size, count)), np.zeros((size, count)), np.ones(variables + 2)
    _follow(own, new_estimate(model, 0), scaling, outer, inner, segment, start, out, work)
    return out


@lean
def _follow(
    model: Model,
    estimate: Estimate,
    scaling: Scaling,
    outer: Floats,
    inner: Floats,
    segment: Floats,
    start: Floats,
    out: Floats,
    work: tuple[Floats, Floats, Floats],
) -> None:
    size, channels, (slopes, moved, place) = len(model.wraps), len(model.rows), work
    half_step = 0.5 * model.lapse * model.values[-1]
    restart(model, estimate, start)
    for k in range(len(segment)):
        if segment.shape[1] > channels:
            model.values[0] = segment[k, channels]
        place[-1] = model.values[0]
        _add_field_slopes(scaling, outer, inner, estimate.mean, place, half_step, slopes)
        add_process_noise(model, estimate, model.process_noise)
        propagate(model, estimate.mean, estimate, 1.0)
        predict(model, estimate, size)
        for i in range(size):
            _clear(moved[i])
            for j in range(size):
                _add_multiple(moved[i], estimate.slopes[i, j], slopes[j])
        slopes, moved = moved, slopes
        _add_field_slopes(scaling, outer, inner, estimate.mean, place, half_step, slopes)
        for c in range(channels):
            innovation, expected = correct(model, estimate, c, segment[k, c])
            if not (np.isfinite(innovation) and 0 < expected < np.inf and is_sound(model, estimate.mean)):
                return
            if innovation == 0:  # The sample is at a rail, and was passed over.
                continue
            row, line = model.rows[c], out[k, c, 1:]
            out[k, c, 0] = innovation
            for j in range(size):
                if row >= size:
                    _add_multiple(line, -model.gains[c] * estimate.slopes[row, j], slopes[j])
                elif row == j:
                    _add_multiple(line, -model.gains[c], slopes[j])
            for i in range(size):
                _add_multiple(slopes[i], estimate.work[0, i] / expected, line)


@fused
def _clear(target: Floats) -> None:
    for p in range(len(target)):
        target[p] = 0.0


@fused
def _add_multiple(target: Floats, factor: float, source: Floats) -> None:
    for p in range(len(target)):
        target[p] += factor * source[p]


@fused
def _add_field_slopes(
    scaling: Scaling, outer: Floats, inner: Floats, state: Floats, place: Floats, factor: float, slopes: Floats
) -> None:
    """Add `factor` times ∂field/∂θ, in the order of `Network.vector`. `place` ends with 1 and the input."""
    size, units = outer.shape
    first_outer, first_inner = size * (size + 2), size * (size + 2) + size * units
    for j in range(size):
        place[j] = (state[j] - scaling.centre[j]) * scaling.reciprocal[j]
    for i in range(size):
        for j in range(size + 2):
            slopes[i, i * (size + 2) + j] += factor * scaling.rates[i] * place[j]
    for unit in range(units):
        argument = 0.0
        for j in range(size + 1):
            argument += inner[unit, j] * place[j]
        value = np.sqrt(1 + argument * argument)
        slope = argument / value
        for i in range(size):
            rate = factor * scaling.rates[i]
            slopes[i, first_outer + i * units + unit] += rate * value
            for j in range(size + 1):
                slopes[i, first_inner + unit * (size + 1) + j] += rate * outer[i, unit] * slope * place[j]
