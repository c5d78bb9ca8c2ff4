"""The orbits on one section of a recording, and those of their invariants that are clear of the noise."""

from dataclasses import replace
from itertools import compress

import numpy as np

from offline.orbits.close_returns import pack
from offline.progress import Progress
from offline.recordings.returns import shadowed_orbits
from offline.recordings.section import Section
from offline.recordings.strands import cycle_strands, twist
from offline.topology.invariants import Invariants, from_strands
from rtencoder.errors import RtencoderError
from rtencoder.partition.model import Orbits

MIN_ORBITS = 4
_MAX_PERIOD = 14
_BLUR = 3.0  # strands nearer than this, in units of their noise, may cross either way
_LINKS_TRUSTED = 8  # the highest period whose linking numbers are used: each strand is a chance of an error


def measure_orbits(section: Section, max_period: int, progress: Progress) -> tuple[Orbits, Invariants]:
    """The close returns whose torsion has a clear parity, and their invariants."""
    unit = section.frame.to_unit(section.points)
    with progress.stage("orbits"):
        progress.note(f"{len(unit)} points with {section.choices}")
        strands = cycle_strands(section)
        found = shadowed_orbits(unit, section.noise, min(max_period, _MAX_PERIOD))
        found = [cycles for cycles in found if np.isfinite(strands[cycles]).all()]
    with progress.stage("invariants"):
        twists = np.array([twist(unit[c].mean(axis=0), unit, strands, section.noise) for c in found]).reshape(-1, 2)
        # Without its torsion's parity, an orbit's point beside the border could take either symbol.
        clear = np.isfinite(twists[:, 1])
        found = list(compress(found, clear))
        if len(found) < MIN_ORBITS:
            raise RtencoderError(f"only {len(found)} periodic orbits stand out from the noise; record more cycles")
        orbits = pack(section.points[cycles].mean(axis=0) for cycles in found)
        paths = np.concatenate([strands[cycles].mean(axis=0) for cycles in found])
        invariants = replace(from_strands(paths, orbits, _BLUR, twists[clear, 0]), parity=twists[clear, 1])
        long = orbits.periods > _LINKS_TRUSTED
        invariants.self_linking[long] = invariants.linking[long] = invariants.linking[:, long] = np.nan
        known = np.isfinite(np.tril(invariants.linking, -1)).sum() - len(orbits) * (len(orbits) + 1) // 2
        progress.note(
            f"{len(orbits)} orbits; clear of the noise: {np.isfinite(twists[:, 0]).sum()} torsions, {known} links"
        )
    return orbits, invariants
