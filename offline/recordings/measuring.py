"""The recording's own close returns and their invariants: a check on the fitted map, and the source of a template.

This is the template analysis of Plumecoq and Lefranc II, section I, on measured orbits. Noise leaves too few sure
invariants to place a border by, so here they only test the names that the map gives.
"""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from offline.orbits.close_returns import pack
from offline.recordings.return_map import ReturnMap, Span
from offline.recordings.returns import shadowed_orbits
from offline.recordings.section import Section
from offline.recordings.signal import MIN_CYCLES
from offline.recordings.strands import cycle_strands, torsion_and_parity
from offline.topology.invariants import Invariants, from_strands
from offline.topology.template import as_arrays, candidates, crossings, fold
from rtencoder.common.arrays import Bytes, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import Orbits, Template

# Each further strand is a chance of a miscounted crossing, but a lower period leaves few invariants to test.
_MAX_PERIOD = 8
_MAX_CYCLES_SEARCHED = 5000
# Strands nearer than this many standard deviations of their noise may cross either way. A smaller distance would admit
# wrong linking numbers; a larger one would leave few of them known.
_CROSSING_SIGMAS = 3.0
# A point within this many widths of a border may explain its orbit's wrong parity, and the uncertain region is extended
# to it. With more, one mismeasured orbit would flag a wide band; with less, a misplaced border would go unflagged.
_MAX_BORDER_ERROR = 0.08
# The share of the measured invariants that a template must reproduce. With less, a wrong template could pass; with
# more, a few noisy crossings would reject the right one.
_MIN_AGREEMENT = 2 / 3


class CheckedMap(NamedTuple):
    """The map after its check, with a summary.

    Its symbols may be renumbered and its uncertain spans widened. `template` is None if there is no evidence for one.
    """

    fitted: ReturnMap
    template: Template | None
    summary: str


def check_with_orbits(section: Section, fitted: ReturnMap) -> CheckedMap:
    """Compare the itineraries that the map gives the close returns with their measured topological invariants."""
    if section.kind == "iterates":
        return CheckedMap(fitted, None, "not used, since a map's orbits form no knots")
    plain = len(fitted.cuts) == fitted.alphabet - 1 and all(cut.top is not None for cut in fitted.cuts)
    if not plain or fitted.tears or fitted.alphabet > 4:
        return CheckedMap(fitted, None, "not used, since the band is torn or has many folds")
    orbits, invariants = _measure(section)
    paths = [section.frame.to_unit(orbits.points[orbits.span(i)])[:, 0] for i in range(len(orbits))]
    falling = np.array([not branch.rising for branch in fitted.branches])
    wrong = [x for i, x in enumerate(paths) if falling[fitted.branch_at(x)].sum() % 2 != invariants.own(i)[2]]
    uncertain_spans = [
        span for x in wrong if not fitted.is_uncertain(x, x).any() for span in _span_to_border(fitted, x)
    ]
    fitted = replace(fitted, uncertain_spans=uncertain_spans + fitted.uncertain_spans)
    sure = np.array([i for i, x in enumerate(paths) if not fitted.is_uncertain(x, x).any()], dtype=np.int64)
    fits = []
    for numbered in (fitted, fitted.reversed()):
        reversing = {branch.symbol: not branch.rising for branch in numbered.branches if not branch.weak}
        for template in candidates(fitted.alphabet, orbits, invariants):
            if all(template.matrix[symbol][symbol] % 2 == odd for symbol, odd in reversing.items()):
                matched = _invariants_matched(template, [numbered.symbols(paths[i]) for i in sure], invariants.of(sure))
                fits.append((float(np.mean(matched)) if matched else 0.0, template, numbered))
    fits.sort(key=lambda fit: (-fit[0], np.abs(fit[1].matrix).sum()))
    summary = f"{len(paths) - len(wrong)} of {len(paths)} have the parity that the map gives them"
    summary = summary if paths else "none is clear enough to check the map by"
    if fits and fits[0][0] >= _MIN_AGREEMENT and all(fit[0] < fits[0][0] for fit in fits if fit[1] != fits[0][1]):
        return CheckedMap(fits[0][2], fits[0][1], summary)
    if fitted.alphabet > 2:
        return CheckedMap(fitted, None, summary)
    upright = next(branch.rising for branch in fitted.branches if not branch.weak)
    return CheckedMap(fitted if upright else fitted.reversed(), fold(0, (0, 1)), f"{summary}; the twist is a guess")


def _span_to_border(fitted: ReturnMap, x: Floats) -> list[Span]:
    """The span from the orbit `x` to the nearest border, if it is near enough to be on the wrong side; else none."""
    point, place = min(
        ((p, cut.place) for p in x.tolist() for cut in fitted.cuts), key=lambda pair: abs(pair[0] - pair[1])
    )
    span = min(point, place) - fitted.noise, max(point, place) + fitted.noise
    return [span] if abs(point - place) < _MAX_BORDER_ERROR else []


def _invariants_matched(template: Template, words: list[Bytes], invariants: Invariants) -> list[bool]:
    """For each invariant that is known, whether the template gives it."""
    t, layers = as_arrays(template)
    pairs = []
    for i, word in enumerate(words):
        pairs += [(invariants.torsion[i], t[word, word].sum())]
        pairs += [(invariants.self_linking[i], crossings(word, word, True, t, layers))] * (len(word) > 1)
        pairs += [(2 * invariants.linking[i, j], crossings(word, words[j], False, t, layers)) for j in range(i)]
    return [measured == given for measured, given in pairs if np.isfinite(measured)]


def _measure(whole: Section) -> tuple[Orbits, Invariants]:
    """The close returns whose torsion has a clear parity, and their invariants. There may be none."""
    signal = whole.signal
    longest = max(np.split(signal.samples, signal.joins), key=len)[: round(_MAX_CYCLES_SEARCHED * signal.cycle)]
    section = replace(whole, signal=replace(signal, samples=longest, joins=()))
    unit, noise = whole.frame.to_unit(section.points), float(whole.noise.max())
    try:
        if len(unit) < MIN_CYCLES // 2:
            raise RtencoderError("the run is too short for close returns")
        strands = cycle_strands(section)
    except RtencoderError:  # the cycles wind round no axis
        found = []
    else:
        found = [cycles for cycles in shadowed_orbits(unit, noise, _MAX_PERIOD) if np.isfinite(strands[cycles]).all()]
    twists = np.array(
        [torsion_and_parity(unit[cycles].mean(axis=0), unit, strands, noise) for cycles in found]
    ).reshape(-1, 2)
    clear = np.isfinite(twists[:, 1])
    if not (found := list(compress(found, clear))):
        return Orbits(np.zeros((0, 2)), np.zeros(0, np.int64)), Invariants(np.zeros(0), np.zeros(0), np.zeros((0, 0)))
    orbits = pack(section.points[cycles].mean(axis=0) for cycles in found)
    paths = np.concatenate([strands[cycles].mean(axis=0) for cycles in found])
    return orbits, replace(from_strands(paths, orbits, _CROSSING_SIGMAS, twists[clear, 0]), parity=twists[clear, 1])
