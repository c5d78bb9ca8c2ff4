"""Naming the orbits again, from other initial partitions."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from offline.orbits.close_returns import pack
from offline.topology.invariants import Invariants
from offline.topology.orbit_names import Naming, NoNameError, insert
from offline.topology.template_search import initial_partitions
from rtencoder.arrays import Bytes
from rtencoder.partition.model import Partition, spell


def other_namings(partition: Partition, invariants: Invariants) -> Iterator[tuple[str, list[Bytes]]]:
    """For each cyclic shift of the names of periods 1 and 2, and of period 4 alone: the namings that follow."""
    orbits = partition.orbits
    first = {period: np.flatnonzero(orbits.periods == period)[:1].tolist() for period in (1, 2, 4)}
    for seeds in ([first[1] + first[2]] if first[2] else []) + ([first[4]] if first[4] else []):
        order = np.concatenate([seeds, np.delete(np.arange(len(orbits)), seeds)])
        index = np.concatenate([np.arange(len(orbits.points))[orbits.span(i)] for i in order])
        moved = pack(orbits.points[orbits.span(i)] for i in order)
        known = invariants.of(order)
        for turn in range(orbits.periods[seeds[-1]]):
            words = [np.roll(partition.symbols[orbits.span(i)], -turn) for i in seeds]
            label, unit = " and ".join(map(spell, words)), partition.frame.to_unit(moved.points)
            starts, ends = [Naming(partition.template, np.concatenate(words))], []
            with suppress(NoNameError):  # as the paper does, and then with the search's help over the first orbits
                starts += initial_partitions(partition.template, moved, unit, known, words)[:1]
            for start in starts:
                with suppress(NoNameError):
                    ends.append(insert(moved, unit, known, start).symbols)
            yield label, [symbols[np.argsort(index)] for symbols in ends]
