"""A build that keeps the section and the names of a partition at neighbouring parameters.

That partition's orbits are continued to the new parameters, with their names. If they form a braid, further orbits are
named by their invariants on the same template; otherwise the old border is polished. If neither result passes the
check, the usual ways of naming orbits are tried on that section, and their symbols are renumbered to fit the old names.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import linear_sum_assignment, root
from scipy.spatial import cKDTree

from offline.attractor.tangents import multiplier_signs
from offline.candidates import Candidate, Way, by_known_border
from offline.chain import WAYS, best_partition, kind_of, opened
from offline.options import Options
from offline.orbits.close_returns import Cover, some_of
from offline.orbits.continuation import continued
from offline.progress import Progress
from offline.provenance import with_provenance
from offline.sections import SectionedAttractor
from offline.topology.braid import braid_of
from offline.topology.evidence import ContinuedBraidEvidence, Evidence
from offline.topology.orbit_names import Named, least_rotation
from offline.topology.voronoi import Voronoi
from rtencoder.common.arrays import Bools, Bytes, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import names_no_section
from rtencoder.kernels.encoder import Encoder
from rtencoder.partition.file import fingerprint
from rtencoder.partition.model import BRAID, DISTINCT_NAMES, LINKING, MAX_ALPHABET, Frame, Orbits, Partition
from rtencoder.systems.catalogue import SystemLike, flow_of, has_equations, started_at
from rtencoder.systems.flow import AutonomousFlow, DrivenFlow, Flow

CONTINUED = "a neighbouring partition"

# The size of the sample, and of the searches for orbits and for rare words, as a share of a fresh build's. The check
# keeps its full run. With a smaller share, more rare words would be called forbidden; with a larger one, a step takes
# over half the time of a fresh build.
_SHARE = 0.25
# The relative change of a parameter in one step of the continuation, and the most steps. Longer steps lose orbits;
# shorter ones are only slower.
_STEP, _MOST_STEPS = 0.025, 24
_LOWEST = 40  # This many orbits of lowest period are kept even if others already cover their places.
# Orbits are sought until there are this many periodic points, since the narrow bands of a window have only long orbits.
_FEWEST_POINTS = 100
# A plane within this many standard deviations of a fixed point was put through that point, and must follow it.
_ON_PLANE = 0.01
# The share of the continued orbits that must keep their names, and the fewest orbits from which to judge that. Without
# a braid, a few orbits cross the border as it moves.
_KEPT, _FEWEST = 0.9, 3


def build_like(
    system: SystemLike,
    parameters: Mapping[str, float] | None,
    options: Options | None,
    progress: Progress,
    like: Partition,
) -> Partition:
    """Build the system's partition with the section and the orbits' names of the partition `like`.

    If the names could not be kept, `progress.notes` says so.
    """
    if not isinstance(like, Partition):
        raise RtencoderError(f"like must be a partition, not a {type(like).__name__}; rtencoder.load reads a file")
    with progress.stage("attractor"):
        flow, old = opened(system, parameters, progress), flow_of(like, None if has_equations(like) else system)
    return continue_partition(flow, kind_of(system), old, like, options or Options(), progress)


def continue_partition(
    flow: Flow, kind: str, old: Flow, like: Partition, options: Options, progress: Progress
) -> Partition:
    """Continue the partition `like`, which belongs to the flow `old`, to the new `flow`."""
    if type(flow) is not type(old) or flow.size != old.size:
        raise RtencoderError(f"{flow.name} cannot be built like {old.name}, which is another kind of system")
    with progress.stage("section"):
        flow = _on_same_attractor(_on_same_section(flow, old, like), old, like)
    attractor = SectionedAttractor(flow, options, None, progress, automatic=True, share=_SHARE)
    frame = attractor.survey.frame  # A periodic window is refused here, and not once by each way.
    with progress.stage("continuation"):
        named = _continued_names(attractor, old, like, frame)
        progress.note(f"{len(named.orbits)} orbits go on to these parameters")
    border = Voronoi(like.frame.to_unit(like.reference_points), like.reference_symbols)
    ways: list[Way] = [partial(by_known_border, border=border, source=CONTINUED), *WAYS[1:]]
    if like.has_braid and like.template:
        ways.insert(0, partial(_by_known_names, named=named))
    partition = best_partition(flow, ((attractor, way) for way in ways), kind, None)[0]
    return with_provenance(_with_old_names(partition, named, progress), options, like=fingerprint(like))


def _on_same_section(flow: Flow, old: Flow, like: Partition) -> Flow:
    """Return `flow` with the section of the `old` flow.

    A section that the system itself names is kept. A plane that a build put through a fixed point follows that point.
    """
    if isinstance(flow, DrivenFlow) and flow.system.axes is None:
        return flow.changed(axes=old.system.axes) if isinstance(old, DrivenFlow) else flow
    if not (isinstance(flow, AutonomousFlow) and isinstance(old, AutonomousFlow)):
        return flow
    plane = old.plane
    if flow.system.section != "auto" and not names_no_section(flow.system):
        return flow.changed(axes=plane.axes) if flow.plane.normal == plane.normal else flow
    if flow.system.section == "auto" or flow.plane != plane:
        states = np.concatenate(old.trace(like.orbits.states[:: 1 + len(like.orbits.states) // 8], 6)[0])
        for focus in (_fixed_point(old, state) for state in states):
            if abs(focus @ plane.normal - plane.level) < _ON_PLANE * np.std(states @ plane.normal):
                moved = float(np.nan_to_num((_fixed_point(flow, focus) - focus) @ plane.normal))
                plane = replace(plane, level=float(f"{plane.level + moved:.9g}") if abs(moved) > 1e-9 else plane.level)
                break
    return flow.on(plane, old.system.dt)


def _fixed_point(flow: AutonomousFlow, start: Floats) -> Floats:
    """Return the flow's fixed point that root finding reaches from `start`, or NaNs if it fails."""
    found = root(lambda state: flow.paths(state[None], flow.dt, 1)[0, 1] - state, start)
    return np.asarray(found.x if found.success else np.nan * start)


