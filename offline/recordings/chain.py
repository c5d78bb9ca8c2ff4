"""The chain for a recording. After the close returns, its stages are a model's."""

from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from offline.attractor import Attractor
from offline.border import witnessed_edges
from offline.chain import Options, assemble
from offline.grammar import evident_words
from offline.invariants import Invariants, from_strands
from offline.names import NoNameError
from offline.orbits import pack
from offline.progress import Progress
from offline.recordings.choices import Choices
from offline.recordings.returns import shadowed_orbits
from offline.recordings.section import Section, sections
from offline.recordings.signal import examine
from offline.recordings.strands import cycle_strands, twist
from offline.refine import Named
from offline.search import name_with
from rtencoder.arrays import Bools, Bytes, Floats
from rtencoder.errors import RtencoderError
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.values import as_numbers
from rtencoder.partition.model import Orbits, Origin, Partition
from rtencoder.partition.words import codes

_BLUR = 3.0  # strands nearer than this, in units of their noise, may cross either way
_MIN_ORBITS = 4
_MAX_PERIOD = 14
_CONTRADICTING = 1 / 3  # the share of orbits that may be put down to noise
_LINKS_TRUSTED = 8  # the highest period whose linking numbers are used: each strand is a chance of an error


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
    failures, made = [], []
    for section in cuts:
        try:
            made.append((*_through_chain(section, name, options, progress), dict(progress.findings)))
        except RtencoderError as failure:
            progress.note(str(failure))
            failures.append(failure)
        # Phases of a drive differ only in how well they show the fold, so they are held to more.
        if made and made[-1][1] < (0.04 if choices.drive_period else 0.2):
            break
    if not made:
        raise RtencoderError(f"no section of this recording gives a sound partition. On the best, {failures[0]}")
    partition, _, progress.findings = min(made, key=lambda attempt: attempt[1])
    return partition


def _through_chain(section: Section, name: str, options: Options, progress: Progress) -> tuple[Partition, float]:
    """The partition on one section, and the share of its points that it flags."""
    attractor = Attractor(section.points[:, None], section.frame)
    unit, parameters = attractor.unit[:, 0], dict(section.parameters)
    chosen = (
        f"--drive-period {parameters.pop('cycle'):.10g}" if section.kind == "drive" else f"--section {section.kind}"
    )
    progress.findings["choices"] = " ".join([chosen, *(f"--{key} {value:.10g}" for key, value in parameters.items())])
    with progress.stage("orbits"):
        progress.note(f"{len(unit)} points with {progress.findings['choices']}")
        strands = cycle_strands(section)
        found = shadowed_orbits(unit, section.noise, min(options.max_period, _MAX_PERIOD))
        found = [cycles for cycles in found if np.isfinite(strands[cycles]).all()]
    with progress.stage("invariants"):
        twists = np.array([twist(unit[c].mean(axis=0), unit, strands, section.noise) for c in found]).reshape(-1, 2)
        # Without its torsion's parity, an orbit's point beside the border could take either symbol.
        clear = np.isfinite(twists[:, 1])
        found = list(compress(found, clear))
        if len(found) < _MIN_ORBITS:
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
    with progress.stage("template and names"):
        named = _name_most(orbits, section.frame.to_unit(orbits.points), invariants, section.noise)
        progress.note(f"{named.naming.template}; {len(orbits) - len(named.orbits)} orbits left out as contradictory")
    origin = Origin("recording", name, section.parameters, section.labels)
    partition = assemble(
        origin, attractor, named, np.zeros((0, 2)), widest_gap(attractor, named), options, progress, section.noise
    )
    result = Encoder(partition, horizon=0).encode(section.points)
    _refuse_unless_generating(unit, result.symbols, result.flags != 0, partition.alphabet)
    progress.findings["uncertain region"] = f"up to {partition.resolution:.0%} of the attractor's width across"
    forbidden = evident_words(result.symbols, partition.alphabet)
    return replace(partition, front_end=section.front, forbidden=forbidden), float(np.mean(result.flags != 0))


def widest_gap(attractor: Attractor, named: Named) -> float:
    """The resolution, where no trajectory can be aimed: the longest witnessed edge across the border."""
    points, symbols = attractor.frame.to_unit(named.orbits.points), named.naming.symbols
    one, other = witnessed_edges(points, np.concatenate([attractor.unit.reshape(-1, 2), points])).T
    lengths = np.hypot(*(points[one] - points[other]).T)[symbols[one] != symbols[other]]
    return float(lengths.max()) if len(lengths) else 1.0


def _name_most(orbits: Orbits, unit: Floats, invariants: Invariants, noise: float) -> Named:
    """Name the orbits with the fewest branches, leaving out the few that noise has given wrong invariants."""
    for branches in (2, 3):
        kept = np.arange(len(orbits))
        while len(kept) >= max(_MIN_ORBITS, (1 - _CONTRADICTING) * len(orbits)):
            mine = np.isin(orbits.owner, kept)
            some = Orbits(orbits.points[mine], orbits.periods[kept])
            try:
                naming = name_with(branches, some, unit[mine], invariants.of(kept))
            except NoNameError as failure:
                kept = np.delete(kept, failure.orbit)
                continue
            if (stray := _most_astray(some, unit[mine], naming.symbols, noise)) is None:
                return Named(some, invariants.of(kept), naming)
            kept = np.delete(kept, stray)
    raise RtencoderError("no template fits two thirds of the orbits and gives a continuous partition")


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
    past, length = 1, 5
    sure = codes(flagged.astype(np.uint8), 2, length) == 0
    words, points = codes(symbols, alphabet, length)[sure], unit[past:][: len(sure)][sure]
    strays = [
        np.hypot(*(points[words == word] - np.median(points[words == word], axis=0)).T) > 0.3
        for word in np.unique(words)
    ]
    if len(np.unique(symbols[~flagged])) < alphabet or not strays or np.concatenate(strays).mean() > 0.05:
        raise RtencoderError("the partition is not generating: points with the same symbols lie far apart")
