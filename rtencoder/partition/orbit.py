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
        """The one of this name."""


@dataclass(frozen=True, eq=False, repr=False)
class Orbit:
    """From a partition, or from `find_orbits`. All but its name, period and points need the system's equations."""

    partition: OrbitTable
    number: int  # its place among the partition's own orbits, or -1
    name: str  # its symbols, from the point that puts them first in order
    states: Floats  # on the section, in the order of `name`
    system: Any = None

    def __repr__(self) -> str:
        return f"<Orbit {self.name}>"

    @property
    def period(self) -> int:
        """In cycles."""
        return len(self.name)

    @property
    def points(self) -> Floats:
        """(period, 2), on the section, in the order of `name`."""
        return self.states[:, :2].copy()

    @cached_property
    def multiplier(self) -> float:
        """The factor by which a small error along the attractor grows in one period; negative if it is reversed."""
        return float(later(_STUDY, "multiplier")(self))

    @cached_property
    def path(self) -> Floats:
        """States of the flow at equal times, from the first point round to it again."""
        return np.asarray(later(_STUDY, "path")(self))

    @cached_property
    def duration(self) -> float:
        """Its period in the equations' unit of time."""
        return float(later(_STUDY, "duration")(self))

    def linking_number(self, other: "Orbit | str", convention: str = "template") -> int:
        """How often it winds round another orbit: with the template's sign, or with "gauss" by the right-hand rule."""
        if convention not in ("template", "gauss"):
            raise RtencoderError(f'the convention must be "template" or "gauss", not {convention!r:.60}')
        other = self.partition.orbit(other) if isinstance(other, str) else other
        return int(later(_STUDY, "linking_number")(self, other)) * (-1 if convention == "gauss" else 1)


def named_orbit(partition: OrbitTable, number: int, symbols: Bytes, states: Floats) -> Orbit:
    """From its symbols and states, which may start anywhere on it."""
    text = "".join(map(str, symbols.tolist()))
    name, first = min((text[k:] + text[:k], k) for k in range(len(text)))
    return Orbit(partition, number, name, np.roll(states, -first, axis=0))
