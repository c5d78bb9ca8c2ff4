"""The learned field, a network with one hidden layer:

    dx/dt = A z + b + B u + W √(1 + (V z + c)²)

u is the input, and z is the state x in units of its spread. With a large V a unit is a diode's knee, and with a small
one it is a square, from which products follow. So a few units describe most circuits, and each costs one square root.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.equations.functions import sqrt

_KNEE = 3.0  # the V with which a knee begins, so that it bends within a third of a standard deviation


@dataclass(frozen=True, eq=False)
class Network:
    """The weights, for n variables and H units. They may be numbers, or the expressions of a formula."""

    linear: Floats  # (n, n + 2): the columns of A, then b, then B
    outer: Floats  # (n, H): W
    inner: Floats  # (H, n + 1): the columns of V, then c

    @classmethod
    def from_vector(cls, vector: Sequence[Any] | Floats, size: int) -> "Network":
        """The inverse of `vector`, for so many variables."""
        linear, rest = np.split(np.array(vector), [size * (size + 2)])
        units = len(rest) // (2 * size + 1)
        outer, inner = np.split(rest, [size * units])
        return cls(linear.reshape(size, size + 2), outer.reshape(size, units), inner.reshape(units, size + 1))

    @classmethod
    def silent(cls, size: int) -> "Network":
        """One with no units, whose output is 0."""
        return cls(np.zeros((size, size + 2)), np.zeros((size, 0)), np.zeros((0, size + 1)))

    @property
    def vector(self) -> Floats:
        """All the weights in a row."""
        return np.concatenate([self.linear.ravel(), self.outer.ravel(), self.inner.ravel()])

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.linear)

    @property
    def units(self) -> int:
        """The number of square roots."""
        return len(self.inner)

    def expressions(self, state: Sequence[Any], pushed: Any) -> list[Any]:
        """The output for one state and input, as a part of a formula."""
        arguments = [_dot(row, [*state, 1.0]) for row in self.inner]
        units = [sqrt(1 + argument * argument) for argument in arguments]
        return [
            _dot(linear, [*state, 1.0, pushed]) + _dot(outer, units)
            for linear, outer in zip(self.linear, self.outer, strict=True)
        ]

    def features(self, states: Floats) -> Floats:
        """For states (m, n): the columns that A, b and W multiply."""
        affine = np.column_stack([states, np.ones(len(states))])
        return np.column_stack([affine, np.hypot(1, affine @ self.inner.T)])

    def output(self, states: Floats) -> Floats:
        """For states (m, n), with no input."""
        return np.asarray(self.features(states) @ np.hstack([self.linear[:, :-1], self.outer]).T)

    def with_more_units(self, count: int, states: Floats, rng: np.random.Generator) -> "Network":
        """The same output. Each new unit has a random direction, and bends at one of these states."""
        directions = rng.standard_normal((count, self.size))
        directions *= rng.uniform(0.3, 1.5, (count, 1)) / np.linalg.norm(directions, axis=1, keepdims=True)
        return self._with_units(directions, rng.choice(states, count))

    def with_knees(self, count: int, variable: int, states: Floats, rng: np.random.Generator) -> "Network":
        """The same output. The new units depend on one variable alone, and their bends are spread over its range."""
        shares = (np.arange(count) + rng.uniform(0.2, 0.8, count)) / count
        directions = np.tile(_KNEE * np.eye(self.size)[variable], (count, 1))
        return self._with_units(directions, np.quantile(states, shares, axis=0))

    def _with_units(self, directions: Floats, bends: Floats) -> "Network":
        inner = np.vstack([self.inner, np.column_stack([directions, -np.sum(directions * bends, axis=1)])])
        return Network(self.linear, np.pad(self.outer, ((0, 0), (0, len(bends)))), inner)

    def with_input_column(self, column: Floats) -> "Network":
        """With another B."""
        return replace(self, linear=np.column_stack([self.linear[:, :-1], column]))

    def transformed(self, matrix: Floats, shift: Floats) -> "Network":
        """The same field in the coordinates `matrix` @ (x − `shift`)."""
        back = np.eye(self.size + 1)
        back[:-1] = np.column_stack([np.linalg.inv(matrix), shift])
        linear = np.column_stack([self.linear[:, :-1] @ back, self.linear[:, -1]])
        return Network(matrix @ linear, matrix @ self.outer, self.inner @ back)


def _dot(weights: Floats, terms: Sequence[Any]) -> Any:
    """A sum in pairs, which a processor can work on side by side."""
    parts = [weight * term for weight, term in zip(weights.tolist(), terms, strict=True)] or [0.0]
    while len(parts) > 1:
        parts = [sum(parts[first : first + 2]) for first in range(0, len(parts), 2)]
    return parts[0]
