"""Raising the resolution: rounds of ever longer orbits, aimed at the border."""

import hashlib
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from offline.attractor.survey import Attractor
from offline.border.aimed_orbits import Crossings, cross, near_border, orbits_through
from offline.border.uncertain_region import Sides
from offline.orbits.close_returns import Cover, extended
from offline.progress import Progress
from offline.topology.braid import Braid
from offline.topology.invariants import Invariants, measure
from offline.topology.orbit_names import Naming, NoNameError, insert
from offline.topology.template_search import find_naming
from rtencoder.atomic import replacing
from rtencoder.partition.model import Orbits
from rtencoder.systems.flow import Flow

_LONGEST = 120
_PATIENCE = 8  # rounds without progress before it settles for what it has


@dataclass(frozen=True, eq=False)
class Named:
    """Orbits with their invariants and names."""

    orbits: Orbits
    invariants: Invariants
    naming: Naming


def refine(
    flow: Flow,
    attractor: Attractor,
    braid: Braid,
    named: Named,
    target: float,
    side: float,
    progress: Progress,
    journal: Path | None,
) -> tuple[Named, Crossings]:
    """Add orbits until the border is located to within `target`, or no longer orbit helps.

    After each round the orbits go to `journal`, from which an interrupted build takes up again.
    """
    frame = attractor.frame

    def sides() -> Sides:
        return Sides(frame.to_unit(named.orbits.points), named.naming.symbols)

    def with_more(orbits: Orbits) -> Named:
        invariants, unit = measure(flow, frame, braid, orbits, named.invariants), frame.to_unit(orbits.points)
        try:
            return Named(orbits, invariants, insert(orbits, unit, invariants, named.naming))
        except NoNameError:  # a long orbit may be the first to visit a further branch
            return Named(orbits, invariants, find_naming(orbits, unit, invariants))

    histories = near_border(attractor, sides())
    key = hashlib.sha256(named.orbits.points.tobytes() + repr((target, side)).encode()).hexdigest()
    period = int(named.orbits.periods.max()) + 1
    reached: list[float] = []
    if resumed := _read_journal(journal, key):
        orbits, period, reached = resumed
        progress.note(f"resuming with {len(orbits)} orbits")
        named = with_more(orbits) if len(orbits) > len(named.orbits) else named
    cover = Cover(frame, side)
    cover.add(named.orbits.points)
    while True:
        crossings = cross(flow, attractor, sides(), histories)
        reached.append(crossings.resolution)
        progress.note(
            f"{crossings.resolution:.2e} with {len(named.orbits)} orbits up to period {named.orbits.periods.max()}"
        )
        stuck = len(reached) > _PATIENCE and reached[-1] > 0.95 * reached[-1 - _PATIENCE]
        if crossings.resolution <= target or period > _LONGEST or stuck:
            return named, crossings
        if found := orbits_through(flow, attractor, crossings, target, range(period, period + 4), cover):
            named = with_more(extended(named.orbits, found))
        period += 2
        if journal:
            with replacing(journal) as file:
                orbits = named.orbits
                np.savez(
                    file,
                    key=key,
                    points=orbits.points,
                    periods=orbits.periods,
                    period=period,
                    reached=reached,
                )


def _read_journal(journal: Path | None, key: str) -> tuple[Orbits, int, list[float]] | None:
    if journal is None:
        return None
    try:
        with np.load(journal) as saved:
            if saved["key"] != key:
                return None
            return Orbits(saved["points"], saved["periods"]), int(saved["period"]), saved["reached"].tolist()
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None  # it only saves time, so a missing or damaged one means starting afresh
