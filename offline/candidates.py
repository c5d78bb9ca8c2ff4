"""The ways to name an attractor's orbits. Each gives a candidate, whose price measures its complexity and its faults.

A braid gives the paper's method, and costs nothing. Otherwise a simple border stands in, and its price adds up, in
reference points, what a user would mind: its size, its flags, and how far it is from generating.
"""

from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from offline.attractor.survey import Attractor, free_runs, ripple
from offline.orbits.close_returns import find_orbits
from offline.sections import SectionedAttractor
from offline.topology.border_evidence import BorderEvidence
from offline.topology.braid import braid_of
from offline.topology.evidence import BraidEvidence, Evidence
from offline.topology.fold_sides import FoldSides
from offline.topology.guesses import guess_from_folds, guess_from_laps, guess_from_words
from offline.topology.lap_coordinates import PLACE
from offline.topology.sample import Sample, centre_of_symmetry, sample_of
from offline.topology.simple_border import polished, simple_borders
from offline.topology.voronoi import Voronoi
from offline.verify.generating import self_check
from rtencoder.common.arrays import Bytes, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import FOLDS, LAPS, MAX_ALPHABET, Frame
from rtencoder.systems.flow import Flow

# The terms of a candidate's price, in reference points. Raising those for size favours a small border that is barely
# generating; raising those for flags, entropy and strays favours a large one that fits the sample's accidents.
_SYMBOL_PRICE = 3
_PIECE_PRICE = 4  # for each further connected piece of a symbol
_EXCESS_COST_PRICE = 2  # for each unit by which the cost of `simple_border.py` exceeds the least on that section
_ASYMMETRY_PRICE = 10  # on a section that has a symmetry
_FAILURE_PRICE = 100  # for failing the check, times the factor by which it fails
# These multiply shares: 1200 is 12 for each 1%.
_UNCERTAIN_PRICE = 1200  # for points near the border, or between it and its fold
_ENTROPY_PRICE = 1000  # for the amount by which h / λ₁ lies outside _FREE_ENTROPY_RANGE
_STRAY_PRICE = 5000

_NEAR_BORDER = 0.0005  # widths
_FREE_ENTROPY_RANGE = (0.995, 1.06)
_LONG_SAMPLE_ENTROPY = 0.985  # the h / λ₁ on a long sample below which the loss counts twice more
_SHORT_SAMPLE_SLACK = 0.03  # the further excess of h / λ₁ allowed on a short sample, which supports only short words

_BORDERS_POLISHED = 2  # from one guess, on a long sample
# Above this h / λ₁, a recoding is sought. Ikeda's plain partition has 1.07, and its others 1.09 up: a lower limit would
# search in vain, and a higher one would keep a partition whose words converge slowly.
_RECODING_THRESHOLD = 1.085
# The long sample gets a border of its own if its box is this many times the short one's. A larger factor would keep a
# border that never saw part of the attractor; a smaller one would repeat the search for a rare excursion.
_MAX_BOX_GROWTH = 1.5
# No braid is sought above this ripple. Colpitts's is about 0.3, and its other orbits then fit false templates; a much
# lower limit would deny a braid to flows with mild kinks.
_MAX_RIPPLE = 0.1
_LOW_PERIOD_NATS = 4.5  # λ₁ times the period up to which there are a few dozen orbits
# Without a braid, names are tested against each other, so no orbit is left out until there are this many points.
_UNTHINNED_POINTS = 2000


class Candidate(NamedTuple):
    """A way to name the orbits on one section.

    `follow()` does the next part of the work. From a rough candidate, priced on a short sample, it gives one that is
    priced on a long one. From any other it gives the named orbits.
    """

    price: float
    attractor: SectionedAttractor
    follow: "Callable[[], Candidate | Evidence]"


Way = Callable[[SectionedAttractor], Candidate]


def by_braid(attractor: SectionedAttractor) -> Candidate:
    """Return the candidate of the paper's method. Its price is 0, since invariants fix the names and so the border."""
    with attractor.progress.stage("invariants"):
        few = free_runs(attractor.given, 128, 8).reshape(-1, attractor.given.size)
        braid_of(attractor.given, few, Frame.around(few))

    if attractor.automatic:  # most false braids show in a few orbits of the short sample
        flow, sample = attractor.given, attractor.sample
        with attractor.progress.stage("orbits"):
            runs = sample.frame.from_unit(sample.unit)
            short = Attractor(runs, sample.frame, ripple(flow, runs[-8:].reshape(-1, 2), sample.frame), sample.stretch)
            if short.ripple > _MAX_RIPPLE:
                raise RtencoderError("the field's kinks hide the orbits near its folds, which a template needs")
            period = min(attractor.options.max_period, max(3, round(_LOW_PERIOD_NATS / sample.stretch)))
            low = find_orbits(flow, short, period, attractor.options.cover)
        BraidEvidence(flow, short, braid_of(flow, runs[:8].reshape(-1, 2), sample.frame), low, attractor.progress)

    def name() -> Evidence:
        flow, survey = attractor.flow, attractor.survey
        braid = braid_of(flow, survey.runs[0], survey.frame)
        return BraidEvidence(flow, survey, braid, attractor.orbits(survey), attractor.progress)

    return Candidate(0.0, attractor, name)


def by_laps(attractor: SectionedAttractor) -> Candidate:
    """The candidate from the laps of the return map, where one coordinate predicts its own next value."""
    return _from_guess(attractor, guess_from_laps, LAPS)


def by_folds(attractor: SectionedAttractor) -> Candidate:
    """The candidate from the pieces that folds and tears separate, however thick the attractor is."""
    return _from_guess(attractor, guess_from_folds, FOLDS)


