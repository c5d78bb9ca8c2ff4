"""The choice of a recording's section: the one whose return map is plainest and sharpest."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from offline.progress import Progress
from offline.recordings.borders import VOID
from offline.recordings.choices import Choices
from offline.recordings.diagnosis import likeliest_cause, refuse_unless_chaotic, section_period
from offline.recordings.return_map import ReturnMap, fit_return_map
from offline.recordings.section import Section, sections
from offline.recordings.signal import MIN_CYCLES, Recording
from rtencoder.common.arrays import Bools, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.words import codes

_MAX_CYCLES_SEARCHED = 1200
_MIN_SECTION_POINTS = MIN_CYCLES - 4  # the filters cost a cycle or two at each end

# Beyond the first limit of each pair a build warns, and beyond the second it refuses. Higher limits would pass a map
# too thick to show all its folds; lower ones would reject noisy recordings whose partition is right.
_ERROR_LIMITS = 0.055, 0.08  # of the fitted map, as a share of the attractor's length
_OUTLIER_LIMITS = 0.03, 0.08  # the share of cycles that lie far from the map
_FLAGGED_LIMITS = 0.25, 0.5  # the share of points that are uncertain

# Beyond each of these a build warns. With a higher limit, a partition that lacks a symbol could pass in silence; with a
# lower one, sound partitions would carry warnings.
_MAX_ERROR_PER_ROOT_CYCLE = 0.0032  # times √cycles, it is the error that could hide a branch
_MAX_LONG_CYCLE_SHARE = 0.025  # of cycles that are far longer than the rest
_MAX_PLATEAU_SHARE = 0.04  # of cycles that lie where the map is flat
_MAX_DISAGREEMENT = 0.02  # the share of unflagged points on which two sections disagree

# If this many sections show a fold, one that shows it too is preferred. With fewer, one section's artefact would
# decide; with more, a small branch that most sections flatten would be lost.
_MIN_SECTIONS_PER_FOLD = 3
_MIN_WORD_SHARE = 0.02  # the share of cycles from which a word counts as seen


@dataclass(frozen=True, eq=False)
class MappedSection:
    """A section with its fitted map."""

    section: Section
    fitted: ReturnMap
    run: Floats  # the points, in widths

    @classmethod
    def on(cls, section: Section) -> "MappedSection":
        """Fit a map to the section in its most predictive coordinate. Raises if the fit is too poor."""
        return cls.with_own_coordinate(section.straightened())

    @classmethod
    def with_own_coordinate(cls, section: Section) -> "MappedSection":
        """Fit a map to the section's own x. Raises if the fit is too poor."""
        if not (section.frame.width > 0).all():
            raise RtencoderError("the signal meets its section always at one point")
        run = section.frame.to_unit(section.points)
        candidate = cls(section, fit_return_map(run, section.noise[0], section.has_successor), run)
        if faults := candidate._faults(1):
            raise RtencoderError(faults[0])
        return candidate

    @cached_property
    def flagged(self) -> Bools:
        """Which points are uncertain."""
        return self.fitted.is_uncertain(self.run[:, 0], self.run[:, 0])

    @cached_property
    def missed(self) -> float:
        """The share of cycles that seem to be followed by one that gave no point. That costs a symbol, or hides one."""
        steps = np.diff(self.section.times)[self.section.has_successor]
        return float(np.mean(steps > 1.6 * np.median(steps)))

    @property
    def pieces(self) -> int:
        """The number of separate pieces that the attractor has on this section."""
        below = np.flatnonzero(np.diff(self.fitted.pairs.x) > VOID) / len(self.fitted.pairs.x)
        return 1 + int((np.abs(below - 0.5) < 0.26).sum())  # a gap near an end is only a place that is seldom visited

    @property
    def plain(self) -> bool:
        """Whether the attractor is one band with a fold or two, or has two lobes as Lorenz's has."""
        fitted = self.fitted
        folded = fitted.alphabet <= 3 and not fitted.tears and (self.pieces == 1 or fitted.alphabet == 2)
        folded &= any(cut.top is not None for cut in fitted.cuts)  # a gap that a short run leaves can hide two folds
        words = np.bincount(codes(fitted.symbols(self.run[:, 0]), fitted.alphabet, 3))
        free = int(np.sum(words > _MIN_WORD_SHARE * words.sum())) >= 6  # pieces that only take turns carry nothing
        lobed = fitted.alphabet == 2 and free and all(cut.void for cut in fitted.cuts)
        return folded or (lobed and self.section.kind not in ("max", "min"))

    @cached_property
    def faults(self) -> list[str]:
        """The reasons why this map should not be trusted."""
        shape = f"{len(self.fitted.branches)} branches, in {self.pieces} piece(s), with {self.fitted.tears} tear(s)"
        return self._faults(0) + [f"the return map has {shape}"] * (not self.plain)

    @property
    def score(self) -> float:
        """The cost by which sections are ranked; lower is better. Maxima are favoured, since users plot those."""
        fitted = self.fitted
        sharpness = math.log(fitted.error + 0.003) + 0.7 * math.log(self.flagged.mean() + 0.05)
        plainness = 0.2 * fitted.alphabet + 0.3 * fitted.tears + 10 * fitted.pairs.outliers + 3 * len(self.faults)
        plainness += 15 * self.missed
        return sharpness + plainness - 0.4 * (self.section.kind == "max")

    def _faults(self, level: int) -> list[str]:
        """The limits that the fit exceeds, in words: those for a warning at `level` 0, and for a refusal at 1."""
        error, outliers, flagged = self.fitted.error, self.fitted.pairs.outliers, self.flagged.mean()
        causes = {
            f"one cycle does not determine the next to better than {error:.0%}": error > _ERROR_LIMITS[level],
            f"{outliers:.0%} of the cycles lie far from the return map": outliers > _OUTLIER_LIMITS[level],
            f"{flagged:.0%} of the points are uncertain": flagged > _FLAGGED_LIMITS[level],
        }
        if not level and self.section.kind != "lobes":
            causes[f"{self.missed:.0%} of the cycles are far longer than the rest, as between bursts"] = (
                self.missed > _MAX_LONG_CYCLE_SHARE
            )
        if not level and error <= _ERROR_LIMITS[0]:
            few = f"{len(self.run)} cycles, with an error of {error:.0%}, are too few to rule out another branch"
            causes[few] = error > _MAX_ERROR_PER_ROOT_CYCLE * math.sqrt(len(self.run))
        return [cause for cause, holds in causes.items() if holds]


