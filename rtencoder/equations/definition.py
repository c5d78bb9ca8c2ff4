"""How a system is written down: what a preset, or a user's file, provides.

`traced_system.py` converts each function of a system to a `Formula`. That form is what is run, pickled and saved.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from rtencoder.common.errors import RtencoderError
from rtencoder.common.lazy import later

MOST_VARIABLES = 8
ITERATES = "x", "previous x"  # the section coordinates of a one-dimensional map

ODE_FORM = (
    "Write it as for solve_ivp, f(t, y, *args), returning a list or an array made by arithmetic, `if`, and the "
    "functions of math or NumPy; then system = rtencoder.ode(f, start, args=(...)), with period=T if it is driven"
)
RECORD_IT = (
    f"Equations may have {MOST_VARIABLES}. A recording of it can be used, if its return map is thin: "
    "rtencoder.build(recording=samples), or build --recording FILE"
)

Function = Callable[..., Any]
Rows = Sequence[Sequence[float]]


class _Unnamed(str):
    """The default section, of a system that names none. It equals "x", but a build may choose another section."""


_UNNAMED = _Unnamed("x")


class _PickledAsFormulas:
    """Pickles a system as its traced formulas, because a lambda cannot be pickled."""

    def __getstate__(self) -> dict[str, Any]:
        with suppress(RtencoderError):  # the error is reported when the system is used
            return dict(vars(later("rtencoder.equations.traced_system", "traced")(self)))
        return vars(self)


@dataclass(frozen=True, kw_only=True)
class Driven(_PickledAsFormulas):
    """A periodically forced flow of 2 to 8 variables, sampled once a period.

    Attributes:
        field: `field(t, x, y, a=1.0, ...)` returns (dx/dt, dy/dt), and likewise with more variables.
            The arguments with defaults are the parameters.
        period: The time between sections, or a function of some of the parameters that gives it.
        start: The section's coordinates of a state in the attractor's basin.
        steps: Runge-Kutta steps a period. A build raises it until the map is accurate.
        half_turn: Negate the state after each period, for a symmetric flow sampled twice a drive cycle.
        to_section, from_section: Convert the state to section coordinates and back, where they differ.
        labels: The names of the section's coordinates.
        wrap_x, wrap_y: For a coordinate that is an angle: the range, such as (-pi, pi), that it is brought into.
        signals: What a detector could see beside the coordinates, by name: each a function of the field's variables.
        axes: With over two variables: two rows that give a point from the section's coordinates. By default the
            build chooses them.
    """

    field: Function
    period: float | Callable[..., float]
    start: Sequence[float]
    steps: int = 128
    half_turn: bool = False
    to_section: Function | None = None
    from_section: Function | None = None
    labels: tuple[str, ...] = ("x", "y")
    wrap_x: tuple[float, float] | None = None
    wrap_y: tuple[float, float] | None = None
    signals: Mapping[str, Function] | None = None
    axes: Rows | None = None


@dataclass(frozen=True, kw_only=True)
class Autonomous(_PickledAsFormulas):
    """A flow of 3 to 8 variables, sampled where it crosses a plane.

    Attributes:
        field: `field(x, y, z, a=1.0, ...)` returns (dx/dt, dy/dt, dz/dt), as for `Driven`.
        start: A state in the attractor's basin.
        section: A variable's name, or (a, b, c) for a x + b y + c z; or "auto", for the build to choose the plane and
            the step. If none is named, it is "x" where the orbits form a braid there, and otherwise "auto".
        level: The value of `section` at a crossing.
        rising: The direction of the crossing.
        axes: Two rows (a, b, c) that give a section point. By default they are the two coordinates that count least
            in `section`, in order; with over three variables, the build chooses them.
        dt: The Runge-Kutta step. A build lowers it until the map is accurate.
        signals: What a detector could see beside the variables, by name: each a function of the variables.
    """

    field: Function
    start: Sequence[float]
    section: str | Sequence[float] = _UNNAMED
    level: float = 0.0
    rising: bool = True
    axes: Rows | None = None
    dt: float = 0.01
    signals: Mapping[str, Function] | None = None


@dataclass(frozen=True, kw_only=True)
class Map(_PickledAsFormulas):
    """An invertible map of the plane, or a map of one variable.

    Attributes:
        step: `step(x, y, a=1.4, ...)` returns the next x and y. It is traced as a flow's field is.
            If `start` is one number, it is `step(x, r=3.9, ...)`, and a section point is x and the previous x.
        start: A point in the attractor's basin.
        labels: The names of the coordinates.
    """

    step: Function
    start: Sequence[float] | float
    labels: tuple[str, ...] = ("x", "y")


System = Driven | Autonomous | Map


def names_no_section(system: System) -> bool:
    """Whether the system is autonomous and leaves its section, level, direction and axes at their defaults."""
    if not isinstance(system, Autonomous):
        return False
    unnamed = isinstance(system.section, _Unnamed)
    return unnamed and system.axes is None and (system.level, system.rising) == (0, True)


def function_of(system: System) -> Function:
    """Return a flow's vector field, or a map's step function."""
    return system.step if isinstance(system, Map) else system.field


def functions_of(system: System) -> list[Function]:
    """Return all of a system's functions: its field or step, then any period function, charts and signals."""
    parts = [getattr(system, name, None) for name in ("period", "to_section", "from_section")]
    return [function_of(system), *filter(callable, parts), *(getattr(system, "signals", None) or {}).values()]


def letters(count: int) -> tuple[str, ...]:
    """Return `count` default names for variables: x, y, z, w, x5, x6 and so on."""
    return (*"xyzw", *(f"x{number}" for number in range(5, count + 1)))[:count]
