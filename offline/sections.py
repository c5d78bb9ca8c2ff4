"""The choice of an autonomous flow's section, by trying the promising planes."""

from typing import NamedTuple

from offline.attractor.planes import candidate_planes
from offline.attractor.scouting import scout
from offline.attractor.survey import free_runs
from offline.progress import Progress
from offline.topology.braid import braid_of
from offline.topology.first_partitions import FirstPartitions, first_partitions
from rtencoder.errors import RtencoderError
from rtencoder.partition.model import Frame
from rtencoder.systems.flow import AutonomousFlow, Flow

_ENOUGH = 4  # sections to try, if one of them does well
_WITH_BRAID = 0.7  # of its cost, for a section on which there is that evidence too


class Section(NamedTuple):
    """A flow on one section, with its first partitions if they have been sought already."""

    flow: Flow
    first: FirstPartitions | None = None


def ranked_sections(flow: AutonomousFlow, progress: Progress) -> list[Section]:
    """Sections with a step to suit, the best first: generating, then with few symbols, then with tight cylinders."""
    run = scout(flow)
    tried: list[tuple[tuple[float, int, float], Section]] = []
    failures = []
    for plane in candidate_planes(run):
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
        if fault <= 1 and (alphabet == 2 or len(tried) >= _ENOUGH):
            break
    if not tried:
        raise failures[0]
    return [section for _, section in tried]


def forms_braid(flow: Flow) -> bool:
    """Whether a short sample of the flow is chaotic, keeps to its section, and forms a braid there."""
    try:
        sample = free_runs(flow, 128, 8).reshape(-1, 2)
        braid_of(flow, sample, Frame.around(sample))
    except RtencoderError:
        return False
    return True
