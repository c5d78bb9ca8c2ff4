"""A short sample on one section, the partitions that its folds and tears suggest, and how well each does."""

from dataclasses import dataclass

import numpy as np

from offline.attractor.survey import free_runs, refuse_unless_stretching
from offline.attractor.tangents import carry_tangent, linearised
from offline.topology.fold_search import FoldPartition, fold_partitions
from offline.topology.laps import PLACE, SETTLING, lap_coordinates
from offline.verify.generating import mark
from rtencoder.arrays import Floats
from rtencoder.errors import RtencoderError
from rtencoder.partition.model import Frame, Marks
from rtencoder.systems.flow import Flow

_CYCLES, _RUNS = 512, 128  # half of the runs are searched on, and all are marked
_FLATTEST = 20.0  # nats a cycle; finite differences cannot see more contraction
_SMALL_SAMPLE = 0.03  # by which h(l) may run further over, since so few points support only short words


@dataclass(frozen=True, eq=False)
class FirstPartitions:
    """`candidates` by rising alphabet, with their `marks`; and the sample, in lap coordinates of its own `frame`."""

    frame: Frame
    sample: Floats
    candidates: list[FoldPartition]
    marks: list[Marks]

    @property
    def promising(self) -> list[FoldPartition]:
        """Those that seem to be generating; if none does, the nearest to it."""
        faults = [max(1.0, marks.fault(_SMALL_SAMPLE)) for marks in self.marks]
        return [one for one, fault in zip(self.candidates, faults, strict=True) if fault == min(faults)]

    @property
    def rank(self) -> tuple[float, int, float]:
        """Lower for a better section: how far it is from a generating partition, the symbols needed, their cost."""
        needed = self.promising[0]
        return max(1.0, min(marks.fault(_SMALL_SAMPLE) for marks in self.marks)), needed.alphabet, needed.cost


def first_partitions(flow: Flow) -> FirstPartitions:
    """Sample the flow's section, and search it."""
    runs = free_runs(flow, _CYCLES + 2 * SETTLING, _RUNS)
    frame = Frame.around(runs)
    if not (frame.width > 0).all():
        raise RtencoderError(f"one coordinate of {flow.name} is constant on the section; both must vary")
    unit, jacobians = linearised(flow, runs, frame)
    stretch = float(np.log(carry_tangent(jacobians)[1][SETTLING:]).mean())
    refuse_unless_stretching(flow, stretch)
    squeeze = stretch - float(np.log(np.abs(np.linalg.det(jacobians)) + np.exp(-_FLATTEST)).mean())
    if squeeze < 0:
        raise RtencoderError(f"{flow.name} stretches in both directions, and the method needs one that contracts")
    sample = lap_coordinates(unit, jacobians)
    candidates = fold_partitions(sample[:, : _RUNS // 2], stretch, squeeze)
    marks = [mark(sample[..., PLACE], candidate.read(sample), stretch) for candidate in candidates]
    return FirstPartitions(frame, sample, candidates, marks)
