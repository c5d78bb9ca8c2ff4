"""One of a partition's periodic orbits, as a researcher asks for it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.lazy import later

if TYPE_CHECKING:
    from rtencoder.partition.model import Partition

_STUDY = "offline.library.orbits"


@dataclass(frozen=True, eq=False, repr=False)
class Orbit:
    """From `Partition.orbit` or `periodic_orbits`. All but its name, period and points need the system's equations."""

    partition: "Partition"
    number: int
    system: Any = None

    def __repr__(self) -> str:
        return f"<Orbit {self.name}>"

    @cached_property
    def _spelt(self) -> tuple[str, int]:
        text = "".join(map(str, self.partition.symbols[self.partition.orbits.span(self.number)].tolist()))
        return min((text[k:] + text[:k], k) for k in range(len(text)))

    @property
    def name(self) -> str:
        """Its symbols, from the point that puts them first in order."""
        return self._spelt[0]

    @property
    def period(self) -> int:
        """In cycles."""
        return len(self.name)

    @property
    def points(self) -> Floats:
        """(period, 2), on the section, in the order of `name`."""
        orbits = self.partition.orbits
        return np.roll(orbits.points[orbits.span(self.number)], -self._spelt[1], axis=0)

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

    def linking_number(self, other: "Orbit | str") -> int:
        """How often it winds round another orbit, with the sign of the template's crossings."""
        return int(
            later(_STUDY, "linking_number")(self, self.partition.orbit(other) if isinstance(other, str) else other)
        )
