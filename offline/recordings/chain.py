"""The chain for a recording. After the close returns, its stages are a model's."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from offline.attractor.survey import Attractor
from offline.border.assembly import assemble, flagged
from offline.border.grammar import evident_words
from offline.border.uncertain_region import witnessed_edges
from offline.options import Options
from offline.progress import Progress
from offline.recordings.choices import Choices
from offline.recordings.measuring import MIN_ORBITS, measure_orbits
from offline.recordings.section import Section, sections
from offline.recordings.signal import examine
from offline.topology.invariants import Invariants
from offline.topology.orbit_names import Named, NoNameError
from offline.topology.template_search import name_with, roughness
from rtencoder.arrays import Bools, Bytes, Floats, Ints
from rtencoder.errors import RtencoderError
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.values import as_numbers
from rtencoder.partition.model import Orbits, Origin, Partition
from rtencoder.partition.words import codes

_CONTRADICTING = {2: 1 / 3, 3: 1 / 10}  # by branches: the share of orbits that may be put down to noise
_RAGGED = 0.06  # roughness for each border; a straight cut across a band has 0.01 to 0.04


def build_recording(
    samples: ArrayLike,
    choices: Choices | None = None,
    options: Options | None = None,
    *,
    name: str = "a recording",
    columns: tuple[str, ...] | None = None,
    progress: Progress | None = None,
) -> Partition:
    """The partition of a waveform, (n,) or (n, channels), with the front end that turns samples into its points."""
    choices, options, progress = choices or Choices(), options or Options(), progress or Progress()
    array = as_numbers(samples, "samples").astype(float)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 1 <= array.shape[1] <= 3 or not np.isfinite(array).all():
        raise RtencoderError(f"samples must be finite, in 1 to 3 columns; their shape is {array.shape}")
    columns = columns or tuple(f"column {c}" for c in range(array.shape[1]))
    with progress.stage("section"):
        signal = examine(array, choices.drive_period or choices.cycle)
        progress.note(f"{len(array)} samples, {signal.cycle:.4g} a cycle; noise {signal.noise[0]:.2g}")
        cuts = sections(signal, columns, choices)
    return _best_partition(cuts, name, options, progress)


@dataclass(frozen=True, eq=False)
class _Made:
    """A sound partition on one section, the share of its points that it flags, and what to tell of it."""

    partition: Partition
    flagged: float
    findings: dict[str, str]

    @property
    def bends(self) -> int:
        """Reference points beyond one a symbol. A drive's section has many leaves, so there they are no fault."""
        front = self.partition.front_end
        return 0 if front and front.period else len(self.partition.reference_points) - self.partition.alphabet

    @property
    def plain(self) -> bool:
        """Whether each border is about one straight line."""
        return self.bends < self.partition.alphabet


def _best_partition(cuts: list[Section], name: str, options: Options, progress: Progress) -> Partition:
    """Try the sections on two branches; failing a plain border, on two by parity alone, and then on three."""
    measured: dict[Section, tuple[Orbits, Invariants]] = {}
    failures: list[RtencoderError] = []

    def best(branches: int, by_parity: bool = False) -> _Made | None:
        made = []
        for section in list(measured) or cuts:
            try:
                if section not in measured:
                    measured[section] = measure_orbits(section, options.max_period, progress)
                orbits, invariants = measured[section]
                trusted = _parity_alone(invariants) if by_parity else invariants
                made.append(_partition_on(section, orbits, trusted, branches, name, options, progress))
            except RtencoderError as failure:
                progress.note(str(failure))
                failures.append(failure)
            # Phases of a drive differ only in how well they show the fold, so they are held to more.
            if made and not made[-1].bends and made[-1].flagged < (0.04 if section.kind == "drive" else 0.2):
                break
        return min(made, key=lambda one: (one.bends, one.flagged), default=None)

    chosen = best(2)
    # An embedding that crosses itself spoils every count, and leaves the parity. That alone is weak evidence.
    if not (chosen and chosen.plain) and (weak := best(2, True)) and len(weak.partition.reference_points) == 2:
        chosen = weak
    # A third symbol can make almost anything fit, so it comes last, and counts only with straight borders.
    if not (chosen and chosen.plain) and (three := best(3)) and three.plain:
        chosen = three
    if not chosen:
        raise RtencoderError(f"no section of this recording gives a sound partition. On the best, {failures[0]}")
    progress.findings = chosen.findings
    if not chosen.plain:
        progress.findings["warning"] = "the border is crooked, and may be wrong: look at `plot`, or try another channel"
    return chosen.partition


def _parity_alone(invariants: Invariants) -> Invariants:
    unknown = np.full_like(invariants.torsion, np.nan)
    return Invariants(unknown, unknown, np.full_like(invariants.linking, np.nan), invariants.parity)


