"""The chain for a recording: a section, the map that fits its cycles, a check by their knots, and that map's orbits."""

from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np
from numpy.typing import ArrayLike

from offline.border.grammar import evident_words
from offline.border.uncertain_region import MARGIN, support
from offline.options import Options
from offline.progress import Progress
from offline.provenance import with_provenance
from offline.recordings.choices import Choices
from offline.recordings.diagnosis import NAME_THE_EQUATIONS
from offline.recordings.faults import without_held_stretches
from offline.recordings.fitted_orbits import fitted_orbits
from offline.recordings.iterates import iterates_as_recording, map_of_iterates
from offline.recordings.measuring import check_with_orbits
from offline.recordings.regions import make_shifts
from offline.recordings.search import MappedSection, best_candidate
from offline.recordings.signal import Iterates, checked_samples, measure_recording
from rtencoder.common.arrays import Floats
from rtencoder.kernels.encoder import Encoder
from rtencoder.partition.model import RETURN_MAP, Orbits, Origin, Partition, Recorded

# The share of the cycles that is held out for `verify`. A larger share leaves less to fit the map to, and a smaller one
# makes the test too weak to fail.
_HELD_OUT_SHARE = 1 / 6
_MIN_CYCLES_TO_HOLD_OUT = 72  # so that 60 cycles remain for the fit
_MAX_STORED_POINTS = 4000  # of the fitted points, and of the held-out ones, in the file


def build_recording(
    samples: ArrayLike,
    choices: Choices | None = None,
    options: Options | None = None,
    *,
    name: str = "a recording",
    columns: tuple[str, ...] | None = None,
    joins: Sequence[int] = (),
    progress: Progress | None = None,
) -> Partition:
    """The partition of a waveform, (n,) or (n, channels), with the front end that turns samples into its points.

    A separate run begins at each of the samples `joins`. Any reason to distrust it is among its `warnings`.
    """
    choices, options, progress = choices or Choices(), options or Options(), progress or Progress()
    array, columns = checked_samples(samples, columns, joins)
    given, asked = array, {"joins": list(joins), **asdict(choices)}
    with progress.stage("section"):
        array, joins = without_held_stretches(array, joins, progress)
        try:
            signal = replace(measure_recording(array, choices.drive_period or choices.cycle), joins=tuple(joins))
        except Iterates:
            signal = iterates_as_recording(array, tuple(joins))
        progress.note(f"{len(array)} samples, {signal.cycle:.4g} a cycle; noise {signal.noise[0]:.2g}")
        long_enough = len(array) >= _MIN_CYCLES_TO_HOLD_OUT * signal.cycle
        held_out_samples = min(_HELD_OUT_SHARE * len(array), _MAX_STORED_POINTS * signal.cycle) * long_enough
        start = replace(signal, samples=array[: len(array) - int(held_out_samples)])
        if signal.cycle == 1:
            best = map_of_iterates(start, columns)
            faults = best.faults
        else:
            best, faults = best_candidate(start, columns, choices, progress)
    partition = _partition(best, name, options, progress)
    points, used = replace(best.section, signal=signal).points, len(best.run)
    advice = f"Look at `plot --return-map`, and try another channel or more cycles. {NAME_THE_EQUATIONS}"
    warnings = (f"this partition may be wrong: {'; '.join(faults)}. {advice}",) if faults else ()
    held_out = points[used:][np.abs(partition.frame.to_unit(points[used:])).max(axis=1, initial=0) < 100]
    result = Encoder(partition, horizon=0).encode(points)
    progress.findings["flagged"] = f"{np.mean(result.flags != 0):.1%} of {len(points)} points, {len(held_out)} held out"
    return replace(
        with_provenance(partition, options, given, **asked),
        forbidden=evident_words(result.symbols[:used], partition.alphabet),
        recorded=Recorded(points[: min(used, _MAX_STORED_POINTS)], held_out, warnings),
    )


def _partition(best: MappedSection, name: str, options: Options, progress: Progress) -> Partition:
    """Check the fitted map against the close returns, find its orbits, and assemble the partition."""
    section, frame = best.section, best.section.frame
    with progress.stage("invariants"):
        fitted, template, agreement = check_with_orbits(section, best.fitted)
    with progress.stage("orbits"):
        orbits = fitted_orbits(fitted, best.run, options.max_period, options.cover)
    with progress.stage("borders"):
        near = support(_filled_in(best.run), MARGIN + 2 * float(section.noise.max()))
        shifts = tuple(make_shifts(fitted, orbits, frame, near, options.horizon))
    resolution = max(
        high - low for low, high in fitted.uncertain_spans if any(low < cut.place < high for cut in fitted.cuts)
    )
    borders = ", ".join(f"{frame.low[0] + cut.place * frame.width[0]:.4g}" for cut in fitted.cuts)
    weak = sum(branch.weak for branch in fitted.branches)
    progress.findings |= {
        "choices": section.choices,
        "return map": f"fits to {fitted.error:.1%}; symbols change at {borders}"
        + f"; {weak} branch(es) too small for a symbol are flagged" * bool(weak),
        "close returns": agreement,
        "uncertain region": f"up to {resolution:.1%} of the attractor's width across",
    }
    if len(fitted.cuts) > 1:  # each fold recurs in every image, and nothing says which images go together
        progress.findings["borders"] = (
            "another section or channel may put one of them a cycle earlier or later, so use this file at both ends"
        )
    return Partition(
        Origin("recording", name, section.parameters, section.labels),
        frame,
        template,
        Orbits(frame.from_unit(orbits.points), orbits.periods),
        fitted.symbols(orbits.points[:, 0]),
        shifts,
        near,
        (),
        resolution,
        section.front,
        (RETURN_MAP,),
    )


def _filled_in(run: Floats) -> Floats:
    """The points, with more interpolated between near neighbours in x, in gaps that a longer recording would fill."""
    ordered = run[np.argsort(run[:, 0])]
    steps = np.diff(ordered, axis=0)
    gaps = np.flatnonzero((steps[:, 0] > MARGIN) & (np.hypot(*steps.T) < 0.25))
    return np.vstack([run, *(ordered[gaps] + share * steps[gaps] for share in np.arange(1, 8) / 8)])
