"""The whole chain, from a system to a partition.

On one section after another, each of `WAYS` offers a candidate for the names of the periodic orbits. `_picked` says
which to build on next. Building sharpens the border with longer orbits, compacts it and its σⁿ shifts, and checks it
on a fresh run. The first partition that passes gets its grammar.

The method is that of J. Plumecoq and M. Lefranc, "From template analysis to generating partitions II", arXiv
chao-dyn/9907030, which the modules call "the paper". docs/glossary.md defines the few words that are our own.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from numpy.typing import ArrayLike

from offline.attractor.picture import confusion
from offline.attractor.survey import TRY_AUTO, NotChaotic, effort
from offline.border.assembly import assemble, flagged, reader
from offline.border.grammar import find_grammar
from offline.border.sharpening import sharpen
from offline.candidates import Candidate, Way, by_braid, by_folds, by_laps
from offline.options import Options
from offline.progress import Progress
from offline.provenance import with_provenance
from offline.sections import SectionedAttractor, sections
from offline.topology.evidence import Evidence
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.traced_system import notes_on
from rtencoder.kernels.checks import longest_word
from rtencoder.partition.equations_file import why_not_data
from rtencoder.partition.model import Origin, Partition
from rtencoder.partition.self_check import SelfCheck
from rtencoder.systems.catalogue import SystemLike, open_flow
from rtencoder.systems.flow import AutonomousFlow, DrivenFlow, Flow, MapFlow
from rtencoder.systems.periodicity import refuse_unless_periodic
from rtencoder.systems.presets import PRESETS
from rtencoder.systems.signals import mean_cycle

WAYS = (by_braid, by_laps, by_folds)  # the strongest evidence first

# A candidate is followed up at once if its price is at most the first number, plus the second for each other one that
# waits. Higher values settle for a clumsy border before a better section is seen; lower ones try every section.
_ACCEPTED_PRICE = 14.0
_PRICE_RISE_PER_OFFER = 5.0
_MAX_RETRIES = 2  # further partitions tried after one fails its check; fewer for a flow that is slow to integrate
# Candidates of nearly equal price can differ tenfold in the points that they flag, which shows only once their orbits
# are named. So others are tried if a sound partition flags over this share, plus a multiple of the wanted resolution.
# A lower limit would lengthen the builds of attractors whose every border is blurred; a higher one would keep bad luck.
_MAX_FLAGGED = 0.04
_FLAGGED_PER_RESOLUTION = 4


class _Draft(NamedTuple):
    """A checked partition with no grammar yet, and what the summary should say of it."""

    attractor: SectionedAttractor
    partition: Partition
    check: SelfCheck
    flagged: float
    findings: dict[str, str]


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
    progress = progress or Progress()
    with progress.stage("attractor"):
        flow = opened(system, parameters, progress)
    most_flagged = _MAX_FLAGGED + _FLAGGED_PER_RESOLUTION * (options or Options()).resolution
    partition = build_flow(flow, kind_of(system), options, orbits, progress, journal, most_flagged)[0]
    return with_provenance(partition, options, orbits=None if orbits is None else len(orbits))


def opened(system: SystemLike, parameters: Mapping[str, float] | None, progress: Progress) -> Flow:
    """Return the system's flow. What the user should know of its equations goes into `progress.notes`."""
    flow = open_flow(system, parameters)
    refuse_unless_periodic(flow)
    progress.notes += notes_on(flow.system)
    if (cause := why_not_data(flow.system)) and not any("--system" in note for note in progress.notes):
        progress.notes.append(f"a file cannot carry these equations, since {cause}: give --system with the file")
    return flow


def kind_of(system: SystemLike) -> str:
    """Whether the system is a "preset" or a "user" one, as a partition's origin states it."""
    return "preset" if isinstance(system, str) and system in PRESETS else "user"


def build_flow(
    flow: Flow,
    kind: str,
    options: Options | None,
    orbits: Sequence[ArrayLike] | None,
    progress: Progress,
    journal: Path | None,
    most_flagged: float = 1.0,
) -> tuple[Partition, Flow]:
    """Build the partition of a flow. Returns it, and the flow with the section and the step that were chosen.

    If a partition flags more than the share `most_flagged` of the points, other candidates are tried too.
    """
    attractors = sections(SectionedAttractor(flow, options or Options(), orbits, progress))
    tries = ((one, way) for one in attractors for way in WAYS[one.ways.start : one.ways.stop])
    return best_partition(flow, tries, kind, journal, most_flagged)


