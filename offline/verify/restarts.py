"""Naming the orbits again, from other initial partitions.

Plumecoq and Lefranc II, section III: the initial partitions from the orbits of periods 1, 2 and 4 must lead to final
partitions that are shifts of each other.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from offline.border.uncertain_region import Sides
from offline.orbits.close_returns import pack
from offline.topology.invariants import Invariants
from offline.topology.orbit_names import Naming, NoNameError, insert
from offline.topology.template_search import initial_partitions, roughness
from offline.verify.subject import Outcome, Subject
from rtencoder.common.arrays import Bytes
from rtencoder.partition.model import Partition, spell


def check_restarts(subject: Subject) -> Outcome:
    """Test that every other initial partition leads to a shift of this partition, or else to nothing simpler."""
    partition = subject.partition
    rows: list[dict[str, Any]] = []
    unit, sample = partition.frame.to_unit(partition.orbits.points), subject.attractor.unit[:, :256]
    own = Sides(unit, partition.symbols).read(sample)
    shifted = {n: partition.symbols[partition.orbits.shift(n)] for n in range(-4, 5)}
    for label, ends in _other_namings(partition, subject.invariants):
        n = next((n for symbols in ends for n in shifted if (symbols == shifted[n]).all()), None)
        # The paper, too, meets starts that end in a tangle. Only a simpler partition would tell against this one.
        simpler = any(roughness(unit, symbols) < roughness(unit, partition.symbols) for symbols in ends)
        rows.append({"start": label, "consistent": simpler or n is not None, "shift": n})
        if n is not None:
            differs = Sides(unit, shifted[n]).read(sample) != np.roll(own, -n, axis=0)
            rows[-1]["differing"] = float(differs[4:-4].mean())
    found = sorted({(row["shift"], row["differing"]) for row in rows if "differing" in row})
    summary = "; ".join(f"shift {n:+d} differs in {share:.3%}" for n, share in found)
    others = sum(not row["consistent"] for row in rows)
    summary += f"{'; ' * bool(found)}{others} of {len(rows)} starts lead to nothing as simple"
    return (
        bool(found) and all(row["consistent"] == (row["shift"] is not None) for row in rows),
        summary,
        {"starts": rows},
    )


def _other_namings(partition: Partition, invariants: Invariants) -> Iterator[tuple[str, list[Bytes]]]:
    """Yield a label for each other initial partition, and the symbols of the periodic points that it leads to.

    The initial partitions are the cyclic shifts of the names of periods 1 and 2, and of a name of period 4 alone.
    """
    orbits, template = partition.orbits, partition.template
    assert template
    first = {period: np.flatnonzero(orbits.periods == period)[:1].tolist() for period in (1, 2, 4)}
    for seeds in ([first[1] + first[2]] if first[2] else []) + ([first[4]] if first[4] else []):
        order = np.concatenate([seeds, np.delete(np.arange(len(orbits)), seeds)])
        index = np.concatenate([np.arange(len(orbits.points))[orbits.span(i)] for i in order])
        moved = pack(orbits.points[orbits.span(i)] for i in order)
        known = invariants.of(order)
        for turn in range(orbits.periods[seeds[-1]]):
            words = [np.roll(partition.symbols[orbits.span(i)], -turn) for i in seeds]
            label, unit = " and ".join(map(spell, words)), partition.frame.to_unit(moved.points)
            starts, ends = [Naming(template, np.concatenate(words))], []
            with suppress(NoNameError):  # as the paper does, and then with the search's help over the first orbits
                starts += initial_partitions(template, moved, unit, known, words)[:1]
            for start in starts:
                with suppress(NoNameError):
                    ends.append(insert(moved, unit, known, start).symbols)
            yield label, [symbols[np.argsort(index)] for symbols in ends]
