"""What the orbits' names rest on. The rest of the chain does not ask which kind it has."""

from typing import Protocol

import numpy as np

from offline.attractor.survey import Attractor
from offline.orbits.close_returns import extended, pack
from offline.progress import Progress
from offline.topology.braid import Braid
from offline.topology.invariants import Invariants, measure
from offline.topology.orbit_names import Named, Naming, NoNameError, insert
from offline.topology.template_search import find_naming, name_on
from offline.topology.voronoi import Voronoi
from rtencoder.common.arrays import Floats
from rtencoder.partition.model import BRAID, Orbits
from rtencoder.systems.flow import Flow


class Evidence(Protocol):
    """A source of names for orbits: first for those of low period, and then for longer ones as they are found."""

    attractor: Attractor
    # Half the distance between orbits that no border separates, in widths. The resolution is no finer than this.
    blur: float

    @property
    def border(self) -> Voronoi | None:
        """A few reference points that give every periodic point its symbol, if any are known yet."""

    @property
    def named(self) -> Named:
        """The orbits that have names so far."""

    def add(self, orbits: Orbits) -> None:
        """Name further orbits too."""

    def unresolved(self) -> Floats:
        """Circles (x, y, radius), in widths, in which the periodic points may give the wrong symbol."""

    @property
    def grounds(self) -> tuple[str, ...]:
        """The kinds of evidence that the names rest on, for the partition's file."""

    @property
    def remarks(self) -> dict[str, str]:
        """Lines to add to the build's summary, by heading."""


class BraidEvidence:
    """The paper's evidence: on one template, each name gives its orbit's measured invariants."""

    grounds, border, blur = (BRAID,), None, 0.0

    def __init__(self, flow: Flow, attractor: Attractor, braid: Braid, orbits: Orbits, progress: Progress) -> None:
        self._flow, self.attractor, self._frame, self._braid = flow, attractor, attractor.frame, braid
        self.remarks = {"note": "the field has kinks, which blur the border"} if attractor.ripple else {}
        with progress.stage("invariants"):
            self._invariants = measure(flow, self._frame, self._braid, orbits)
        with progress.stage("template and names"):
            self._naming = find_naming(orbits, self._frame.to_unit(orbits.points), self._invariants)
            progress.note(str(self._naming.template))
        self.named = Named(orbits, self._naming.symbols, self._naming.template)

    def add(self, orbits: Orbits) -> None:
        orbits = extended(self.named.orbits, orbits)
        unit = self._frame.to_unit(orbits.points)
        self._invariants = measure(self._flow, self._frame, self._braid, orbits, self._invariants)
        try:
            self._naming = insert(orbits, unit, self._invariants, self._naming)
        except NoNameError:  # a long orbit may be the first to visit a further branch
            orbits = self._name_afresh(orbits)
        self.named = Named(orbits, self._naming.symbols, self._naming.template)

    def unresolved(self) -> Floats:
        return np.zeros((0, 3))  # only a periodic orbit has invariants

    def _name_afresh(self, orbits: Orbits) -> Orbits:
        """Search for the template again, and return the orbits in the order of their new naming."""
        self._naming = find_naming(orbits, self._frame.to_unit(orbits.points), self._invariants)
        return orbits


class ContinuedBraidEvidence(BraidEvidence):
    """Braid evidence that begins with orbits that were `named` at other parameters.

    Orbits cannot pass through each other as the parameters change, so their invariants need not be measured again.
    """

    def __init__(self, flow: Flow, attractor: Attractor, braid: Braid, named: Named) -> None:
        assert named.template
        self._flow, self.attractor, self._frame, self._braid = flow, attractor, attractor.frame, braid
        self.remarks, self.named, self._naming = {}, named, Naming(named.template, named.symbols)
        unknown = np.full((len(named.orbits),) * 2, np.nan)
        self._invariants = Invariants(unknown.diagonal(), unknown.diagonal(), unknown)

    def add(self, orbits: Orbits) -> None:
        if len(self.named.orbits):
            super().add(orbits)
        else:
            self.named = Named(self._name_afresh(orbits), self._naming.symbols, self._naming.template)

    def _name_afresh(self, orbits: Orbits) -> Orbits:
        orbits = pack(orbits.states[orbits.span(k)] for k in np.argsort(orbits.periods, kind="stable"))
        self._invariants = measure(self._flow, self._frame, self._braid, orbits)
        try:
            self._naming = name_on(self._naming.template, orbits, self._frame.to_unit(orbits.points), self._invariants)
        except NoNameError:
            super()._name_afresh(orbits)
        return orbits
