"""The whole chain, from a flow to a partition."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from offline.attractor.survey import Attractor, accurate, survey
from offline.border.grammar import Reader, find_grammar
from offline.border.sharpening import Named, refine
from offline.border.shifts import make_shifts
from offline.border.uncertain_region import MARGIN, support
from offline.orbits.close_returns import adopt, find_orbits
from offline.progress import Progress
from offline.topology.braid import braid_of
from offline.topology.invariants import Invariants, measure
from offline.topology.template_search import find_naming
from rtencoder.arrays import Floats
from rtencoder.errors import RtencoderError
from rtencoder.kernels.checks import longest_word
from rtencoder.kernels.encoder import Encoder
from rtencoder.partition.model import MAX_HORIZON, Orbits, Origin, Partition, Shift
from rtencoder.systems.catalogue import SystemLike, open_flow
from rtencoder.systems.presets import PRESETS


@dataclass(frozen=True, kw_only=True)
class Options:
    """How fine a partition to build. Distances are in attractor widths.

    Attributes:
        horizon: The highest shift n for which σⁿ is made.
        resolution: How precisely the border is to be located.
        r_min: A reference point is removed only if r(p) exceeds this. More gives a larger, smoother set.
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


def build(
    system: SystemLike,
    parameters: Mapping[str, float] | None = None,
    options: Options | None = None,
    *,
    orbits: Sequence[ArrayLike] | None = None,
    progress: Progress | None = None,
    journal: Path | None = None,
) -> Partition:
    """The partition of a preset, a Python file, or an `rtencoder.Driven` or `rtencoder.Autonomous`.

    `orbits`, each the section points (period, 2) of a periodic orbit, take the place of the first search.
    """
    options, progress = options or Options(), progress or Progress()
    with progress.stage("attractor"):
        flow = accurate(open_flow(system, parameters))
        attractor = survey(flow)
        braid = braid_of(flow, attractor)
        if attractor.ripple > options.resolution:
            progress.findings["note"] = "the field has kinks, which blur the border; smaller steps would sharpen it"
    with progress.stage("orbits"):
        if orbits is None:
            found = find_orbits(flow, attractor, options.max_period, options.cover)
        else:
            found = adopt(flow, attractor, orbits)
        progress.note(f"{len(found)} up to period {found.periods.max()}")
    with progress.stage("invariants"):
        invariants = measure(flow, attractor.frame, braid, found)
    named = name_orbits(attractor, found, invariants, progress)
    with progress.stage("border"):
        named, crossings = refine(flow, attractor, braid, named, options.resolution, options.cover, progress, journal)
    kind = "preset" if isinstance(system, str) and system in PRESETS else "user"
    origin = Origin(kind, flow.name, flow.parameters, flow.labels, flow.refinement)
    partition = assemble(origin, attractor, named, crossings.points, crossings.resolution, options, progress)
    with progress.stage("grammar"):
        length = longest_word(partition.alphabet)
        grammar = find_grammar(flow, attractor, reader(partition), partition, length)
        progress.note(f"{len(grammar.forbidden)} forbidden words up to length {length}")
    return replace(partition, forbidden=grammar.forbidden)


def name_orbits(attractor: Attractor, orbits: Orbits, invariants: Invariants, progress: Progress) -> Named:
    """Find the template and the orbits' names."""
    with progress.stage("template and names"):
        naming = find_naming(orbits, attractor.frame.to_unit(orbits.points), invariants)
        progress.note(str(naming.template))
    return Named(orbits, invariants, naming)


def assemble(
    origin: Origin,
    attractor: Attractor,
    named: Named,
    crossings: Floats,
    resolution: float,
    options: Options,
    progress: Progress,
    noise: float = 0.0,
) -> Partition:
    """Compact the named orbits into a partition, which has no grammar yet. `noise` is in widths."""
    orbits, symbols = named.orbits, named.naming.symbols
    with progress.stage("compaction"):
        shifts: tuple[Shift, ...] = ()
        for shift in make_shifts(attractor, orbits, symbols, crossings, options.horizon, options.r_min):
            progress.note(f"shift {len(shifts)}, from {len(orbits.points)} periodic points to {len(shift.points)}")
            shifts += (replace(shift, circles=shift.circles + np.array([0, 0, 2 * noise])),)
        near = support(
            np.concatenate([attractor.unit.reshape(-1, 2), attractor.frame.to_unit(orbits.points)]), MARGIN + 2 * noise
        )
        partition = Partition(
            origin, attractor.frame, named.naming.template, orbits, symbols, shifts, near, (), resolution
        )
        flags = Encoder(partition, horizon=0).encode(attractor.runs.reshape(-1, 2)).flags
        progress.findings["flagged"] = f"{np.mean(flags != 0):.3%} of {len(flags)} points"
    return partition


def reader(partition: Partition) -> Reader:
    """The function from points (..., 2) to their symbols."""
    encoder = Encoder(partition, horizon=0)
    return lambda points: encoder.encode(points.reshape(-1, 2)).symbols.reshape(points.shape[:-1])
