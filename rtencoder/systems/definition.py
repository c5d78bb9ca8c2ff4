"""How a system is written down: what a preset, or a user's file, provides."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

Chart = Callable[[float, float], tuple[float, float]]
Vector = tuple[float, float, float]
Signals = Mapping[str, Callable[..., float]]

ODE_FORM = (
    "Write it as for solve_ivp, f(t, y, *args), returning a list or an array made by arithmetic, `if`, and the "
    "functions of math or NumPy; then system = rtencoder.ode(f, start, args=(...)), with period=T if it is driven"
)
RECORD_IT = (
    "Equations may have three. A recording of it can be used, if its return map is thin: "
    "rtencoder.build(recording=samples), or build --recording FILE"
)


class _Unnamed(str):
    """The section of a system that names none. It equals "x", but a build may choose another."""


_UNNAMED = _Unnamed("x")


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
        wrap_x, wrap_y: For a coordinate that is an angle: the range, such as (-pi, pi), that it is brought into.
        signals: What a detector could see beside the coordinates, by name: each a function of the field's x and y.
    """

    field: Callable[..., tuple[float, float]]
    period: float | Callable[..., float]
    start: tuple[float, float]
    steps: int = 128
    half_turn: bool = False
    to_section: Chart | None = None
    from_section: Chart | None = None
    labels: tuple[str, str] = ("x", "y")
    wrap_x: tuple[float, float] | None = None
    wrap_y: tuple[float, float] | None = None
    signals: Signals | None = None


@dataclass(frozen=True, kw_only=True)
class Autonomous:
    """A flow in three dimensions, sampled where it crosses a plane.

    Attributes:
        field: `field(x, y, z, a=1.0, ...)` returns (dx/dt, dy/dt, dz/dt), as for `Driven`.
        start: A state in the attractor's basin.
        section: "x", "y", "z", or (a, b, c) for a x + b y + c z; or "auto", for the build to choose the plane and
            the step. If none is named, it is "x" where the orbits form a braid there, and otherwise "auto".
        level: The value that this crosses.
        rising: The direction of the crossing.
        axes: Two rows (a, b, c) that give a section point; by default, the two coordinates that count least in
            `section`, in order.
        dt: The Runge-Kutta step. A build lowers it until the map is accurate.
        signals: What a detector could see beside x, y and z, by name: each a function of those three.
    """

    field: Callable[..., Vector]
    start: Vector
    section: str | Vector = _UNNAMED
    level: float = 0.0
    rising: bool = True
    axes: tuple[Vector, Vector] | None = None
    dt: float = 0.01
    signals: Signals | None = None


@dataclass(frozen=True, kw_only=True)
class Map:
    """An invertible map of the plane, or a map of one variable.

    Attributes:
        step: `step(x, y, a=1.4, ...)` returns the next x and y. It is compiled as a flow's field is.
            If `start` is one number, it is `step(x, r=3.9, ...)`, and a section point is x and the previous x.
        start: A point in the attractor's basin.
        labels: The names of the coordinates.
    """

    step: Callable[..., tuple[float, float] | float]
    start: tuple[float, float] | float
    labels: tuple[str, str] = ("x", "y")


System = Driven | Autonomous | Map


def names_no_section(system: System) -> bool:
    """Whether an autonomous system says nothing at all of its section."""
    if not isinstance(system, Autonomous):
        return False
    return isinstance(system.section, _Unnamed) and (system.level, system.rising, system.axes) == (0, True, None)
