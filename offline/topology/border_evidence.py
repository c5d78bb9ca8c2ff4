"""Names for orbits that form no braid, from a simple border.

An orbit takes the word that the border gives it, if that passes three tests: no other orbit has the word, the word
predicts the sign of the orbit's multiplier, and no point lies on the far side of the fold or tear that the border
stands for. For an orbit that fails, the border is bent a little, as long as all lower orbits have names. An orbit that
still fails is left out, so that no reference point is spent on it, and the uncertain region covers the place.

The method is our own. The paper's needs a braid.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.spatial import cKDTree

from offline.attractor.survey import Attractor
from offline.attractor.tangents import multiplier_signs
from offline.orbits.close_returns import extended, some_of
from offline.topology.fold_sides import UNSURE, FoldSides
from offline.topology.lap_coordinates import PLACE, TURN, of_orbits
from offline.topology.linking import linking_numbers
from offline.topology.orbit_names import Named, by_departure, is_new, least_rotation
from offline.topology.parity import ParityRule
from offline.topology.sample import Sample
from offline.topology.template_fit import fit_template
from offline.topology.template_search import MAX_BRANCHES
from offline.topology.voronoi import Voronoi
from rtencoder.common.arrays import Bytes, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import DISTINCT_NAMES, LINKING, MULTIPLIERS, Orbits, Template
from rtencoder.systems.flow import AutonomousFlow, Flow

_WORDS_PER_ORBIT = 4
# The border is bent only if over this share of the orbits have a word of their own, as on Ikeda's map. Below that,
# bends do harm: they cost Chua's circuit 4% of its entropy. A limit nearer 1 would rule out the bends that help.
_MIN_DISTINCT_SHARE = 0.97
# The share of sampled points whose symbols the bends may change. With more, the border would leave its fold for one
# orbit's sake; with less, orbits near the fold would stay unnamed.
_MAX_RELABELLED_SHARE = 0.01
_MIN_RADIUS = 4e-4  # widths; smaller circles would be too many
# The lowest orbits, whose linking numbers must fit the template. Fewer would not determine it; more would bring in long
# orbits, of which one misnamed rejects it.
_TEMPLATE_ORBITS = 24

_OUT_OF_REACH = 10.0  # widths: a distance that rules a symbol out
_ON_BORDER = 1e-6  # widths within which rounding could change a point's symbol


class BorderEvidence:
    """Names `orbits` from a `border` that was fitted to the `sample`, which has the attractor's own frame."""

    def __init__(
        self, flow: Flow, attractor: Attractor, sample: Sample, border: Voronoi, source: str, orbits: Orbits
    ) -> None:
        self._flow, self.attractor, self._source = flow, attractor, source
        self._columns = sample.columns.reshape(-1, TURN.stop)
        self._border = border.numbered_in_order(self._columns[:, PLACE])
        self._branch = np.arange(self._border.alphabet, dtype=np.uint8)  # the template's branch for each symbol
        self._folds = FoldSides(self._columns, self._border)
        self._orbits, self._symbols = some_of(orbits, np.zeros(len(orbits), dtype=bool)), np.zeros(0, np.uint8)
        self._taken: set[bytes] = set()
        self._rule: ParityRule | None = None
        self._template: Template | None = None
        self._tried = 0
        self._name(orbits, may_bend=True)
        self._folds = FoldSides(self._columns, self._border)
        unit = attractor.frame.to_unit(orbits.points)
        self.blur = _widest_twins(orbits, unit, self._border.read(unit)) / 2
        if len(self._orbits) < 3 or len(np.unique(self._symbols)) < 2:
            raise RtencoderError(f"only {len(self._orbits)} periodic orbits could be named; raise --max-period")
        if isinstance(flow, AutonomousFlow) and flow.size == 2 and len(self._branch) <= MAX_BRANCHES:
            self._fit_template(flow)

    @property
    def named(self) -> Named:
        """The orbits that have names."""
        return Named(self._orbits, self._branch[self._symbols], self._template)

    @property
    def border(self) -> Voronoi:
        """The simple border."""
        return Voronoi(self._border.points, self._branch[self._border.symbols])

    @property
    def grounds(self) -> tuple[str, ...]:
        """The kinds of evidence that the names rest on."""
        signs = self._rule is not None and self._rule.holds
        return (self._source, DISTINCT_NAMES) + (MULTIPLIERS,) * signs + (LINKING,) * (self._template is not None)

    @property
    def remarks(self) -> dict[str, str]:
        """Lines for the build's summary, by heading: how many orbits were left out."""
        left_out, cause = self._tried - len(self._orbits), "which pass through folds that the border does not follow"
        return {"left out": f"{left_out} of {self._tried} orbits, {cause}"} if left_out else {}

    def add(self, orbits: Orbits) -> None:
        """Name further orbits, without bending the border."""
        self._name(orbits, may_bend=False)

    def unresolved(self) -> Floats:
        """Return circles (x, y, radius) round the sampled points that lie between the border and its fold or tear.

        Each circle reaches the nearest sampled point that does not lie there.
        """
        unit, between = self._columns[:, PLACE], self._folds.overrule(self._columns)
        radii = cKDTree(unit[~between], balanced_tree=False).query(unit[between])[0]
        return np.column_stack([unit[between], np.maximum(radii, _MIN_RADIUS)])

    def _name(self, orbits: Orbits, may_bend: bool) -> None:
        """Name each orbit whose word passes the three tests. With `may_bend`, bend the border for orbits that fail."""
        frame = self.attractor.frame
        unit, jacobians = frame.to_unit(orbits.points), self._flow.linearise(orbits.states, frame.scale)[1]
        columns, odd = of_orbits(orbits, unit, jacobians), (multiplier_signs(orbits, jacobians) < 0).tolist()
        symbols, depth = self._border.read(unit), self._border.depth(unit)
        rule = self._rule = self._rule or _learnt(orbits, symbols, depth, odd)
        unsure, named = self._folds.overrule(columns) | (depth < _ON_BORDER), np.zeros(len(orbits), dtype=bool)
        sampled = self._columns[::4, PLACE]
        unbent = self._border.read(sampled)
        distinct_words = {least_rotation(symbols[orbits.span(i)]) for i in range(len(orbits))}
        may_bend &= len(distinct_words) > _MIN_DISTINCT_SHARE * len(orbits)

        def passes(word: Bytes, orbit: int) -> bool:
            return is_new(word, self._taken) and (not rule.holds or rule.allows(word, odd[orbit]))

        for orbit in range(len(orbits)):
            span = orbits.span(orbit)
            named[orbit] = not unsure[span].any() and passes(symbols[span], orbit)
            if may_bend and not named[orbit]:
                for word in (word for word in self._words(columns[span]) if passes(word, orbit)):
                    bent = self._border.bent(unit[: span.stop], np.concatenate([symbols[: span.start], word]))
                    if bent and np.mean(bent.read(sampled) != unbent) < _MAX_RELABELLED_SHARE:
                        self._border, symbols, named[orbit] = bent, bent.read(unit), True
                        unsure |= bent.depth(unit) < _ON_BORDER
                        break
                may_bend = named[orbit]
            if named[orbit]:
                self._taken.add(least_rotation(symbols[span]))
        self._orbits = extended(self._orbits, some_of(orbits, named))
        self._symbols = np.concatenate([self._symbols, symbols[named[orbits.owner]]])
        self._tried += len(orbits)

    def _words(self, columns: Floats) -> Iterator[Bytes]:
        """An orbit's likely names, the likeliest first. Only points near the border may change sides."""
        near = self._border.depth(columns[:, PLACE]) < UNSURE
        distances = np.full((len(columns), self._border.alphabet), _OUT_OF_REACH)
        distances[np.arange(len(columns)), self._border.read(columns[:, PLACE])] = 0
        distances[near] = self._folds.distances(columns[near])
        return islice(by_departure(distances), _WORDS_PER_ORBIT)

    def _fit_template(self, flow: AutonomousFlow) -> None:
        """Look for a template that the lowest orbits lie on, and number the symbols as its branches."""
        low = some_of(self._orbits, np.arange(len(self._orbits)) < _TEMPLATE_ORBITS)
        odd = multiplier_signs(low, flow.linearise(low.points, self.attractor.frame.width)[1]) < 0
        words = [self._symbols[low.span(orbit)] for orbit in range(len(low))]
        if fit := fit_template(words, odd, linking_numbers(flow, low), self._border.alphabet):
            self._template, self._branch = fit


def _widest_twins(orbits: Orbits, unit: Floats, symbols: Bytes) -> float:
    """Return the largest distance, in widths, between two periodic points that have the same itinerary."""
    first: dict[bytes, Floats] = {}
    widest = 0.0
    for span in map(orbits.span, range(len(orbits))):
        name = least_rotation(symbols[span])
        points = np.roll(unit[span], -(2 * symbols[span].tobytes()).find(name), axis=0)
        widest = max(widest, float(np.hypot(*(points - first.setdefault(name, points)).T).max()))
    return widest


def _learnt(orbits: Orbits, symbols: Bytes, depth: Floats, odd: list[bool]) -> ParityRule:
    """Return the parity rule for the multipliers' signs, learnt from the orbits that stay furthest from the border."""
    surest = np.argsort(-np.minimum.reduceat(depth, orbits.bounds[:-1]), kind="stable")
    surest = surest[: max(_TEMPLATE_ORBITS, len(surest) // 2)]
    return ParityRule([symbols[orbits.span(orbit)] for orbit in surest], [odd[orbit] for orbit in surest])
