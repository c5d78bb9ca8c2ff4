"""What the tests of a partition share."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from offline.attractor.survey import survey, without_lost
from offline.attractor.tangents import lyapunov
from offline.border.assembly import reader
from offline.progress import Progress
from offline.topology.braid import braid_of
from offline.topology.invariants import Invariants, measure
from rtencoder.common.arrays import Floats
from rtencoder.partition.model import Partition
from rtencoder.systems.flow import Flow

Outcome = tuple[bool | None, str, dict[str, Any]]  # passed, or None if it could not be run; a summary; the figures

_STRETCH_CYCLES = 2048


class Subject:
    """A partition, its flow, and a fresh sample of its attractor."""

    def __init__(self, partition: Partition, flow: Flow, thorough: bool, seed: int, progress: Progress) -> None:
        self.partition, self.flow, self.thorough, self.progress = partition, flow, thorough, progress
        self.read = reader(partition)
        self.attractor = replace(survey(flow, 2048, seed=1 + seed), frame=partition.frame)

    def runs(self, count: int) -> Iterator[Floats]:
        """Yield `count` further stretches (cycle, run, size) of the same runs, each of up to 2 million points."""
        stretch = self.attractor.runs
        for number in range(count):
            if number % 10 == 9:
                self.progress.note(f"{number + 1} of {count} stretches")
            yield (stretch := without_lost(self.flow, self.flow.run(stretch[-1], _STRETCH_CYCLES)))

    @cached_property
    def exponent(self) -> float:
        """The largest Lyapunov exponent λ₁ on fresh runs, in nats a cycle."""
        return float(
            np.mean([lyapunov(self.flow, runs, self.partition.frame) for runs in self.runs(5 if self.thorough else 1)])
        )

    @cached_property
    def invariants(self) -> Invariants:
        """The invariants of the partition's orbits, measured anew."""
        frame = self.partition.frame
        return measure(self.flow, frame, braid_of(self.flow, self.attractor.runs[0], frame), self.partition.orbits)
