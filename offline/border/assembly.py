"""From named orbits to the partition that the runtime takes."""

import math

import numpy as np

from offline.attractor.survey import Attractor
from offline.border.aimed_orbits import IMAGES, Crossings, lag, near_border, tangencies_beside
from offline.border.grammar import Reader
from offline.border.shifts import make_shifts
from offline.border.uncertain_region import MARGIN, Sides, support
from offline.options import Options
from offline.progress import Progress
from offline.topology.evidence import Evidence
from rtencoder.common.arrays import Floats
from rtencoder.kernels.encoder import Encoder
from rtencoder.partition.model import Origin, Partition, points_of
from rtencoder.systems.flow import OVERHEAD, Flow

# Tangencies are sought from the sampled points beside the border, one in each small square. Larger squares would miss
# leaves where the line of tangencies is jagged, as on Ikeda's map; smaller ones would follow one leaf many times.
_POINTS_BESIDE_BORDER = 60_000
_LEAF_SQUARE_SIDE = 0.003  # widths
_MAX_WORK = 4e5  # the points that are followed, times the cost of a cycle: about two seconds


def assemble(
    flow: Flow,
    origin: Origin,
    evidence: Evidence,
    crossings: Crossings,
    confused: Floats,
    options: Options,
    progress: Progress,
) -> Partition:
    """Compact the named orbits into a partition, which has no grammar yet.

    The circles `confused`, where one point stands for two states, are added to the uncertain region.
    """
    attractor, (orbits, symbols, template) = evidence.attractor, evidence.named
    resolution, frame = max(crossings.resolution, evidence.blur), attractor.frame
    with progress.stage("border"):
        unresolved, tangencies = evidence.unresolved(), _tangencies(flow, evidence, resolution)
    with progress.stage("compaction"):
        shifts = make_shifts(
            evidence, crossings.points, unresolved, confused, tangencies, options.horizon, options.r_min
        )
        kept = ", ".join(str(len(shift.points)) for shift in shifts)
        progress.note(f"from {len(orbits.points)} periodic points to {kept}")
        near = support(np.concatenate([attractor.unit.reshape(-1, 2), attractor.frame.to_unit(orbits.points)]), MARGIN)
    return Partition(
        origin,
        frame,
        template,
        orbits,
        symbols,
        shifts,
        near,
        (),
        resolution,
        evidence=evidence.grounds,
        equations=flow.system,
    )


def _tangencies(flow: Flow, evidence: Evidence, resolution: float) -> Floats:
    """Return short runs (cycle, n, 2), in widths, each centred on a tangency beside the simple border."""
    attractor, named, middle = evidence.attractor, evidence.named, lag(evidence.attractor)
    if not evidence.border or not resolution:
        return np.zeros((1, 0, 2))
    simple = Sides(evidence.border.points, evidence.border.symbols)
    histories = near_border(attractor, simple, _LEAF_SQUARE_SIDE, _POINTS_BESIDE_BORDER)
    histories = histories[:, :: math.ceil(histories.shape[1] * (flow.cost + OVERHEAD) / _MAX_WORK)]
    sides, reach = Sides(attractor.frame.to_unit(named.orbits.points), named.symbols), min(IMAGES, middle)
    runs = tangencies_beside(flow, attractor, sides, histories, 1.2 * (MARGIN + resolution))
    return attractor.frame.to_unit(runs[middle - reach : middle + reach + 1])


def flagged(partition: Partition, attractor: Attractor) -> float:
    """The share of the sample that gets a flag."""
    return float(np.mean(Encoder(partition, horizon=0).encode(points_of(attractor.runs).reshape(-1, 2)).flags != 0))


def reader(partition: Partition) -> Reader:
    """Return a function that maps points, or section states, to their symbols."""
    encoder = Encoder(partition, horizon=0)
    return lambda points: encoder.encode(points_of(points).reshape(-1, 2)).symbols.reshape(points.shape[:-1])
