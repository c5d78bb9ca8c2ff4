"""The plane in which an autonomous flow is sampled, and the axes of a section."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtencoder.common.arrays import Floats

Vector = tuple[float, ...]
_FLAT = 1e-12  # the least volume of a chart's rows, scaled to length 1


@dataclass(frozen=True)
class Plane:
    """The states at which `normal · state` rises, or falls, through `level`.

    `axes @ state` is the section state: the two coordinates of its point, and then any hidden ones.
    """

    normal: Vector
    level: float
    rising: bool
    axes: tuple[Vector, ...]

    @cached_property
    def chart(self) -> Floats:
        """The matrix that takes a state to its section state, followed by a coordinate that rises at a crossing."""
        return np.array([*self.axes, np.multiply(self.normal, 1 if self.rising else -1)], dtype=float)

    @cached_property
    def unchart(self) -> Floats:
        """The inverse of `chart`."""
        return np.linalg.inv(self.chart)

    @property
    def height(self) -> float:
        """The chart's last coordinate on the plane."""
        return self.level if self.rising else -self.level

    @property
    def is_sound(self) -> bool:
        """Whether the plane is finite and its axes and normal independent, so that a section state fixes a state."""
        return bool(np.isfinite(self.level)) and is_basis([*self.axes, self.normal])

    def states(self, section_states: Floats) -> Floats:
        """Convert section states, one in each row, to full states of the flow."""
        return np.asarray(np.column_stack([section_states, np.full(len(section_states), self.height)]) @ self.unchart.T)

    def __str__(self) -> str:
        """The arguments of `Autonomous` that choose this plane."""
        name = _name(self.normal, "xyz") if len(self.normal) == 3 else ""
        section = f'"{name}"' if name else str(self.normal)
        axes = "" if self.axes == default_axes(self.normal) else f", axes={self.axes[:2]}"
        return f"section={section}, level={self.level}, rising={self.rising}{axes}"


def unit_vectors(size: int) -> tuple[Vector, ...]:
    """Return the standard basis of `size` dimensions."""
    return tuple(tuple(float(i == j) for j in range(size)) for i in range(size))


def default_axes(normal: Vector) -> tuple[Vector, ...]:
    """Return the unit vectors, in order, of all coordinates except that of the largest component of `normal`."""
    dropped = int(np.abs(normal).argmax())
    return tuple(vector for axis, vector in enumerate(unit_vectors(len(normal))) if axis != dropped)


def completed(axes: Sequence[Vector], others: Sequence[Vector], size: int) -> tuple[Vector, ...]:
    """Extend `axes` with rows orthogonal to them and to `others`, until together they span `size` dimensions."""
    rows = np.nan_to_num([*axes, *others], posinf=0, neginf=0)
    return (*axes, *(map(tuple, np.linalg.svd(rows)[2][len(rows) :].tolist()) if len(rows) < size else ()))


def is_basis(vectors: Sequence[Vector]) -> bool:
    """Whether the vectors are finite and linearly independent, regardless of the variables' units."""
    with np.errstate(all="ignore"):
        rows = np.array(vectors) / np.linalg.norm(vectors, axis=1, keepdims=True)
        return bool(abs(np.linalg.det(rows / np.linalg.norm(rows, axis=0))) > _FLAT)


def axis_labels(axes: Sequence[Vector], names: Sequence[str]) -> tuple[str, str]:
    """Return names for a point's two coordinates: the variable's name if an axis is a variable, or else u and v."""
    return _name(axes[0], names) or "u", _name(axes[1], names) or "v"


def _name(vector: Vector, names: Sequence[str]) -> str:
    return dict(zip(unit_vectors(len(vector)), names, strict=True)).get(vector, "")
