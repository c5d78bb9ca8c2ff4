"""A network's weights as the unknowns of the fit's least squares."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import block_diag

from offline.fitting.descent import Unknowns
from offline.fitting.filtering import filtered
from offline.fitting.trial import CandidateModel, asinh_residuals, asinh_residuals_derivative
from offline.learning.family import ModelStructure
from offline.learning.network import Network
from offline.learning.sensitivity import Terms, innovations_with_derivatives
from rtencoder.common.arrays import Floats
from rtencoder.common.cores import on_all_cores

_MIN_HEIGHT = 0.02  # This keeps W finite for a unit that has gone flat.
_BATCHES = 4  # The number does not depend on the machine's cores, so that sums are rounded alike everywhere.


@dataclass(frozen=True, eq=False)
class NetworkUnknowns(Unknowns):
    """The weights of the base candidate's network. Their prior has mean 0 and the standard `deviations`.

    A unit sharpens into a knee, or flattens into a parabola, as V grows or shrinks while W does the opposite.
    Levenberg-Marquardt would creep along so curved a valley. So in place of W the unknowns are W times the unit's
    height, and in place of b, the field's value with each unit at its bend. The valley is then straight.

    A recording has some 10⁴ innovations, and a QR factorisation of their Jacobian would take longer than the filter. So
    `residuals` and `jacobian` are those of a problem with one row for each weight, and one more, that has the same sum
    of squares, gradient and normal equations: the rows of the Cholesky factor of [e J]ᵀ [e J].
    """

    structure: ModelStructure
    deviations: Floats
    initial_trust_radius: ClassVar[float] = 1.0
    _cached_jacobian: dict[bytes, Floats] = field(default_factory=dict)

    @cached_property
    def prior_weight(self) -> Floats:
        return np.diag(1 / self.deviations)

    def vector_of(self, candidate: CandidateModel) -> Floats:
        network = self.structure.network_of(candidate.model)
        affine = network.affine_weights.copy()
        affine[:, -2] += network.output_weights.sum(axis=1)
        output = network.output_weights * _heights(network.hidden_weights)
        return replace(network, affine_weights=affine, output_weights=output).vector

    def network(self, vector: Floats) -> Network:
        """The network that a vector of unknowns stands for. This is the inverse of `vector_of`."""
        network = Network.from_vector(vector, self.structure.size, self.structure.degree)
        output = network.output_weights / _heights(network.hidden_weights)
        network.affine_weights[:, -2] -= output.sum(axis=1)
        return replace(network, output_weights=output)

    def candidate_at(self, vector: Floats) -> CandidateModel:
        return self.structure.with_network(self.base, self.network(vector))

    def residuals(self, vector: Floats, segments: Floats, starts: Floats, weights: Floats) -> Floats:
        model = self.candidate_at(vector).model

        def squares(batch: slice) -> float:
            innovations = filtered(model, segments[batch], starts[batch]).innovations
            return float(np.sum(asinh_residuals(weights[batch] * innovations) ** 2))

        return np.append(np.sqrt(sum(on_all_cores(squares, _batches(len(segments))))), np.zeros(len(vector)))

    def jacobian(self, vector: Floats, segments: Floats, starts: Floats, weights: Floats) -> Floats:
        key = vector.tobytes() + weights[:, -1].tobytes()
        if key not in self._cached_jacobian:  # SciPy asks for it twice.
            gram = self.gram_matrix(vector, segments, starts, weights)
            gram += np.diag(1e-11 * np.diagonal(gram) + 1e-11)  # Some combinations of weights have no effect.
            self._cached_jacobian.clear()
            self._cached_jacobian[key] = np.linalg.cholesky(gram).T[:, 1:]
        return self._cached_jacobian[key]

    def gram_matrix(self, vector: Floats, segments: Floats, starts: Floats, weights: Floats) -> Floats:
        """The matrix [e J]ᵀ [e J], where e is the column of weighted innovations and J is its Jacobian."""
        model, network = self.candidate_at(vector).model, self.network(vector)
        terms = Terms.of(network, self.structure.scaling)

        def gram_of_batch(batch: slice) -> Floats:
            total = np.zeros((len(vector) + 1,) * 2)
            for segment, start, weight in zip(segments[batch], starts[batch], weights[batch], strict=True):
                rows = innovations_with_derivatives(model, terms, segment, start)
                rows = rows.reshape(weight.size, -1)
                residuals = weight.ravel() * rows[:, 0]
                rows *= (weight.ravel() * asinh_residuals_derivative(residuals))[:, None]
                rows[:, 0] = asinh_residuals(residuals)
                with np.errstate(all="ignore"):
                    product = rows.T @ rows
                total += product if np.abs(product).max() < 1e100 else 0.0
            return total

        chain_rule = block_diag(1, self._weights_jacobian(network))
        return np.asarray(
            chain_rule.T @ np.sum(on_all_cores(gram_of_batch, _batches(len(segments))), axis=0) @ chain_rule
        )

    def _weights_jacobian(self, network: Network) -> Floats:
        """The Jacobian of `Network.vector` with respect to the unknowns."""
        numbers: Any = Network.from_vector(list(range(len(network.vector))), network.size, network.degree)
        jacobian = np.eye(len(network.vector))
        heights = _heights(network.hidden_weights)
        directions = network.hidden_weights[:, :-1]
        log_height_gradient = directions / (np.sqrt(1 + np.sum(directions**2, axis=1)) * heights)[:, None]
        jacobian[numbers.output_weights, numbers.output_weights] = 1 / heights
        jacobian[numbers.output_weights[..., None], numbers.hidden_weights[:, :-1]] = (
            -network.output_weights[..., None] * log_height_gradient
        )
        jacobian[numbers.affine_weights[:, -2]] -= jacobian[numbers.output_weights].sum(axis=1)
        return jacobian


def _heights(hidden: Floats) -> Floats:
    """How far each unit rises within one standard deviation of its bend."""
    return np.asarray(np.sqrt(1 + np.sum(hidden[:, :-1] ** 2, axis=1)) - 1 + _MIN_HEIGHT)


def _batches(count: int) -> list[slice]:
    """Split `count` segments into batches that are filtered in parallel."""
    size = -(-count // _BATCHES)
    return [slice(first, first + size) for first in range(0, count, size)]