def _on_same_attractor(flow: Flow, old: Flow, like: Partition) -> Flow:
    """Return `flow` with its start beside the old attractor, since its own start may lead to another attractor.

    The flow is returned unchanged if it diverges from the new start.
    """
    moved = started_at(flow, old.coordinates(like.orbits.states[-1:] + 1e-7 * like.frame.scale)[0])
    return moved if np.isfinite(moved.run(moved.start()[None], 200)).all() else flow


def _continued_names(attractor: SectionedAttractor, old: Flow, like: Partition, frame: Frame) -> Named:
    """Continue the old orbits up to `max_period`, and return those that lie on the new attractor, with their names."""
    flow, is_short = attractor.flow, like.orbits.periods <= attractor.options.max_period
    if not is_short.any():
        return Named(some_of(like.orbits, is_short), like.symbols[:0], like.template)
    orbits, symbols = some_of(like.orbits, is_short), like.symbols[is_short[like.orbits.owner]]
    odd = multiplier_signs(orbits, old.linearise(orbits.states, like.frame.scale)[1]) < 0
    seeds = Orbits(flow.section_states(old.coordinates(orbits.states)), orbits.periods)
    # A narrow band's own width would make every move look large.
    wide = Frame(frame.low, np.maximum(frame.width, like.frame.width), frame.hidden)
    found, alive = continued(seeds, odd, _flows_between(old, flow), wide)
    symbols = symbols[alive[orbits.owner]]
    held = np.bincount(found.owner, ~attractor.survey.holds(found.states), len(found)) == 0
    return Named(some_of(found, held), symbols[held[found.owner]], like.template)


def _flows_between(old: Flow, new: Flow) -> list[Flow]:
    """Return flows at evenly spaced parameters, from one step after `old` up to and including `new`."""
    pairs = {name: (old.parameters.get(name, value), value) for name, value in new.parameters.items()}
    change = max((abs(b - a) / max(abs(a), abs(b)) for a, b in pairs.values() if a != b), default=0)
    count, flows = min(_MOST_STEPS, math.ceil(change / _STEP)), []
    for share in np.arange(1, count) / max(1, count):
        flow = new.with_parameters({name: float(a + share * (b - a)) for name, (a, b) in pairs.items()})
        if isinstance(old, AutonomousFlow) and isinstance(new, AutonomousFlow):
            flow = flow.changed(level=float(old.plane.level + share * (new.plane.level - old.plane.level)))
        flows.append(flow)
    return [*flows, new]