def by_known_border(attractor: SectionedAttractor, border: Voronoi, source: str) -> Candidate:
    """The candidate from a neighbouring attractor's border, which need only be polished."""
    rough = [_Priced(0.0, border, False, 1.0)]
    return Candidate(
        0.0, attractor, lambda: _firm(attractor, lambda one: border.read(one.searched[:, PLACE]), source, rough)
    )


def _from_guess(attractor: SectionedAttractor, guess: Callable[[Sample], Bytes], source: str) -> Candidate:
    """The rough candidate whose names come from a simple border, made from this `guess`."""
    sample, progress = attractor.sample, attractor.progress
    with progress.stage("simple border"):
        rough = _by_price(attractor.given, sample, guess)
        progress.note(f"{source} give {rough[0]}")
    return Candidate(rough[0].price, attractor, lambda: _firm(attractor, guess, source, rough))


def _firm(
    attractor: SectionedAttractor, guess: Callable[[Sample], Bytes], source: str, rough: list["_Priced"]
) -> Candidate:
    """Fit the cheapest `rough` borders to a long sample, check them, and return the best as a candidate."""
    flow, short, progress = attractor.flow, attractor.sample, attractor.progress
    survey = replace(attractor.survey, ripple=0.0)  # ripple spoils only invariants, which these names do not use
    with progress.stage("simple border"):
        sample, frame, firm = sample_of(flow, survey), short.frame, []
        if (sample.frame.width > _MAX_BOX_GROWTH * frame.width).any():  # the short one missed a part of the attractor
            rough, frame = _by_price(flow, replace(sample, fitted=short.fitted), guess), sample.frame
        for one in rough[:_BORDERS_POLISHED]:
            points = sample.frame.to_unit(frame.from_unit(one.border.points))
            border = polished(sample, Voronoi(points, one.border.symbols), one.symmetric)
            check = attractor.fresh.self_check(border.read(sample.frame.to_unit(attractor.fresh.runs)))
            entropy_loss = max(0, _LONG_SAMPLE_ENTROPY - check.entropy_ratio)
            rise = _FAILURE_PRICE * check.violation() * bool(check.warning) + 2 * _ENTROPY_PRICE * entropy_loss
            firm.append(one._replace(price=one.price + rise, border=border))
            if not rise:
                break
        best = min(firm, key=attrgetter("price"))
        progress.note(f"on a long sample, {best}")

    def name() -> Evidence:
        orbits = attractor.orbits(survey, _UNTHINNED_POINTS)
        with progress.stage("template and names"):
            evidence = BorderEvidence(flow, survey, sample, best.border, source, orbits)
            progress.note(f"{len(evidence.named.orbits)} of {len(orbits)} orbits have names")
        return evidence

    return Candidate(best.price, attractor, name)


class _Priced(NamedTuple):
    price: float
    border: Voronoi
    symmetric: bool
    entropy_ratio: float

    def __str__(self) -> str:
        return f"{self.border.alphabet} symbols and {len(self.border.points)} points, at a price of {self.price:.0f}"


def _by_price(flow: Flow, sample: Sample, guess: Callable[[Sample], Bytes]) -> list[_Priced]:
    """Return the simple borders that a guess leads to, the cheapest first.

    The borders keep any symmetry of the section, unless all the symmetric ones fail.
    """
    symbols, centre = guess(sample), centre_of_symmetry(flow, sample)
    priced = _priced(sample, symbols, centre)
    if centre is not None and all(one.price > _FAILURE_PRICE for one in priced):
        priced += [one._replace(price=one.price + _ASYMMETRY_PRICE) for one in _priced(sample, symbols, None)]
    if not priced:
        raise RtencoderError(f"{flow.name} needs more than {MAX_ALPHABET} symbols on this section")
    best = min(priced, key=attrgetter("price"))
    # If the partition has a border where a plainer one has that border's image, only long words locate a point, and
    # h(l) stays high. A recoding of the symbols is then tried.
    for lag in (-1, 1) if best.entropy_ratio > _RECODING_THRESHOLD else ():
        symbols = guess_from_words(best.border.read(sample.searched[:, PLACE]), lag)
        priced += _priced(sample, symbols, centre if best.symmetric else None)
    return sorted(priced, key=attrgetter("price"))


def _priced(sample: Sample, guess: Bytes, centre: Floats | None) -> list[_Priced]:
    """The simple borders from a guess, with what each costs in reference points, symbols, flags and faults."""
    borders, columns, priced = list(simple_borders(sample, guess, centre)), sample.searched, []
    for border, cost in borders:
        check = self_check(sample.unit, border.read(sample.unit), sample.stretch)
        fault, ratio = check.violation(_SHORT_SAMPLE_SLACK), check.entropy_ratio
        uncertain = (border.depth(columns[:, PLACE]) < _NEAR_BORDER) | FoldSides(columns, border).overrule(columns)
        price = (
            len(border.points)
            + cost
            + _EXCESS_COST_PRICE * (cost - min(other for _, other in borders))
            + _SYMBOL_PRICE * border.alphabet
            + _PIECE_PRICE * (border.pieces().max() + 1 - border.alphabet)
            + _UNCERTAIN_PRICE * uncertain.mean()
            + _ENTROPY_PRICE * max(0, _FREE_ENTROPY_RANGE[0] - ratio, ratio - _FREE_ENTROPY_RANGE[1])
            + _STRAY_PRICE * check.strays
            + _FAILURE_PRICE * fault * (fault > 1)
        )
        priced.append(_Priced(float(price), border, centre is not None, ratio))
    return priced