def best_candidate(
    signal: Recording, columns: tuple[str, ...], choices: Choices, progress: Progress
) -> tuple[MappedSection, list[str]]:
    """The best section, fitted to the whole signal; and the reasons to distrust it."""
    start = replace(signal, samples=signal.samples[: round(_MAX_CYCLES_SEARCHED * signal.cycle)])
    tried = [
        section
        for section in sections(start, columns, choices)
        if len(section.has_successor) + 1 >= _MIN_SECTION_POINTS
    ]
    repeats = [section_period(section) for section in tried]
    refuse_unless_chaotic(tried, repeats)
    found, failures = [], []
    for section in (section for section, repeat in zip(tried, repeats, strict=True) if not repeat):
        try:
            found.append(MappedSection.on(section))
        except RtencoderError as failure:
            failures.append(str(failure))
    found = _ranked(found)
    progress.note(f"{len(found)} of {len(tried)} sections have a return map")
    if len(start.samples) < len(signal.samples):  # more cycles may show what the first did not
        whole = []
        for one in found[:4]:
            try:
                whole.append(MappedSection.on(replace(one.section, signal=signal)))
            except RtencoderError as failure:
                failures.insert(0, str(failure))
        found = _ranked(whole, _folds_seen(found)) + found[4:] * bool(whole)
    if not found:
        raise likeliest_cause(signal, tried, f"On the plainest section, {failures[0]}" if failures else "")
    best = found[0]
    rivals = [one for one in found if one.section.kind != best.section.kind and not one.faults]
    disagreement = min((_disagreement(best, rival) for rival in rivals[:3]), default=0.0)
    # A plateau is no fault of the section. Another may tilt it, but would hide the same folds.
    flat = best.fitted.plateau
    causes = {
        f"another section disagrees on {disagreement:.0%} of the points": disagreement > _MAX_DISAGREEMENT,
        f"{flat:.0%} of the cycles lie where the return map is flat, and may hide a fold": flat > _MAX_PLATEAU_SHARE,
    }
    return best, best.faults + [cause for cause, holds in causes.items() if holds]


def _folds_seen(found: list[MappedSection]) -> int:
    """The most folds that several plain sections show. On others, a small branch may be flattened into the noise."""
    most: dict[object, int] = {}  # sections that differ only in their filters are one witness
    for one in (one for one in found if one.plain):
        place = one.section.kind, *map(one.section.parameters.get, ("level", "phase"))
        most[place] = max(most.get(place, 0), len(one.fitted.folds))
    counts = sorted(most.values())
    return counts[-_MIN_SECTIONS_PER_FOLD] if len(counts) >= _MIN_SECTIONS_PER_FOLD else 0


def _ranked(found: list[MappedSection], folds: int = 0) -> list[MappedSection]:
    """Sort the sections: first those that show all the folds, and among them the faultless with a symbol per branch.

    With several folds, sections may differ by a cycle on one border. Keeping to the maxima then lets two recordings of
    one circuit give one partition.
    """
    folds = max(folds, _folds_seen(found))

    def rank(one: MappedSection) -> tuple[bool, bool, bool, float]:
        sound = one.fitted.alphabet > folds and not one.faults
        usual = sound and folds > 1 and one.section.kind == "max"
        return len(one.fitted.folds) < folds, not sound, not usual, one.score

    return sorted(found, key=rank)


def _disagreement(one: MappedSection, other: MappedSection) -> float:
    """The share of points, unflagged on both sections, whose symbol in the larger alphabet mispredicts the other's.

    It is the least share over the ways to align the two sections' cycles in time.
    """
    one, other = sorted((one, other), key=lambda candidate: -candidate.fitted.alphabet)
    times, least = one.section.times, 1.0
    both = ~one.flagged & (times < other.section.times[-1])
    mine, theirs = one.fitted.symbols(one.run[both, 0]), other.fitted.symbols(other.run[:, 0])
    for late in np.array([0, 0.3, 0.6]) * np.median(np.diff(times)):
        for places in np.searchsorted(other.section.times, times[both] + late) + np.arange(-3, 3)[:, None]:
            sure = (places >= 0) & (places < len(theirs)) & ~other.flagged.take(places, mode="clip")
            counts = np.zeros((one.fitted.alphabet, other.fitted.alphabet))
            np.add.at(counts, (mine[sure], theirs[places[sure]]), 1)
            least = min(least, 1 - counts.max(axis=1).sum() / max(1, counts.sum()))
    return float(least)
