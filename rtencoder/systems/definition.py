"""How a system is written down: what a preset, or a user's file, provides."""

from collections.abc import Callable
from dataclasses import dataclass

Chart = Callable[[float, float], tuple[float, float]]


@dataclass(frozen=True, kw_only=True)
class Driven:
    """A periodically forced flow in the plane, sampled once a period.

    Attributes:
        field: `field(t, x, y, a=1.0, ...)` returns (dx/dt, dy/dt). Numba must be able to compile it.
            The arguments with defaults are the parameters.
        period: The time between sections, or a function of some of the parameters that gives it.
        start: A section point in the attractor's basin.
        steps: Runge-Kutta steps a period. A build raises it until the map is accurate.
        half_turn: Negate x and y after each period, for a symmetric flow sampled twice a drive cycle.
        to_section, from_section: Convert the state to section coordinates and back, where they differ.
        labels: The names of the section's coordinates.
    """

    field: Callable[..., tuple[float, float]]
    period: float | Callable[..., float]
    start: tuple[float, float]
    steps: int = 128
    half_turn: bool = False
    to_section: Chart | None = None
    from_section: Chart | None = None
    labels: tuple[str, str] = ("x", "y")


@dataclass(frozen=True, kw_only=True)
class Autonomous:
    """A flow in three dimensions, sampled where one coordinate crosses a level.

    Attributes:
        field: `field(x, y, z, a=1.0, ...)` returns (dx/dt, dy/dt, dz/dt), as for `Driven`.
        start: A state in the attractor's basin.
        section: "x", "y" or "z". A section point is the other two coordinates, in order.
        level: The value that this coordinate crosses.
        rising: The direction of the crossing.
        dt: The Runge-Kutta step. A build lowers it until the map is accurate.
    """

    field: Callable[..., tuple[float, float, float]]
    start: tuple[float, float, float]
    section: str = "x"
    level: float = 0.0
    rising: bool = True
    dt: float = 0.01


System = Driven | Autonomous
