"""Raising the resolution: rounds of ever longer orbits, aimed at the border."""

import hashlib
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from offline.attractor.survey import Attractor, effort
from offline.border.aimed_orbits import Crossings, Slider, near_border, orbits_through
from offline.border.uncertain_region import Sides
from offline.orbits.close_returns import Cover, pack, some_of
from offline.progress import Progress
from offline.topology.evidence import Evidence
from rtencoder.atomic import replacing
from rtencoder.partition.model import BRAID, Orbits
from rtencoder.systems.flow import OVERHEAD, Flow

_LONGEST = 120  # period
_PROGRESS = 0.95
# Without a braid there may be ever smaller folds, and no end to the search. This over the target bounds its work,
# and that on a slow flow: about 10 s at the default.
_BUDGET = 1e7
_PATIENCE = 8  # rounds without progress before it settles for what it has


class _State(NamedTuple):
    """All that a round needs of those before it."""

    orbits: Orbits
    period: int  # the next to be sought
    reached: list[float]  # the resolution before each round
    work: float  # in the units of `Flow.cost`


def sharpen(
    flow: Flow,
    attractor: Attractor,
    evidence: Evidence,
    target: float,
    side: float,
    progress: Progress,
    journal: Path | None,
) -> Crossings:
    """Add orbits to the `evidence` until the border is located to within `target`, or no longer orbit helps.

    After each round the orbits go to `journal`, from which an interrupted build takes up again.
    """

    def sides() -> Sides:
        return Sides(attractor.frame.to_unit(evidence.named.orbits.points), evidence.named.symbols)

    slider, first = Slider(flow, attractor, near_border(attractor, sides())), evidence.named
    key = hashlib.sha256(
        first.orbits.points.tobytes() + first.symbols.tobytes() + repr((target, side)).encode()
    ).hexdigest()
    state = _State(first.orbits, int(first.orbits.periods.max()) + 1, [], 0.0)
    if resumed := _read_journal(journal, key):
        state = resumed
        progress.note(f"resuming with {len(state.orbits)} orbits")
        if len(state.orbits) > len(first.orbits):
            evidence.add(some_of(state.orbits, np.arange(len(state.orbits)) >= len(first.orbits)))
    cover = Cover(attractor.frame, side)
    cover.add(state.orbits.points)
    budget = np.inf if BRAID in evidence.grounds and effort(flow) == 1 else _BUDGET / target
    while True:
        orbits, period, reached, work = state
        cycles_before = flow.cycles_run
        crossings = slider.cross(sides())
        reached = [*reached, crossings.resolution]
        progress.note(f"{crossings.resolution:.2e} with {len(orbits)} orbits up to period {orbits.periods.max()}")
        stuck = len(reached) > _PATIENCE and reached[-1] > _PROGRESS * reached[-1 - _PATIENCE]
        if crossings.resolution <= target or period > _LONGEST or stuck or work > budget:
            return crossings
        if found := orbits_through(flow, attractor, crossings, target, range(period, period + 4), cover):
            evidence.add(pack(found))
        work += (flow.cycles_run - cycles_before) * (flow.cost + OVERHEAD)
        state = _State(evidence.named.orbits, period + 2, reached, work)
        if journal:
            _write_journal(journal, key, state)


def _write_journal(journal: Path, key: str, state: _State) -> None:
    orbits, period, reached, work = state
    with replacing(journal) as file:
        np.savez(file, key=key, points=orbits.points, periods=orbits.periods, period=period, reached=reached, work=work)


def _read_journal(journal: Path | None, key: str) -> _State | None:
    if journal is None:
        return None
    try:
        with np.load(journal) as saved:
            if saved["key"] != key:
                return None
            orbits = Orbits(saved["points"], saved["periods"])
            return _State(orbits, int(saved["period"]), saved["reached"].tolist(), float(saved["work"]))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None  # it only saves time, so a missing or damaged one means starting afresh
