"""A partition of a Poincaré section, as plain frozen values.

Points are pairs, in the section's own coordinates. A section state is a point and then, for a flow of over three
dimensions, its hidden coordinates. Distances and circles are in the unit square of `Frame`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rtencoder.common.arrays import Bools, Bytes, Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.common.lazy import later
from rtencoder.equations.definition import System
from rtencoder.partition.fit import Fit
from rtencoder.partition.orbit import Orbit, named_orbit
from rtencoder.partition.plane import Plane, Vector
from rtencoder.partition.self_check import SelfCheck

MAX_HORIZON = 16
MAX_ALPHABET = 8  # a symbol takes three bits of the look-up table

# The support is a bitmap of the square from -1/4 to 5/4, with a clear rim. A coordinate u, in widths, falls in
# the cell floor(u * SUPPORT_SCALE + SUPPORT_PAD).
SUPPORT_SCALE = 128
SUPPORT_PAD = SUPPORT_SCALE // 4
SUPPORT_SIDE = SUPPORT_SCALE + 2 * SUPPORT_PAD

# The kinds of evidence on which the itineraries of a partition's orbits can rest.
BRAID = "braid invariants"
LAPS = "laps of the return map"
FOLDS = "folds and tears"
DISTINCT_NAMES = "distinct names"
MULTIPLIERS = "signs of multipliers"
LINKING = "linking numbers"
RETURN_MAP = "a fitted return map"

# The smallest unit of a hidden coordinate, as a fraction of the attractor's narrower width in the plane. A build scales
# the hidden axes so that the two are comparable. With a smaller unit, rounding would swamp the finite differences that
# give the Jacobians.
_THINNEST = 0.1

Word = tuple[int, ...]


def points_of(states: Floats) -> Floats:
    """Section states (..., size) without their hidden coordinates."""
    return states if states.shape[-1] == 2 else np.ascontiguousarray(states[..., :2])


def spell(word: Word | Bytes) -> str:
    """A word as a string of digits."""
    return "".join(map(str, word))


@dataclass(frozen=True, eq=False)
class Frame:
    """The attractor's bounding box, which gives the unit of distance along each axis, and along any `hidden` ones."""

    low: Floats
    width: Floats
    hidden: tuple[float, ...] = ()

    @classmethod
    def around(cls, points: Floats) -> "Frame":
        """Return the bounding box of points or states. A nearly constant hidden coordinate gets a minimum unit."""
        axes = points.reshape(-1, points.shape[-1]).T  # NumPy is slow to reduce across so short a row
        low, width = np.array([axis.min() for axis in axes]), np.array([np.ptp(axis) for axis in axes])
        hidden = np.maximum(width[2:], _THINNEST * width[:2].min())
        return cls(low[:2], width[:2], tuple(hidden.tolist()))

    @cached_property
    def scale(self) -> Floats:
        """The unit of each coordinate of a section state."""
        return np.append(self.width, self.hidden)

    def to_unit(self, points: Floats) -> Floats:
        """Convert points, or the points of section states, to attractor widths, rounding exactly as the kernels do."""
        return (points[..., :2] - self.low) * (1 / self.width)

    def from_unit(self, points: Floats) -> Floats:
        """Convert points from attractor widths to section coordinates."""
        return points * self.width + self.low


@dataclass(frozen=True, eq=False)
class Orbits:
    """Periodic orbits, one after another: `periods[i]` section states each, in the order that they are visited."""

    states: Floats
    periods: Ints

    def __len__(self) -> int:
        return len(self.periods)

    @cached_property
    def points(self) -> Floats:
        """The periodic points, (n, 2): the states without their hidden coordinates."""
        return points_of(self.states)

    @cached_property
    def bounds(self) -> Ints:
        """Orbit i is points[bounds[i] : bounds[i + 1]]."""
        return np.concatenate([[0], np.cumsum(self.periods)]).astype(np.int64)

    @cached_property
    def owner(self) -> Ints:
        """The index of the orbit to which each point belongs."""
        return np.repeat(np.arange(len(self)), self.periods)

    @cached_property
    def successor(self) -> Ints:
        """The index of each point's image."""
        return self.shift(1)

    def shift(self, n: int) -> Ints:
        """The index of the point `n` places later in each point's own orbit."""
        first = self.bounds[self.owner]
        return np.asarray(first + (np.arange(len(self.points)) - first + n) % self.periods[self.owner])

    def span(self, orbit: int) -> slice:
        """Return the slice of `points` or `states` that holds one orbit."""
        return slice(int(self.bounds[orbit]), int(self.bounds[orbit + 1]))


