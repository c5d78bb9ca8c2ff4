"""How fine a partition to build."""

import math
from dataclasses import dataclass

from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import MAX_HORIZON


@dataclass(frozen=True, kw_only=True)
class Options:
    """How fine a partition to build. Distances are in attractor widths.

    Attributes:
        horizon: The highest shift n for which σⁿ is made.
        resolution: How precisely the border is to be located.
        r_min: A reference point is removed only if its redundancy r(p), which `border/compaction.py` defines, exceeds
            this. A larger value keeps more points, and gives a smoother border.
        max_period: The highest period in the first, unaimed search for orbits.
        cover: That search keeps an orbit only if it comes to a square of this side that no other visits.
    """

    horizon: int = 4
    resolution: float = 3e-3
    r_min: int = 1
    max_period: int = 20
    cover: float = 3e-3

    def __post_init__(self) -> None:
        limits = {
            "horizon": (0, MAX_HORIZON),
            "resolution": (1e-6, 1),
            "r_min": (1, math.inf),
            "max_period": (2, 60),
            "cover": (1e-6, 1),
        }
        for name, (low, high) in limits.items():
            if not low <= getattr(self, name) <= high:
                raise RtencoderError(f"{name} must be from {low} to {high}, not {getattr(self, name)}")
