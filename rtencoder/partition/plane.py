"""The plane in which an autonomous flow is sampled."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtencoder.common.arrays import Floats

Vector = tuple[float, float, float]
UNIT_VECTORS: dict[str, Vector] = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}
_FLAT = 1e-12  # the least volume of a plane's three rows, scaled to length 1


@dataclass(frozen=True)
class Plane:
    """The states at which `normal · state` rises, or falls, through `level`. A state's point is `axes @ state`."""

    normal: Vector
    level: float
    rising: bool
    axes: tuple[Vector, Vector]

    @cached_property
    def chart(self) -> Floats:
        """Takes a state to its point's two coordinates, and a third that rises at a crossing."""
        return np.array([*self.axes, np.multiply(self.normal, 1 if self.rising else -1)], dtype=float)

    @cached_property
    def unchart(self) -> Floats:
        """The inverse of `chart`."""
        return np.linalg.inv(self.chart)

    @property
    def height(self) -> float:
        """The chart's third coordinate on the plane."""
        return self.level if self.rising else -self.level

    @property
    def is_sound(self) -> bool:
        """Whether a point fixes a state, in whatever units x, y and z are."""
        with np.errstate(all="ignore"):
            rows = self.chart / np.linalg.norm(self.chart, axis=1, keepdims=True)
            rows /= np.linalg.norm(rows, axis=0)
            return bool(np.isfinite(self.level) and abs(np.linalg.det(rows)) > _FLAT)

    @property
    def labels(self) -> tuple[str, str]:
        """The names of a point's coordinates."""
        return _name(self.axes[0]) or "u", _name(self.axes[1]) or "v"

    def states(self, points: Floats) -> Floats:
        """The states (n, 3) of `points` (n, 2)."""
        return np.asarray(np.column_stack([points, np.full(len(points), self.height)]) @ self.unchart.T)

    def __str__(self) -> str:
        """The arguments of `Autonomous` that choose this plane."""
        name = _name(self.normal)
        section = f'"{name}"' if name else str(self.normal)
        axes = "" if self.axes == default_axes(self.normal) else f", axes={self.axes}"
        return f"section={section}, level={self.level}, rising={self.rising}{axes}"


def default_axes(normal: Vector) -> tuple[Vector, Vector]:
    """The two coordinates that count least in `normal`, in order."""
    dropped = "xyz"[int(np.abs(normal).argmax())]
    first, second = (vector for name, vector in UNIT_VECTORS.items() if name != dropped)
    return first, second


def _name(vector: Vector) -> str:
    return next((name for name, unit in UNIT_VECTORS.items() if unit == vector), "")
