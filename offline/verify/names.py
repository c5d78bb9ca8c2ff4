"""A test of the orbits' names against the invariants that they rest on, which are measured anew."""

from collections.abc import Callable

import numpy as np

from offline.attractor.tangents import multiplier_signs
from offline.orbits.close_returns import some_of
from offline.topology.linking import linking_numbers
from offline.topology.parity import ParityRule
from offline.topology.template import as_arrays, crossings, has_invariants
from offline.verify.subject import Outcome, Subject
from rtencoder.common.arrays import Bools, Bytes
from rtencoder.partition.model import MULTIPLIERS, Template
from rtencoder.systems.flow import AutonomousFlow

_CHECKED_ORBITS = 40  # more than the 24 that the template was fitted to


def against_braid(subject: Subject, template: Template, words: list[Bytes]) -> dict[str, Bools]:
    """Return a labelled mask of the names that contradict their orbit's invariants in the braid."""
    symbols, bounds, known = np.concatenate(words), subject.partition.orbits.bounds, subject.invariants
    own = ((word, known.own(i), known.linking[i, :i]) for i, word in enumerate(words))
    return {"invariants": ~np.array([has_invariants(*orbit, symbols, bounds, *as_arrays(template)) for orbit in own])}


def against_linking(subject: Subject, template: Template, words: list[Bytes]) -> dict[str, Bools]:
    """Return a labelled mask of the names that contradict their orbit's linking numbers with earlier orbits."""
    if not isinstance(subject.flow, AutonomousFlow):
        return {}
    orbits, wrong = subject.partition.orbits, np.zeros(len(words), dtype=bool)
    measured = linking_numbers(subject.flow, some_of(orbits, np.arange(len(orbits)) < _CHECKED_ORBITS))
    for i, j in np.argwhere(np.tril(np.isfinite(measured), -1)):
        wrong[i] |= crossings(words[i], words[j], False, *as_arrays(template)) != 2 * measured[i, j]
    return {"linking numbers": wrong}


def check_names(
    subject: Subject, on_template: Callable[[Subject, Template, list[Bytes]], dict[str, Bools]] = against_linking
) -> Outcome:
    """Test that each name gives its orbit's invariants on the template, and the sign of its multiplier.

    Each part of the test is run only if the partition claims that evidence.
    """
    partition, orbits = subject.partition, subject.partition.orbits
    words = [np.array(partition.symbols[orbits.span(i)]) for i in range(len(orbits))]
    tests = on_template(subject, partition.template, words) if partition.template else {}
    if MULTIPLIERS in partition.evidence:
        jacobians = subject.flow.linearise(orbits.states, partition.frame.scale)[1]
        odd = (multiplier_signs(orbits, jacobians) < 0).tolist()
        tests["multiplier"] = ~np.array(list(map(ParityRule(words, odd).allows, words, odd)))
    if not tests:
        return None, "they rest on no invariant", {}
    wrong = int(np.any(list(tests.values()), axis=0).sum())
    summary = f"{wrong} of {len(orbits)} names contradict their orbit's {' or '.join(tests)}"
    return wrong == 0, summary, {"contradicted": wrong}
