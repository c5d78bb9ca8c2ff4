"""From named orbits to the partition that the runtime takes."""

import numpy as np

from offline.attractor.survey import Attractor
from offline.border.grammar import Reader
from offline.border.shifts import make_shifts
from offline.border.uncertain_region import MARGIN, support
from offline.options import Options
from offline.progress import Progress
from offline.topology.orbit_names import Named
from rtencoder.arrays import Floats
from rtencoder.kernels.encoder import Encoder
from rtencoder.partition.model import Origin, Partition


def assemble(
    origin: Origin,
    attractor: Attractor,
    named: Named,
    crossings: Floats,
    resolution: float,
    options: Options,
    progress: Progress,
    doubts: Floats | None = None,
) -> Partition:
    """Compact the named orbits into a partition, which has no grammar yet."""
    orbits, symbols = named.orbits, named.symbols
    with progress.stage("compaction"):
        doubts = np.zeros((0, 2)) if doubts is None else doubts
        shifts = make_shifts(attractor, named, crossings, doubts, options.horizon, options.r_min)
        kept = ", ".join(str(len(shift.points)) for shift in shifts)
        progress.note(f"from {len(orbits.points)} periodic points to {kept}")
        near = support(np.concatenate([attractor.unit.reshape(-1, 2), attractor.frame.to_unit(orbits.points)]), MARGIN)
    return Partition(origin, attractor.frame, named.template, orbits, symbols, shifts, near, (), resolution)


def flagged(partition: Partition, attractor: Attractor) -> str:
    """The share of the sample that gets a flag, for the summary."""
    flags = Encoder(partition, horizon=0).encode(attractor.runs.reshape(-1, 2)).flags
    return f"{np.mean(flags != 0):.3%} of {len(flags)} points"


def reader(partition: Partition) -> Reader:
    """The function from points (..., 2) to their symbols."""
    encoder = Encoder(partition, horizon=0)
    return lambda points: encoder.encode(points.reshape(-1, 2)).symbols.reshape(points.shape[:-1])