def best_partition(
    flow: Flow,
    tries: Iterable[tuple[SectionedAttractor, Way]],
    kind: str,
    journal: Path | None,
    most_flagged: float = 1.0,
) -> tuple[Partition, Flow]:
    """Try each pair of a section and a way to name orbits, until a partition passes its check.

    Returns that partition, or else the one nearest to passing, and its flow.
    """
    drafts: list[_Draft] = []
    failures: list[RtencoderError] = []
    for attractor, evidence in _picked(_offers(tries, failures), failures):
        with _noting_failure(attractor, failures):
            drafts.append(_drafted(attractor, evidence, kind, journal))
            passed = not drafts[-1].check.warning and drafts[-1].flagged <= most_flagged
            if passed or len(drafts) >= _MAX_RETRIES * effort(attractor.flow) + 1:
                break
    if not drafts:
        if not failures:
            raise RtencoderError(f"{flow.name} crosses no plane often enough for a section")
        # A period is best counted on the first section, which is the system's own if it has one.
        raise failures[0] if all(isinstance(one, NotChaotic) for one in failures) else failures[-1]
    best = min(drafts, key=lambda draft: (draft.check.violation() * bool(draft.check.warning), draft.flagged))
    return _finished(best), best.attractor.flow


def _offers(tries: Iterable[tuple[SectionedAttractor, Way]], failures: list[RtencoderError]) -> Iterator[Candidate]:
    """Yield the candidate that each way offers on its section. The errors of those that fail go to `failures`."""
    for attractor, way in tries:
        with _noting_failure(attractor, failures):
            yield way(attractor)


def _picked(
    offers: Iterable[Candidate], failures: list[RtencoderError]
) -> Iterator[tuple[SectionedAttractor, Evidence]]:
    """Yield named orbits, by following up the cheapest candidate once its price is low enough.

    The more candidates wait, the higher the price that is accepted. Following one up gives its orbits' names, or a
    firmer price at which it waits again.
    """
    waiting: list[Candidate] = []
    for offer in chain(offers, [None]):
        waiting += [offer] if offer else []
        while waiting:
            best = min(waiting, key=lambda candidate: candidate.price)
            if offer and best.price > _ACCEPTED_PRICE + _PRICE_RISE_PER_OFFER * (len(waiting) - 1):
                break
            waiting.remove(best)
            with _noting_failure(best.attractor, failures):
                if isinstance(outcome := best.follow(), Candidate):
                    waiting.append(outcome)
                else:
                    yield best.attractor, outcome


def _drafted(attractor: SectionedAttractor, evidence: Evidence, kind: str, journal: Path | None) -> _Draft:
    """Sharpen the border, compact it, and check it."""
    flow, survey, options, progress = attractor.flow, attractor.survey, attractor.options, attractor.progress
    with progress.stage("border"):
        crossings = sharpen(flow, evidence, options.resolution, options.cover, progress, journal, attractor.share)
    origin = Origin(kind, flow.name, flow.parameters, flow.labels, flow.refinement)
    if isinstance(flow, AutonomousFlow):
        origin = replace(origin, plane=flow.plane, dt=float(flow.system.dt))
    elif isinstance(flow, DrivenFlow) and flow.system.axes:
        origin = replace(origin, axes=flow.axes)
    confused, circles = confusion(flow, survey)
    partition = assemble(flow, origin, evidence, crossings, circles, options, progress)
    with progress.stage("check"):
        check = replace(attractor.fresh.self_check(reader(partition)(attractor.fresh.runs)), confused=confused)
        progress.note(str(check))
    share = flagged(partition, survey)
    findings = {"flagged": f"{share:.3%} of {survey.runs[..., 0].size} points", **evidence.remarks}
    if not isinstance(flow, MapFlow):
        cycle = mean_cycle(flow, partition)
        findings["λ₁"] = f"{check.exponent / cycle:.4g} nats a unit of time, since a mean cycle lasts {cycle:.5g}"
    if survey.parted:
        findings["attractor"] = "has parts between which a run seldom passes, so one run may show only one"
    if not len(crossings.points):
        findings["border"] = "runs between the attractor's pieces, and crosses none"
    return _Draft(attractor, replace(partition, self_check=check), check, share, findings)


def _finished(draft: _Draft) -> Partition:
    """The draft's partition, with its grammar."""
    attractor, partition, progress = draft.attractor, draft.partition, draft.attractor.progress
    progress.findings |= draft.findings
    with progress.stage("grammar"):
        length = longest_word(partition.alphabet)
        grammar = find_grammar(attractor.flow, attractor.survey, reader(partition), partition, length, attractor.share)
        progress.note(f"{len(grammar.forbidden)} forbidden words up to length {length}")
    return replace(partition, forbidden=grammar.forbidden)


@contextmanager
def _noting_failure(attractor: SectionedAttractor, failures: list[RtencoderError]) -> Iterator[None]:
    """Catch an `RtencoderError`, report it and add it to `failures`, so that the build goes on to its next try."""
    try:
        yield
    except RtencoderError as failure:
        if attractor.automatic:
            failure.args = (str(failure).removesuffix(TRY_AUTO),)
        failures.append(failure.with_traceback(None))  # Its frames would keep a whole sample in memory.
        attractor.progress.note(str(failure))