def _by_known_names(attractor: SectionedAttractor, named: Named) -> Candidate:
    """Return a candidate in which the continued orbits keep their names.

    Further orbits, found from close returns, are named by their invariants.
    """

    def name() -> Evidence:
        flow, survey = attractor.flow, attractor.survey
        cover = Cover(survey.frame, attractor.options.cover)
        kept = _covering(named.orbits, cover)
        known = Named(some_of(named.orbits, kept), named.symbols[kept[named.orbits.owner]], named.template)
        found = attractor.orbits(survey, _FEWEST_POINTS - len(known.orbits.points), known.orbits.points)
        distances = cKDTree(survey.frame.to_unit(known.orbits.points)).query(survey.frame.to_unit(found.points))[0]
        new = (np.bincount(found.owner, distances) > 1e-7 * found.periods) & _covering(found, cover)
        with attractor.progress.stage("template and names"):
            braid = braid_of(flow, survey.runs[0], survey.frame).remembering()
            evidence = ContinuedBraidEvidence(flow, survey, braid, known)
            if new.any():
                evidence.add(some_of(found, new))
        return evidence

    return Candidate(0.0, attractor, name)


def _covering(orbits: Orbits, cover: Cover) -> Bools:
    """Return a mask of the orbits that are among the `_LOWEST` in period, or that visit a new square of the `cover`.

    Without this thinning, the number of orbits would grow at every step of a sweep.
    """
    kept = np.zeros(len(orbits), dtype=bool)
    for rank, orbit in enumerate(np.argsort(orbits.periods, kind="stable")):
        if rank < _LOWEST or cover.gains(orbits.points[orbits.span(orbit)]):
            kept[orbit] = True
            cover.add(orbits.points[orbits.span(orbit)])
    return kept


def _with_old_names(partition: Partition, named: Named, progress: Progress) -> Partition:
    """Return the partition, with its symbols renumbered if that gives more continued orbits their old names."""
    orbits, read = named.orbits, Encoder(partition, 0).encode(named.orbits.points)
    sure = np.flatnonzero(np.bincount(orbits.owner, read.flags != 0, len(orbits)) == 0)
    if len(sure) < _FEWEST:
        if not (partition.has_braid and partition.template == named.template):
            progress.notes.append("too few orbits go on from the other partition to show that the names are the same")
        return partition

    def kept(numbers: Bytes) -> float:
        """Return the share of the unflagged orbits that keep their names if each symbol s becomes `numbers[s]`."""
        spans = map(orbits.span, sure.tolist())
        return float(
            np.mean([least_rotation(numbers[read.symbols[s]]) == least_rotation(named.symbols[s]) for s in spans])
        )

    choices = [same := np.arange(MAX_ALPHABET, dtype=np.uint8)]
    for lag in range(-3, 4):  # An image of a partition gives the same names, from other points.
        counts = 0.5 * np.eye(MAX_ALPHABET) - 1e-3 * same  # A new symbol keeps its number, or takes the least free one.
        np.add.at(counts, (read.symbols[orbits.shift(lag)], named.symbols), 1)
        choices.append(linear_sum_assignment(counts, maximize=True)[1].astype(np.uint8))
    best = max(choices, key=kept)
    if kept(best) < _KEPT:
        progress.notes.append(f"only {kept(best):.0%} of the other partition's orbits keep their names in this one")
    return partition if best is same else _renumbered(partition, best)


def _renumbered(partition: Partition, numbers: Bytes) -> Partition:
    """Return the partition with each symbol s replaced by `numbers[s]`.

    The template is dropped: its branches are numbered in their order across the band, so it fails for other numbers.
    """
    grounds = (DISTINCT_NAMES if one == BRAID else one for one in partition.evidence if one != LINKING)
    unused = [
        (symbol,) for symbol in range(numbers[partition.symbols].max()) if symbol not in numbers[partition.symbols]
    ]
    return replace(
        partition,
        template=None,
        evidence=tuple(grounds),
        symbols=numbers[partition.symbols],
        shifts=tuple(replace(shift, symbols=numbers[shift.symbols]) for shift in partition.shifts),
        forbidden=(*unused, *(tuple(numbers[list(word)].tolist()) for word in partition.forbidden)),
    )
