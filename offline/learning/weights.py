"""A network's weights as the unknowns of the fit's least squares."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import block_diag

from offline.fitting.descent import Unknowns
from offline.fitting.filtering import filtered
from offline.fitting.trial import Trial, slope_of_tamed, tamed
from offline.learning.family import Family
from offline.learning.network import Network
from offline.learning.sensitivity import innovations_with_slopes
from rtencoder.common.arrays import Floats
from rtencoder.common.cores import on_all_cores

_LEAST_HEIGHT = 0.02  # keeps W finite for a unit that has gone flat
_SHARES = 4  # Segments are split into so many jobs on any machine, so that sums are rounded alike.


@dataclass(frozen=True, eq=False)
class Weights(Unknowns):
    """The weights of the base's network. Before the record is seen, each is 0 with one of these `deviations`.

    A unit sharpens into a knee, or flattens into a square, as V grows or shrinks while W does the opposite. A descent
    would creep along so curved a valley. So in place of W the unknowns are W times the unit's height, and in place of
    b, the field's value with each unit at its bend. The valley is then straight.

    A record has some 10⁴ innovations, and a QR factorisation of all their slopes would take longer than the filter. So
    `errors` and `slopes` are those of a problem with one row for each weight, and one more, that has the same sum of
    squares, gradient and normal equations: the rows of the Cholesky factor of [e J]ᵀ [e J].
    """

    family: Family
    deviations: Floats
    first_step: ClassVar[float] = 1.0
    _latest: dict[bytes, Floats] = field(default_factory=dict)

    @cached_property
    def pull(self) -> Floats:
        return np.diag(1 / self.deviations)

    def place_of(self, trial: Trial) -> Floats:
        network = self.family.network_of(trial.model)
        linear = network.linear.copy()
        linear[:, -2] += network.outer.sum(axis=1)
        return Network(linear, network.outer * _heights(network.inner), network.inner).vector

    def network(self, vector: Floats) -> Network:
        """The one at this place."""
        linear, outer, inner = vars(Network.from_vector(vector, self.family.size)).values()
        outer = outer / _heights(inner)
        linear[:, -2] -= outer.sum(axis=1)
        return Network(linear, outer, inner)

    def trial(self, vector: Floats) -> Trial:
        return self.family.with_network(self.base, self.network(vector))

    def errors(self, vector: Floats, segments: Floats, starts: Floats, weights: Floats) -> Floats:
        model = self.trial(vector).model

        def squares(share: slice) -> float:
            innovations = filtered(model, segments[share], starts[share]).innovations
            return float(np.sum(tamed(weights[share] * innovations) ** 2))

        return np.append(np.sqrt(sum(on_all_cores(squares, _shares(len(segments))))), np.zeros(len(vector)))

    def slopes(self, vector: Floats, segments: Floats, starts: Floats, weights: Floats) -> Floats:
        if (key := vector.tobytes() + weights[:, -1].tobytes()) not in self._latest:  # SciPy asks twice.
            products = self.products(vector, segments, starts, weights)
            products += np.diag(1e-11 * np.diagonal(products) + 1e-11)  # Some combinations of weights do nothing.
            self._latest.clear()
            self._latest[key] = np.linalg.cholesky(products).T[:, 1:]
        return self._latest[key]

    def products(self, vector: Floats, segments: Floats, starts: Floats, weights: Floats) -> Floats:
        """[e J]ᵀ [e J], for the weighted innovations e and their slopes J."""
        model, network = self.trial(vector).model, self.network(vector)
        layers = self.family.scaling, network.outer, network.inner

        def summed(share: slice) -> Floats:
            total = np.zeros((len(vector) + 1,) * 2)
            for segment, start, weight in zip(segments[share], starts[share], weights[share], strict=True):
                rows = innovations_with_slopes(model, *layers, segment, start)
                rows = rows.reshape(weight.size, -1)
                errors = weight.ravel() * rows[:, 0]
                rows *= (weight.ravel() * slope_of_tamed(errors))[:, None]
                rows[:, 0] = tamed(errors)
                with np.errstate(all="ignore"):
                    product = rows.T @ rows
                total += product if np.abs(product).max() < 1e100 else 0.0
            return total

        change = block_diag(1, self._weights_against_place(network))
        return np.asarray(change.T @ np.sum(on_all_cores(summed, _shares(len(segments))), axis=0) @ change)

    def _weights_against_place(self, network: Network) -> Floats:
        """The slopes of `Network.vector` against the unknowns."""
        numbers: Any = Network.from_vector(list(range(len(network.vector))), network.size)
        slopes, heights, directions = np.eye(len(network.vector)), _heights(network.inner), network.inner[:, :-1]
        growth = directions / (np.sqrt(1 + np.sum(directions**2, axis=1)) * heights)[:, None]
        slopes[numbers.outer, numbers.outer] = 1 / heights
        slopes[numbers.outer[..., None], numbers.inner[:, :-1]] = -network.outer[..., None] * growth
        slopes[numbers.linear[:, -2]] -= slopes[numbers.outer].sum(axis=1)
        return slopes


def _heights(inner: Floats) -> Floats:
    """How far each unit rises within a standard deviation of its bend."""
    return np.asarray(np.sqrt(1 + np.sum(inner[:, :-1] ** 2, axis=1)) - 1 + _LEAST_HEIGHT)


def _shares(count: int) -> list[slice]:
    size = -(-count // _SHARES)
    return [slice(first, first + size) for first in range(0, count, size)]
