"""The whole chain, from a system to a partition: section, attractor, orbits, names, border, check, compaction."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from numpy.typing import ArrayLike

from offline.attractor.survey import Attractor, accurate, effort, survey
from offline.border.aimed_orbits import Crossings
from offline.border.assembly import assemble, flagged, reader
from offline.border.grammar import find_grammar
from offline.border.sharpening import sharpen
from offline.border.uncertain_region import Sides
from offline.options import Options
from offline.orbits.close_returns import adopt, find_orbits
from offline.progress import Progress
from offline.sections import Section, forms_braid, ranked_sections
from offline.topology.braid import Braid, braid_of
from offline.topology.evidence import BraidEvidence, Evidence
from offline.topology.first_partitions import FirstPartitions, first_partitions
from offline.topology.fold_evidence import ranked_evidence
from offline.verify.generating import FreshRun
from rtencoder.cores import side_by_side
from rtencoder.errors import RtencoderError
from rtencoder.kernels.checks import longest_word
from rtencoder.partition.model import Marks, Orbits, Origin, Partition
from rtencoder.systems.catalogue import SystemLike, open_flow
from rtencoder.systems.definition import names_no_section
from rtencoder.systems.flow import AutonomousFlow, Flow
from rtencoder.systems.presets import PRESETS

_WHOLE = 2000  # periodic points. Without a braid, names are tested against each other, so no low orbit is left out
_LOW_PERIOD, _MANY_LOW = 3, 20  # three symbols make only 14 orbits up to this period
_SECTIONS = 3  # the most that are built on, if the first fail their check


def build(
    system: SystemLike,
    parameters: Mapping[str, float] | None = None,
    options: Options | None = None,
    *,
    orbits: Sequence[ArrayLike] | None = None,
    progress: Progress | None = None,
    journal: Path | None = None,
) -> Partition:
    """The partition of a preset, a Python file, or an `rtencoder.Driven`, `Autonomous` or `Map`.

    `orbits`, each the section points (period, 2) of a periodic orbit, take the place of the first search.
    If no partition that it finds passes its check, the nearest to passing is returned, with `warnings`.
    """
    job = _Job(options or Options(), orbits, progress or Progress(), journal)
    with job.progress.stage("attractor"):
        flow = open_flow(system, parameters)
    kind = "preset" if isinstance(system, str) and system in PRESETS else "user"
    failed = []
    for draft in job.drafts(flow):
        if not draft.marks.warning:
            draft = job.compacted(draft, kind)
            if not draft.marks.warning:
                return job.finish(draft)
        failed.append(draft)
    if not failed:
        raise job.failure
    best = min(failed, key=lambda draft: draft.marks.fault())
    return job.finish(best if best.partition else job.compacted(best, kind))


@dataclass(frozen=True, eq=False)
class _Draft:
    """Named orbits with a sharp border, and the marks of their compact partition, or until then of the full one."""

    flow: Flow
    attractor: Attractor
    evidence: Evidence
    crossings: Crossings
    fresh: FreshRun
    marks: Marks
    partition: Partition | None = None


class _Job:
    """One build. A way that fails is reported, and the next is tried."""

    def __init__(
        self, options: Options, orbits: Sequence[ArrayLike] | None, progress: Progress, journal: Path | None
    ) -> None:
        self.options, self.progress, self._own_orbits, self._journal = options, progress, orbits, journal
        self.failure = RtencoderError("no partition was found")

    def drafts(self, flow: Flow) -> Iterator[_Draft]:
        """From the best evidence on the best section, and then from the next best."""
        automatic = isinstance(flow, AutonomousFlow) and flow.system.section == "auto"
        if automatic and self._own_orbits is not None:
            raise RtencoderError('orbits are points of a section, so name the section in place of "auto"')
        if names_no_section(flow.system) and self._own_orbits is None:
            automatic = True
            for draft in self._drafts_on(Section(flow), needs_braid=True) if forms_braid(flow) else ():
                automatic = False
                yield draft
            if not automatic:
                return
        sections = iter([Section(flow)])
        if automatic:
            assert isinstance(flow, AutonomousFlow)
            sections = ranked_sections(flow, self.progress)
        for count, section in enumerate(sections, 1):
            yield from self._drafts_on(section)
            if count >= round(_SECTIONS * effort(section.flow)):
                return

    def compacted(self, draft: _Draft, kind: str) -> _Draft:
        """The draft with its compact partition, which is checked anew."""
        flow, attractor, evidence, progress = draft.flow, draft.attractor, draft.evidence, self.progress
        origin = Origin(kind, flow.name, flow.parameters, flow.labels, flow.refinement)
        if isinstance(flow, AutonomousFlow):
            origin = replace(origin, plane=flow.plane, dt=float(flow.system.dt))
        with progress.stage("border"):
            doubts = evidence.doubts()
        crossings, resolution = draft.crossings.points, draft.crossings.resolution
        partition = assemble(
            origin, attractor, evidence.named, crossings, resolution, self.options, progress, doubts=doubts
        )
        with progress.stage("check"):
            marks = draft.fresh.mark(reader(partition)(draft.fresh.runs))
            progress.note(str(marks))
        return replace(draft, marks=marks, partition=replace(partition, evidence=evidence.grounds, marks=marks))

    def finish(self, draft: _Draft) -> Partition:
        """The chosen draft's partition, with its grammar."""
        partition, progress = draft.partition, self.progress
        assert partition
        progress.findings |= {"flagged": flagged(partition, draft.attractor), **draft.evidence.remarks}
        if draft.attractor.parted:
            progress.findings["attractor"] = "has parts between which a run seldom passes, so one run may show only one"
        if not len(draft.crossings.points):
            progress.findings["border"] = "runs between the attractor's pieces, and crosses none"
        with progress.stage("grammar"):
            length = longest_word(partition.alphabet)
            grammar = find_grammar(draft.flow, draft.attractor, reader(partition), partition, length)
            progress.note(f"{len(grammar.forbidden)} forbidden words up to length {length}")
        return replace(partition, forbidden=grammar.forbidden)

    def _drafts_on(self, section: Section, needs_braid: bool = False) -> Iterator[_Draft]:
        """From the braid, if there is one; and then from the folds, unless a braid was needed and gave nothing."""
        try:
            with self.progress.stage("attractor"):
                self.progress.doing = "the step"
                flow = accurate(section.flow)
                self.progress.doing = f"a sample, at about {flow.cost:.0f} times the work of a simple step a cycle"
                attractor = survey(flow)
                fresh, _ = side_by_side(lambda: FreshRun(flow, attractor), lambda: attractor.tree)
            braided = self._on_braid(flow, attractor, fresh)
            # A branch can be too thin to need a symbol. If the folds do with fewer, they go first.
            if braided and not (section.first and section.first.rank[1] < len(set(braided.evidence.named.symbols))):
                yield braided
                braided, needs_braid = None, False
            if not needs_braid:
                yield from self._on_folds(flow, attractor, fresh, section.first, braided)
        except RtencoderError as failure:
            self._report(failure)

    def _on_braid(self, flow: Flow, attractor: Attractor, fresh: FreshRun) -> _Draft | None:
        try:
            braid = braid_of(flow, attractor.runs[0], attractor.frame)
            if isinstance(flow, AutonomousFlow) and self._own_orbits is None:
                self._try_lowest(flow, attractor, braid)
            evidence = BraidEvidence(flow, attractor, braid, self._orbits(flow, attractor), self.progress)
            return self._draft(flow, attractor, evidence, fresh)
        except RtencoderError as failure:
            self._report(failure)
            return None

    def _on_folds(
        self, flow: Flow, attractor: Attractor, fresh: FreshRun, first: FirstPartitions | None, second: _Draft | None
    ) -> Iterator[_Draft]:
        """By rising alphabet. A `second` choice, if there is one, comes after the smallest."""
        attractor = replace(attractor, ripple=0.0)  # it spoils invariants, which these names do not rest on
        with self.progress.stage("folds and tears"):
            first = first or first_partitions(flow)
        orbits = self._orbits(flow, attractor, _WHOLE)
        for evidence in ranked_evidence(flow, attractor, orbits, first, self.progress):
            yield self._draft(flow, attractor, evidence, fresh)
            if second:
                yield second
                second = None

    def _try_lowest(self, flow: Flow, attractor: Attractor, braid: Braid) -> None:
        """Raise if the lowest orbits already contradict the braid. A false one has many, and is slow to search."""
        with self.progress.stage("orbits"):
            try:
                low = find_orbits(flow, attractor, _LOW_PERIOD, self.options.cover)
            except RtencoderError:
                return
        if len(low) >= _MANY_LOW:
            BraidEvidence(flow, attractor, braid, low, self.progress)

    def _orbits(self, flow: Flow, attractor: Attractor, whole: int = 0) -> Orbits:
        with self.progress.stage("orbits"):
            if self._own_orbits is None:
                found = find_orbits(flow, attractor, self.options.max_period, self.options.cover, whole, self.progress)
            else:
                found = adopt(flow, attractor, self._own_orbits)
            self.progress.note(f"{len(found)} up to period {found.periods.max()}")
        return found

    def _draft(self, flow: Flow, attractor: Attractor, evidence: Evidence, fresh: FreshRun) -> _Draft:
        resolution, cover = self.options.resolution, self.options.cover
        with self.progress.stage("border"):
            crossings = sharpen(flow, attractor, evidence, resolution, cover, self.progress, self._journal)
        with self.progress.stage("check"):
            frame, named = attractor.frame, evidence.named
            marks = fresh.mark(Sides(frame.to_unit(named.orbits.points), named.symbols).read(frame.to_unit(fresh.runs)))
            self.progress.note(str(marks))
        return _Draft(flow, attractor, evidence, crossings, fresh, marks)

    def _report(self, failure: RtencoderError) -> None:
        self.failure = failure
        self.progress.note(str(failure))