@dataclass(frozen=True)
class Template:
    """A branched manifold: t[a][b] crossings between branches a and b, and the layer l[a] of each."""

    matrix: tuple[tuple[int, ...], ...]
    layers: tuple[int, ...]

    @property
    def branches(self) -> int:
        """The number of branches, which is the number of symbols."""
        return len(self.layers)

    def __str__(self) -> str:
        return f"t = {[list(row) for row in self.matrix]}, l = {list(self.layers)}"


@dataclass(frozen=True, eq=False)
class Shift:
    """The compact σⁿ partition for one n: reference points, their symbols, and its uncertain region."""

    points: Floats
    symbols: Bytes
    circles: Floats  # rows of x, y, radius


@dataclass(frozen=True)
class Origin:
    """Where a partition came from. `kind` is "preset", "user", "orbits" or "recording"."""

    kind: str
    name: str
    parameters: Mapping[str, float]
    labels: tuple[str, str]
    refinement: int = 1
    plane: Plane | None = None  # an autonomous flow's section; version 1 files leave it to the system
    dt: float = 0.0  # stored with the plane: the integration step before refinement
    # For a driven flow of more than two variables: the matrix that takes its coordinates to a section state.
    axes: tuple[Vector, ...] = ()


@dataclass(frozen=True)
class Provenance:
    """What made a partition: the `version` of rtencoder, the build's `options` as text, and the recording's hash."""

    version: str
    options: Mapping[str, str]
    recording: str = ""  # SHA-256, in hexadecimal


@dataclass(frozen=True)
class FrontEnd:
    """How a waveform's samples become section points.

    Three linear filters look at the latest samples: the first gives a trigger, and the others x and y. A point
    is taken each `period` samples from `phase` on; or, if the period is 0, when the trigger rises through
    `level` after having been `hysteresis` below it. The trigger is looked at every `stride` samples.

    With a `memory`, the period follows a drive: the trigger is then the drive's sine, and a loop holds each point
    where that rises through 0. With `outside`, the trigger is minus a slope, and both of its crossings give points:
    a maximum where y is above the higher bound, and a minimum where it is below the lower.
    """

    taps: Floats  # [filter, sample from the oldest, channel]
    delay: int  # samples from a point's own time to the latest sample that it needs
    columns: tuple[str, ...]
    period: float = 0.0
    phase: float = 0.0
    level: float = 0.0
    hysteresis: float = 0.0
    stride: int = 1
    memory: float = 0.0  # cycles
    outside: tuple[float, float] | None = None

    @property
    def channels(self) -> int:
        """The number of channels, each of which has one sample at each instant."""
        return len(self.columns)


