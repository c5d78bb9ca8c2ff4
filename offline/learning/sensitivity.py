"""The derivatives of a Kalman filter's innovations with respect to all the weights of a network, in one pass.

With the filter's gains K held fixed, the sensitivity S = ∂state/∂θ of the state to the weights θ follows

    S ← (I − K H) (F S + ∂step/∂θ),    and an innovation's derivative is −H (F S + ∂step/∂θ)

as in L. Ljung, System Identification: Theory for the User (1999), chapter 10. F is the Jacobian of one sample's step,
and H that of the measurement. ∂step/∂θ is the integral of ∂field/∂θ along the step, taken by the trapezoid rule.
"""

from typing import NamedTuple

import numpy as np

from offline.learning.network import MAX_DEGREE, Network, monomials
from rtencoder.common.arrays import Floats, Ints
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
    """The network takes (x − `centre`) × `inverse_scale`, and its outputs are multiplied by `output_scale`."""

    centre: Floats
    inverse_scale: Floats
    output_scale: Floats


class Terms(NamedTuple):
    """What the kernel needs of a network to find ∂field/∂θ."""

    scaling: Scaling
    factors: Ints  # [monomial, factor]: places in the network's input. A short product is filled up with that of the 1.
    output_weights: Floats
    hidden_weights: Floats

    @classmethod
    def of(cls, network: Network, scaling: Scaling) -> "Terms":
        products = monomials(network.size, network.degree)
        factors = np.full((len(products), MAX_DEGREE), network.size)
        for row, product in zip(factors, products, strict=True):
            row[: len(product)] = product
        return cls(scaling, factors, network.output_weights.copy(), network.hidden_weights.copy())


def innovations_with_derivatives(model: Model, terms: Terms, segment: Floats, start: Floats) -> Floats:
    """Filter one segment, and return [sample, channel, 1 + weights]: each innovation, and then its derivatives.

    All are 0 from the sample at which the filter diverges, if it does.
    """
    size, variables = len(model.wraps), len(terms.output_weights)
    weight_count = variables * (variables + 2 + len(terms.factors))
    weight_count += terms.output_weights.size + terms.hidden_weights.size
    out = np.zeros((len(segment), len(model.rows), 1 + weight_count))
    model_copy = model._replace(values=model.values.copy())
    work = np.zeros((size, weight_count)), np.zeros((size, weight_count)), np.ones(variables + 2)
    _filter_with_sensitivity(model_copy, new_estimate(model, 0), terms, segment, start, out, work)
    return out


@lean
def _filter_with_sensitivity(
    model: Model,
    estimate: Estimate,
    terms: Terms,
    segment: Floats,
    start: Floats,
    out: Floats,
    work: tuple[Floats, Floats, Floats],
) -> None:
    """Run the filter and the recursion for S, and fill `out`. `work` holds two arrays for S and the network's input."""
    size, channels = len(model.wraps), len(model.rows)
    sensitivity, propagated, network_input = work
    half_step = 0.5 * model.lapse * model.values[-1]
    restart(model, estimate, start)
    for k in range(len(segment)):
        if segment.shape[1] > channels:
            model.values[0] = segment[k, channels]
        network_input[-1] = model.values[0]
        _add_field_derivatives(terms, estimate.mean, network_input, half_step, sensitivity)
        add_process_noise(model, estimate, model.process_noise)
        propagate(model, estimate.mean, estimate, 1.0)
        predict(model, estimate, size)
        for i in range(size):
            _clear(propagated[i])
            for j in range(size):
                _add_multiple(propagated[i], estimate.slopes[i, j], sensitivity[j])
        sensitivity, propagated = propagated, sensitivity
        _add_field_derivatives(terms, estimate.mean, network_input, half_step, sensitivity)
        for c in range(channels):
            innovation, variance = correct(model, estimate, c, segment[k, c])
            if not (np.isfinite(innovation) and 0 < variance < np.inf and is_sound(model, estimate.mean)):
                return
            if innovation == 0:  # The sample is clipped, so the filter skipped it.
                continue
            row, derivatives = model.rows[c], out[k, c, 1:]
            out[k, c, 0] = innovation
            for j in range(size):
                if row >= size:
                    _add_multiple(derivatives, -model.gains[c] * estimate.slopes[row, j], sensitivity[j])
                elif row == j:
                    _add_multiple(derivatives, -model.gains[c], sensitivity[j])
            # `correct` leaves P Hᵀ in `estimate.work[0]`, so this factor is the Kalman gain K.
            for i in range(size):
                _add_multiple(sensitivity[i], estimate.work[0, i] / variance, derivatives)


@fused
def _clear(target: Floats) -> None:
    for p in range(len(target)):
        target[p] = 0.0


@fused
def _add_multiple(target: Floats, factor: float, source: Floats) -> None:
    for p in range(len(target)):
        target[p] += factor * source[p]


@fused
def _add_field_derivatives(
    terms: Terms,
    state: Floats,
    network_input: Floats,
    factor: float,
    sensitivity: Floats,
) -> None:
    """Add `factor` times ∂field/∂θ to S, in the order of `Network.vector`.

    `network_input` ends with 1 and the input u. Its first entries are overwritten with the scaled state.
    """
    scaling, factors, output_weights, hidden_weights = terms
    size, units = output_weights.shape
    first_product = size * (size + 2)
    first_output = first_product + size * len(factors)
    first_hidden = first_output + size * units
    for j in range(size):
        network_input[j] = (state[j] - scaling.centre[j]) * scaling.inverse_scale[j]
    for i in range(size):
        for j in range(size + 2):
            sensitivity[i, i * (size + 2) + j] += factor * scaling.output_scale[i] * network_input[j]
    for monomial in range(len(factors)):
        product = factor
        for place in range(MAX_DEGREE):
            product *= network_input[factors[monomial, place]]
        for i in range(size):
            sensitivity[i, first_product + i * len(factors) + monomial] += scaling.output_scale[i] * product
    for unit in range(units):
        argument = 0.0
        for j in range(size + 1):
            argument += hidden_weights[unit, j] * network_input[j]
        value = np.sqrt(1 + argument * argument)
        unit_derivative = argument / value
        for i in range(size):
            rate = factor * scaling.output_scale[i]
            sensitivity[i, first_output + i * units + unit] += rate * value
            for j in range(size + 1):
                sensitivity[i, first_hidden + unit * (size + 1) + j] += (
                    rate * output_weights[i, unit] * unit_derivative * network_input[j]
                )
