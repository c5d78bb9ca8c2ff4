"""The learned vector field, a network with one hidden layer:

    dx/dt = A z + b + B u + W √(1 + (V z + c)²)

u is the input, and z is the state x in units of its standard deviation. A hidden unit bends where V z + c = 0. With a
large V it is a sharp knee, like a diode's, and with a small V it is a parabola, from which products can be formed. So a
few units describe most circuits, and each costs one square root.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.equations.functions import sqrt

_KNEE_SHARPNESS = 3.0  # The initial V of a knee, which then bends within a third of a standard deviation.


@dataclass(frozen=True, eq=False)
class Network:
    """The weights, for n variables and H units. They may be numbers, or the expressions of a formula."""

    affine_weights: Floats  # (n, n + 2): the columns of A, then b, then B
    output_weights: Floats  # (n, H): W
    hidden_weights: Floats  # (H, n + 1): the columns of V, then c

    @classmethod
    def from_vector(cls, vector: Sequence[Any] | Floats, size: int) -> "Network":
        """Unpack the weights of a network of `size` variables from the layout of `vector`."""
        affine_weights, rest = np.split(np.array(vector), [size * (size + 2)])
        units = len(rest) // (2 * size + 1)
        output_weights, hidden_weights = np.split(rest, [size * units])
        return cls(
            affine_weights.reshape(size, size + 2),
            output_weights.reshape(size, units),
            hidden_weights.reshape(units, size + 1),
        )

    @classmethod
    def zero(cls, size: int) -> "Network":
        """A network with no hidden units, whose output is 0."""
        return cls(np.zeros((size, size + 2)), np.zeros((size, 0)), np.zeros((0, size + 1)))

    @property
    def vector(self) -> Floats:
        """All the weights as one vector: the three matrices in order, each row by row."""
        return np.concatenate([self.affine_weights.ravel(), self.output_weights.ravel(), self.hidden_weights.ravel()])

    @property
    def size(self) -> int:
        """The number of state variables, n."""
        return len(self.affine_weights)

    @property
    def units(self) -> int:
        """The number of hidden units, H."""
        return len(self.hidden_weights)

    def expressions(self, state: Sequence[Any], input_value: Any) -> list[Any]:
        """The n outputs for one state and input, as expressions from which a formula is recorded."""
        arguments = [_dot(row, [*state, 1.0]) for row in self.hidden_weights]
        units = [sqrt(1 + argument * argument) for argument in arguments]
        return [
            _dot(affine_weights, [*state, 1.0, input_value]) + _dot(output_weights, units)
            for affine_weights, output_weights in zip(self.affine_weights, self.output_weights, strict=True)
        ]

    def features(self, states: Floats) -> Floats:
        """The regressors (m, n + 1 + H) that A, b and W multiply, for states (m, n)."""
        affine = np.column_stack([states, np.ones(len(states))])
        return np.column_stack([affine, np.hypot(1, affine @ self.hidden_weights.T)])

    def output(self, states: Floats) -> Floats:
        """The outputs (m, n) for states (m, n), with no input."""
        return np.asarray(self.features(states) @ np.hstack([self.affine_weights[:, :-1], self.output_weights]).T)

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
        return Network(self.affine_weights, np.pad(self.output_weights, ((0, 0), (0, len(bends)))), hidden_weights)

    def with_input_column(self, column: Floats) -> "Network":
        """A copy in which B is `column`."""
        return replace(self, affine_weights=np.column_stack([self.affine_weights[:, :-1], column]))

    def transformed(self, matrix: Floats, shift: Floats) -> "Network":
        """The same vector field in the coordinates `matrix` @ (x − `shift`)."""
        inverse = np.eye(self.size + 1)
        inverse[:-1] = np.column_stack([np.linalg.inv(matrix), shift])
        affine_weights = np.column_stack([self.affine_weights[:, :-1] @ inverse, self.affine_weights[:, -1]])
        return Network(matrix @ affine_weights, matrix @ self.output_weights, self.hidden_weights @ inverse)


def _dot(weights: Floats, terms: Sequence[Any]) -> Any:
    """A dot product that is summed pairwise, so that a processor can do the additions in parallel."""
    parts = [weight * term for weight, term in zip(weights.tolist(), terms, strict=True)] or [0.0]
    while len(parts) > 1:
        parts = [sum(parts[first : first + 2]) for first in range(0, len(parts), 2)]
    return parts[0]
