"""One of a partition's periodic orbits, as a researcher asks for it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from rtencoder.common.arrays import Bytes, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.common.lazy import later

_STUDY = "offline.library.orbits"


class OrbitTable(Protocol):
    """What an orbit needs of its partition."""

    def orbit(self, name: str) -> "Orbit":
        """Return the orbit whose itinerary is `name`."""


@dataclass(frozen=True, eq=False, repr=False)
class Orbit:
    """A periodic orbit, from a partition or `find_orbits`. All but its name, period and points need the equations."""

    partition: OrbitTable
    number: int  # its place among the partition's own orbits, or -1
    name: str  # its itinerary, in the cyclic shift that sorts first
    states: Floats  # on the section, in the order of `name`
    system: Any = None

    def __repr__(self) -> str:
        return f"<Orbit {self.name}>"

    @property
    def period(self) -> int:
        """The orbit's period, in cycles."""
        return len(self.name)

    @property
    def points(self) -> Floats:
        """The orbit's points on the section, with shape (period, 2), in the order of `name`."""
        return self.states[:, :2].copy()

    @cached_property
    def multiplier(self) -> float:
        """The factor by which a small error along the attractor grows in one period; negative if it is reversed."""
        return float(later(_STUDY, "multiplier")(self))

    @cached_property
    def path(self) -> Floats:
        """The flow's states at equal time steps round the orbit, from its first point back to that point."""
        return np.asarray(later(_STUDY, "path")(self))

    @cached_property
    def duration(self) -> float:
        """Its period in the equations' unit of time."""
        return float(later(_STUDY, "duration")(self))

    def linking_number(self, other: "Orbit | str", convention: str = "template") -> int:
        """Return the linking number with `other`, signed as in the template or, for "gauss", by the right-hand rule."""
        if convention not in ("template", "gauss"):
            raise RtencoderError(f'the convention must be "template" or "gauss", not {convention!r:.60}')
        other = self.partition.orbit(other) if isinstance(other, str) else other
        return int(later(_STUDY, "linking_number")(self, other)) * (-1 if convention == "gauss" else 1)


def named_orbit(partition: OrbitTable, number: int, symbols: Bytes, states: Floats) -> Orbit:
    """Make an `Orbit` from its symbols and states, shifted cyclically to the itinerary that sorts first."""
    text = "".join(map(str, symbols.tolist()))
    name, first = min((text[k:] + text[:k], k) for k in range(len(text)))
    return Orbit(partition, number, name, np.roll(states, -first, axis=0))
