"""Raising the resolution: rounds of ever longer orbits, aimed at the border.

The resolution is the widest gap, in widths, between periodic points of different symbols along any leaf; see
`aimed_orbits.py`. Each round adds orbits of the next periods, until that meets the target or stops falling.
"""

import hashlib
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from offline.border.aimed_orbits import Crossings, Slider, near_border, orbits_through
from offline.border.uncertain_region import Sides
from offline.orbits.close_returns import Cover, pack, some_of
from offline.progress import Progress
from offline.topology.evidence import Evidence
from rtencoder.common.arrays import Floats
from rtencoder.common.atomic import replacing
from rtencoder.partition.model import Orbits
from rtencoder.systems.flow import OVERHEAD, Flow

_MAX_PERIOD = 120  # the laser needs period 61 for a resolution of 10⁻⁴
# The search stops unless this many rounds shrink the gaps to under this share. Stopping sooner would give up on a rare
# leaf that a longer orbit reaches; stopping later would spend rounds on gaps that no orbit enters.
_STALL_ROUNDS = 8
_STALL_RATIO = 0.95
# The share of points that may lie in the gaps, as a multiple of the target; about twice as many get flags. A larger
# value would flag too many where points crowd round the border; a smaller one would sharpen far beyond the target.
_MAX_SHARE_IN_GAPS = 1.2
# The search stops if under this share of a round's orbits get names. A higher limit would stop while named orbits still
# narrow the gaps; a lower one would go on finding orbits only to discard them.
_MIN_NAMED_SHARE = 0.1

# Without a braid there may be ever smaller folds, and no end to the search. So the work, in the units of `Flow.cost`,
# is bounded by this number divided by the target: about 10 s at the default.
_WORK_LIMIT = 7e6
_SAMPLED_CYCLES = 48  # the share of points in the gaps is measured on this many cycles of each run


class _State(NamedTuple):
    """The state of the search between rounds, which the journal saves."""

    orbits: Orbits
    period: int  # the next period to be sought
    reached: list[float]  # before each round: the resolution, times the sampled points in the gaps
    work: float  # in the units of `Flow.cost`


def sharpen(
    flow: Flow,
    evidence: Evidence,
    target: float,
    side: float,
    progress: Progress,
    journal: Path | None,
    share: float = 1.0,
) -> Crossings:
    """Add orbits to the `evidence` until the border is located to within `target`, or no longer orbit helps.

    After each round the orbits go to `journal`, from which an interrupted build takes up again. With a `share`
    below 1, each round aims that share of the trajectories at the border, and the periods rise faster.
    """
    attractor = evidence.attractor

    def sides() -> Sides:
        return Sides(attractor.frame.to_unit(evidence.named.orbits.points), evidence.named.symbols)

    slider = Slider(flow, attractor, near_border(attractor, sides(), target / 3))
    first = evidence.named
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
    sampled = attractor.unit[-_SAMPLED_CYCLES:].reshape(-1, 2)
    while True:
        orbits, period, reached, work = state
        cycles_before = flow.cycles_run
        crossings = slider.cross(sides())
        progress.note(f"{crossings.resolution:.2e} with {len(orbits)} orbits up to period {orbits.periods.max()}")
        # Where points crowd round the border, gaps that are narrow enough would still flag too many.
        gaps = _gaps_round(sampled, crossings)
        few_in_gaps = len(gaps) <= _MAX_SHARE_IN_GAPS * target * len(sampled)
        aim = target if few_in_gaps else min(target, 0.7 * float(np.median(gaps)))
        reached = [*reached, crossings.resolution * (len(gaps) + 1)]
        stuck = len(reached) > _STALL_ROUNDS and reached[-1] > _STALL_RATIO * reached[-1 - _STALL_ROUNDS]
        if crossings.resolution <= aim or period > _MAX_PERIOD or stuck or work > _WORK_LIMIT / target:
            return crossings
        if found := orbits_through(flow, attractor, crossings, aim, range(period, period + 4), cover, share):
            evidence.add(pack(found))
        work += (flow.cycles_run - cycles_before) * (flow.cost + OVERHEAD)
        # Where orbits get no names, the border is already as sharp as it is true.
        if len(evidence.named.orbits) - len(orbits) < _MIN_NAMED_SHARE * len(found) - 2:
            period = _MAX_PERIOD
        state = _State(evidence.named.orbits, period + round(2 / share), reached, work)
        if journal:
            _write_journal(journal, key, state)


def _gaps_round(points: Floats, crossings: Crossings) -> Floats:
    """Return the gap's width for each of the `points` that lies between periodic points of different symbols."""
    if not len(crossings.gaps):
        return crossings.gaps
    distances, nearest = cKDTree(crossings.points).query(points, distance_upper_bound=crossings.resolution)
    gaps = np.append(crossings.gaps, 0)[nearest]
    return np.asarray(gaps[2 * distances < gaps])


def _write_journal(journal: Path, key: str, state: _State) -> None:
    orbits, period, reached, work = state
    with replacing(journal) as file:
        np.savez(file, key=key, points=orbits.states, periods=orbits.periods, period=period, reached=reached, work=work)


def _read_journal(journal: Path | None, key: str) -> _State | None:
    """Return the saved state, or None if the journal is missing, damaged, or from another build."""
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
