"""The choice of an autonomous flow's section, by trying the promising planes."""

from collections.abc import Iterator
from typing import NamedTuple

from offline.attractor.planes import candidate_planes, focal_planes
from offline.attractor.scouting import Scout, fixed_points, scout
from offline.attractor.survey import free_runs
from offline.progress import Progress
from offline.topology.braid import braid_of
from offline.topology.first_partitions import FirstPartitions, first_partitions
from offline.topology.template_search import MAX_BRANCHES
from rtencoder.errors import RtencoderError
from rtencoder.partition.model import Frame
from rtencoder.partition.plane import Plane
from rtencoder.systems.flow import AutonomousFlow, Flow

_ENOUGH = 4  # sections to try, if one of them does well
_WITH_BRAID = 0.7  # of its cost, for a section on which there is that evidence too


class Section(NamedTuple):
    """A flow on one section, with its first partitions if they have been sought already."""

    flow: Flow
    first: FirstPartitions | None = None


def ranked_sections(flow: AutonomousFlow, progress: Progress) -> Iterator[Section]:
    """Sections with a step to suit, the best first: generating, then with few symbols, then with tight cylinders.

    Planes are tried only until one does well; the others wait until a further section is asked for.
    """
    with progress.stage("section"):
        run = scout(flow)
        focal = focal_planes(run, fixed_points(flow, run))
    tried: list[tuple[tuple[float, int, float], Section]] = []
    failures, given = [], 0
    for plane in _then_others(focal, run, progress):
        with progress.stage("section"):
            trial, progress.doing = flow.on(plane, run.dt), str(plane)
            try:
                first = first_partitions(trial)
            except RtencoderError as failure:
                failures.append(failure)
                continue
            fault, alphabet, cost = first.rank
            progress.note(f"{plane} needs {alphabet} symbols{', or more' * (fault > 1)}")
            tried.append(((fault, alphabet, cost * (_WITH_BRAID if forms_braid(trial) else 1)), Section(trial, first)))
        tried.sort(key=lambda trial: trial[0])
        fault, alphabet, _ = tried[0][0]
        # A plane that is never grazed has so much plainer a partition that it is worth a symbol or two.
        is_plain = focal[-1:] == [plane] and alphabet <= MAX_BRANCHES
        if fault <= 1 and (alphabet == 2 or is_plain or len(tried) + given >= _ENOUGH):
            given += 1
            yield tried.pop(0)[1]
    if not tried and not given:
        raise failures[0]
    yield from (section for _, section in tried)


def _then_others(first: list[Plane], run: Scout, progress: Progress) -> Iterator[Plane]:
    yield from first
    with progress.stage("section"):
        others = candidate_planes(run)
    yield from others


def forms_braid(flow: Flow) -> bool:
    """Whether a short sample of the flow is chaotic, keeps to its section, and forms a braid there."""
    try:
        sample = free_runs(flow, 128, 8).reshape(-1, 2)
        braid_of(flow, sample, Frame.around(sample))
    except RtencoderError:
        return False
    return True