def _partition_on(
    section: Section,
    orbits: Orbits,
    invariants: Invariants,
    branches: int,
    name: str,
    options: Options,
    progress: Progress,
) -> _Made:
    attractor = Attractor(section.points[:, None], section.frame)
    progress.findings["choices"] = section.choices
    with progress.stage("template and names"):
        named = _name_most(branches, orbits, section.frame.to_unit(orbits.points), invariants, section.noise)
        progress.note(f"{named.template}; {len(orbits) - len(named.orbits)} orbits left out as contradictory")
        crossings, gaps, steps = _across_borders(attractor, named)
        # A band's branches lie side by side. A spare symbol that only soaks up noise at a fold lies out of turn.
        if np.count_nonzero(steps > 1) > len(steps) / 5:
            raise RtencoderError("the first and third branches touch, so the third is only noise")
    origin = Origin("recording", name, section.parameters, section.labels)
    resolution = float(gaps.max()) if len(gaps) else 1.0  # no trajectory can be aimed, so the widest gap must serve
    partition = assemble(origin, attractor, named, crossings, resolution, options, progress, section.noise)
    progress.findings["flagged"] = flagged(partition, attractor)
    result = Encoder(partition, horizon=0).encode(section.points)
    _refuse_unless_generating(attractor.unit[:, 0], result.symbols, result.flags != 0, partition.alphabet)
    progress.findings["uncertain region"] = f"up to {partition.resolution:.0%} of the attractor's width across"
    partition = replace(partition, front_end=section.front, forbidden=evident_words(result.symbols, branches))
    progress.findings["left out"] = (
        f"{len(orbits) - len(named.orbits)} of {len(orbits)} orbits, for noise or for a branch not found"
    )
    return _Made(partition, float(np.mean(result.flags != 0)), dict(progress.findings))


def _bridges(points: Floats, symbols: Bytes) -> Floats:
    """Where the shortest tree through the periodic points crosses a border.

    A short recording may have no point in the gap at a border, and later signals will.
    """
    one, other = minimum_spanning_tree(cdist(points, points) + 1e-6).nonzero()  # SciPy takes 0 for no edge
    return np.asarray((points[one] + points[other])[symbols[one] != symbols[other]] / 2)


def _across_borders(attractor: Attractor, named: Named) -> tuple[Floats, Floats, Ints]:
    """The `_bridges`; and of the witnessed edges that join two symbols, the lengths and the symbols' differences."""
    points, symbols = attractor.frame.to_unit(named.orbits.points), named.symbols.astype(np.int64)
    bridges = _bridges(points, named.symbols)
    one, other = witnessed_edges(points, np.concatenate([attractor.unit.reshape(-1, 2), points, bridges])).T
    steps = np.abs(symbols[one] - symbols[other])
    return bridges, np.hypot(*(points[one] - points[other]).T)[steps > 0], steps[steps > 0]


def _name_most(branches: int, orbits: Orbits, unit: Floats, invariants: Invariants, noise: float) -> Named:
    """Name the orbits, leaving out the few that noise has given wrong invariants."""
    if branches > 2 and np.isfinite(invariants.torsion).mean() < 0.5:
        raise RtencoderError("too few torsions are clear of the noise to tell a third branch from the first")
    kept = np.arange(len(orbits))
    while len(kept) >= max(MIN_ORBITS, (1 - _CONTRADICTING[branches]) * len(orbits)):
        mine = np.isin(orbits.owner, kept)
        some = Orbits(orbits.points[mine], orbits.periods[kept])
        try:
            naming = name_with(branches, some, unit[mine], invariants.of(kept))
        except NoNameError as failure:
            kept = np.delete(kept, failure.orbit)
            continue
        if (stray := _most_astray(some, unit[mine], naming.symbols, noise)) is None:
            return Named(some, naming.symbols, naming.template)
        kept = np.delete(kept, stray)
    raise RtencoderError(f"no template of {branches} branches fits enough of the orbits with a continuous partition")


def _most_astray(orbits: Orbits, unit: Floats, symbols: Bytes, noise: float) -> int | None:
    """The first orbit with a point that lies among other symbols, if there is one."""
    near = cKDTree(unit).query_ball_point(unit, 0.04 + 2 * noise)
    for point, others in enumerate(near):
        others = [other for other in others if orbits.owner[other] != orbits.owner[point]]
        if len(others) >= 3 and np.mean(symbols[others] != symbols[point]) > 0.75:
            return int(orbits.owner[point])
    return None


def _refuse_unless_generating(unit: Floats, symbols: Bytes, flagged: Bools, alphabet: int) -> None:
    """Points that share a few symbols, past and future, must lie together."""
    if flagged.mean() > 0.3:
        raise RtencoderError(f"{flagged.mean():.0%} of the points would be uncertain; record more cycles")
    if roughness(unit, symbols) > _RAGGED * (alphabet - 1):
        raise RtencoderError("the symbols lie in many small pieces, so the invariants are wrong; try another channel")
    past, length = 1, 5
    sure = codes(flagged.astype(np.uint8), 2, length) == 0
    words, points = codes(symbols, alphabet, length)[sure], unit[past:][: len(sure)][sure]
    strays = [
        np.hypot(*(points[words == word] - np.median(points[words == word], axis=0)).T) > 0.3
        for word in np.unique(words)
    ]
    if len(np.unique(symbols[~flagged])) < alphabet or not strays or np.concatenate(strays).mean() > 0.05:
        raise RtencoderError("the partition is not generating: points with the same symbols lie far apart")
