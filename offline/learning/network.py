"""The learned vector field, a polynomial plus a network with one hidden layer:

    dx/dt = A z + b + B u + C p(z) + W √(1 + (V z + c)²)

u is the input, and z is the state x in units of its standard deviation. p(z) are the products of two variables, and
perhaps of three; they describe multipliers, and the mixing terms of lasers, fluids and reactions. A hidden unit bends
where V z + c = 0. With a large V it is a sharp knee, like a diode's, and with a small V it is a parabola. So a few
units describe most circuits, and each costs one square root. A field may have no products, or no units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.equations.functions import sqrt

_KNEE_SHARPNESS = 3.0  # The initial V of a knee, which then bends within a third of a standard deviation.
MAX_DEGREE = 3


@cache
def monomials(size: int, degree: int) -> tuple[tuple[int, ...], ...]:
    """The factors of each product of 2 to `degree` variables. Those of a lower degree come first."""
    return tuple(
        factors for count in range(2, degree + 1) for factors in combinations_with_replacement(range(size), count)
    )


@dataclass(frozen=True, eq=False)
class Network:
    """The weights, for n variables and H units. They may be numbers, or the expressions of a formula."""

    affine_weights: Floats  # (n, n + 2): the columns of A, then b, then B
    output_weights: Floats  # (n, H): W
    hidden_weights: Floats  # (H, n + 1): the columns of V, then c
    product_weights: Floats  # (n, monomials): C

    @classmethod
    def from_vector(cls, vector: Sequence[Any] | Floats, size: int, degree: int) -> "Network":
        """Unpack the weights of a network of `size` variables from the layout of `vector`."""
        products = len(monomials(size, degree))
        affine_weights, product_weights, rest = np.split(
            np.array(vector), [size * (size + 2), size * (size + 2 + products)]
        )
        units = len(rest) // (2 * size + 1)
        output_weights, hidden_weights = np.split(rest, [size * units])
        return cls(
            affine_weights.reshape(size, size + 2),
            output_weights.reshape(size, units),
            hidden_weights.reshape(units, size + 1),
            product_weights.reshape(size, products),
        )

    @classmethod
    def zero(cls, size: int) -> "Network":
        """A network with no products and no hidden units, whose output is 0."""
        return cls.from_vector(np.zeros(size * (size + 2)), size, 1)

    @property
    def vector(self) -> Floats:
        """All the weights as one vector: the affine, product, output and hidden weights, each row by row."""
        matrices = self.affine_weights, self.product_weights, self.output_weights, self.hidden_weights
        return np.concatenate([matrix.ravel() for matrix in matrices])

    @property
    def degree(self) -> int:
        """The degree of the polynomial, which is 1 if there are no products."""
        counts = [len(monomials(self.size, degree)) for degree in range(1, MAX_DEGREE + 1)]
        return 1 + counts.index(self.product_weights.shape[1])

    @property
    def size(self) -> int:
        """The number of state variables, n."""
        return len(self.affine_weights)

    @property
    def units(self) -> int:
        """The number of hidden units, H."""
        return len(self.hidden_weights)

    def __str__(self) -> str:
        kind = ("", "quadratic ", "cubic ")[self.degree - 1]
        return f"a {kind}field of {self.size} variables" + f" and {self.units} units" * bool(self.units)

    def expressions(self, state: Sequence[Any], input_value: Any) -> list[Any]:
        """The n outputs for one state and input, as expressions from which a formula is recorded."""
        arguments = [_dot(row, [*state, 1.0]) for row in self.hidden_weights]
        units = [sqrt(1 + argument * argument) for argument in arguments]
        terms = [*state, 1.0, input_value, *self._products(state), *units]
        return [_dot(row, terms) for row in np.hstack([self.affine_weights, self.product_weights, self.output_weights])]

    def _products(self, state: Sequence[Any] | Floats) -> list[Any]:
        return [math.prod((state[j] for j in rest), start=state[i]) for i, *rest in monomials(self.size, self.degree)]

    def features(self, states: Floats) -> Floats:
        """The regressors (m, n + 1 + monomials + H) that A, b, C and W multiply, for states (m, n)."""
        affine = np.column_stack([states, np.ones(len(states))])
        return np.column_stack([affine, *self._products(states.T), np.hypot(1, affine @ self.hidden_weights.T)])

    @property
    def coefficients(self) -> Floats:
        """The weights (n, regressors) of the `features`."""
        return np.hstack([self.affine_weights[:, :-1], self.product_weights, self.output_weights])

    def with_coefficients(self, coefficients: Floats) -> "Network":
        """A copy in which the `features` have these weights."""
        affine, products, output = np.hsplit(coefficients, np.cumsum([self.size + 1, self.product_weights.shape[1]]))
        return Network(np.column_stack([affine, self.affine_weights[:, -1]]), output, self.hidden_weights, products)

    def output(self, states: Floats) -> Floats:
        """The outputs (m, n) for states (m, n), with no input."""
        return np.asarray(self.features(states) @ self.coefficients.T)

    def with_degree(self, degree: int) -> "Network":
        """Add the products up to `degree` with C = 0, which leave the output as it is."""
        added = len(monomials(self.size, degree)) - self.product_weights.shape[1]
        return replace(self, product_weights=np.pad(self.product_weights, ((0, 0), (0, added))))

    def with_more_units(self, count: int, states: Floats, rng: np.random.Generator) -> "Network":
        """Add units with W = 0, which leave the output as it is. Each has a random V, and bends at one of `states`."""
        directions = rng.standard_normal((count, self.size))
        directions *= rng.uniform(0.3, 1.5, (count, 1)) / np.linalg.norm(directions, axis=1, keepdims=True)
        return self._with_units(directions, rng.choice(states, count))

    def with_knees(self, count: int, variable: int, states: Floats, rng: np.random.Generator) -> "Network":
        """Add sharp units with W = 0 that depend on one variable alone. Their bends are spread over its range."""
        quantiles = (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count
        directions = np.tile(_KNEE_SHARPNESS * np.eye(self.size)[variable], (count, 1))
        return self._with_units(directions, np.quantile(states, quantiles, axis=0))

    def _with_units(self, directions: Floats, bends: Floats) -> "Network":
        hidden_weights = np.vstack(
            [self.hidden_weights, np.column_stack([directions, -np.sum(directions * bends, axis=1)])]
        )
        output_weights = np.pad(self.output_weights, ((0, 0), (0, len(bends))))
        return replace(self, output_weights=output_weights, hidden_weights=hidden_weights)

    def transformed(self, matrix: Floats, shift: Floats) -> "Network":
        """The same vector field in the coordinates `matrix` @ (x − `shift`)."""
        inverse = np.eye(self.size + 1)
        inverse[:-1] = np.column_stack([np.linalg.inv(matrix), shift])
        # A polynomial is determined by its values at enough points, so a regression expands it exactly.
        polynomial = replace(self, output_weights=self.output_weights[:, :0], hidden_weights=self.hidden_weights[:0])
        points = np.random.default_rng(0).standard_normal((2 * len(polynomial.vector), self.size))
        values = polynomial.output(points @ inverse[:-1, :-1].T + shift)
        expanded = polynomial.with_coefficients(np.linalg.lstsq(polynomial.features(points), values, rcond=None)[0].T)
        return Network(
            matrix @ expanded.affine_weights,
            matrix @ self.output_weights,
            self.hidden_weights @ inverse,
            matrix @ expanded.product_weights,
        )


def _dot(weights: Floats, terms: Sequence[Any]) -> Any:
    """A dot product that is summed pairwise, so that a processor can do the additions in parallel."""
    parts = [weight * term for weight, term in zip(weights.tolist(), terms, strict=True)] or [0.0]
    while len(parts) > 1:
        parts = [sum(parts[first : first + 2]) for first in range(0, len(parts), 2)]
    return parts[0]