@dataclass(frozen=True, eq=False)
class Recorded:
    """A recording's section points in order: some that were `fitted`, and later ones that were `held_out`."""

    fitted: Floats
    held_out: Floats
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Partition:
    """A generating partition with its σⁿ shifts. `rtencoder.load` reads one; `rtencoder.build` makes one."""

    origin: Origin
    frame: Frame
    template: Template | None  # if one was found
    orbits: Orbits
    symbols: Bytes  # of each periodic point: the full partition
    shifts: tuple[Shift, ...]  # σ⁰ to σ^horizon
    support: Bools  # [x cell, y cell]: true near the attractor
    forbidden: tuple[Word, ...]  # irreducible forbidden words
    resolution: float  # how precisely the border is located, in widths
    front_end: FrontEnd | None = None  # if it came from a recording
    evidence: tuple[str, ...] = ()  # what the orbits' itineraries rest on; unknown for a version 1 file
    self_check: SelfCheck | None = None  # not in files before version 2
    recorded: Recorded | None = None  # not in files before version 3
    fit: Fit | None = None  # if its equations were fitted to a recording
    system: Any = None  # what `rtencoder.build` was given. No file keeps it
    # The system as formulas. A file stores them from version 5 on, if all of them could be traced.
    equations: System | None = None
    provenance: Provenance | None = None  # Older files have none.

    def __repr__(self) -> str:
        return (
            f"<Partition of {self.origin.name}: {self.alphabet} symbols, {len(self.reference_points)} reference "
            f"points, {len(self.orbits)} orbits{', with a warning' * bool(self.warnings)}>"
        )

    def _repr_html_(self) -> str:
        return str(later("offline.library.plotting", "as_html")(self))

    def __getstate__(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return fields | {"system": None}  # which may be a lambda

    @cached_property
    def periodic_orbits(self) -> list[Orbit]:
        """The periodic orbits, sorted by period and then by name."""
        spans = map(self.orbits.span, range(len(self.orbits)))
        orbits = (named_orbit(self, k, self.symbols[span], self.orbits.states[span]) for k, span in enumerate(spans))
        return sorted(orbits, key=lambda orbit: (orbit.period, orbit.name))

    def orbit(self, name: str, system: Any = None) -> Orbit:
        """Return the periodic orbit whose itinerary is `name`, or a cyclic shift of `name`."""
        if not isinstance(name, str):
            raise RtencoderError(f'an orbit\'s name is a string of symbols, such as "01", not {name!r}')
        for orbit in self.periodic_orbits:
            if orbit.period == len(name) and name in 2 * orbit.name:
                return replace(orbit, system=system)
        barred = [word for word in self.forbidden_words if word in name * (1 + len(word))]
        first = ", ".join(orbit.name for orbit in self.periodic_orbits[:8])
        raise RtencoderError(
            f"no orbit is named {name!r}; " + (f"{barred[0]} is forbidden" if barred else f"the first are {first}")
        )

    @property
    def forbidden_words(self) -> list[str]:
        """The irreducible forbidden words, as strings: each never occurs, though all its shorter parts do."""
        return [spell(word) for word in self.forbidden]

    @property
    def alphabet(self) -> int:
        """The number of symbols."""
        return self.template.branches if self.template else int(self.symbols.max()) + 1

    @property
    def has_braid(self) -> bool:
        """Whether the itineraries rest on braid invariants, as they do in every version 1 file."""
        return not self.evidence or BRAID in self.evidence

    @property
    def warnings(self) -> list[str]:
        """The reasons, if the build found any, why the partition should not be trusted."""
        failed = self.self_check.warning if self.self_check else ""
        warnings = [*(self.recorded.warnings if self.recorded else ()), failed]
        return list(dict.fromkeys(filter(None, warnings)))

    @property
    def marks(self) -> SelfCheck | None:
        """`self_check`, under the name that it has in a file."""
        return self.self_check

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the channels that it reads, if it was built from a recording; otherwise an empty tuple."""
        reader = self.front_end or self.fit
        return reader.columns if reader else ()

    @property
    def rate(self) -> float | None:
        """The recording's sample rate in samples a second, or None if no recording stated one."""
        if self.fit:
            return self.fit.rate or None
        return self.origin.parameters.get("rate") if self.front_end else None

    @property
    def horizon(self) -> int:
        """How many symbols ahead it can predict."""
        return len(self.shifts) - 1

    @property
    def reference_points(self) -> Floats:
        """The compact σ⁰ set, (n, 2)."""
        return self.shifts[0].points

    @property
    def reference_symbols(self) -> Bytes:
        """The symbol of each reference point."""
        return self.shifts[0].symbols

    def checked_horizon(self, horizon: int | None) -> int:
        """Validate a requested horizon and return it. None stands for the partition's own horizon."""
        if horizon is None:
            return self.horizon
        if not isinstance(horizon, int | np.integer) or not 0 <= horizon <= self.horizon:
            raise RtencoderError(f"this partition allows a horizon from 0 to {self.horizon}, not {horizon!r}")
        return int(horizon)

    def itineraries(self, first: int, stop: int) -> Bytes:
        """Return each periodic point's symbols from `first` to `stop` - 1 cycles ahead, as (points, stop - first)."""
        return np.stack([self.symbols[self.orbits.shift(n)] for n in range(first, stop)], axis=1)
