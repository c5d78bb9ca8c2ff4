"""The kinds of evidence that need no braid."""

from collections import defaultdict

import numpy as np
import pytest
from paper import TEMPLATES

from offline.attractor.tangents import multiplier_signs
from offline.orbits.close_returns import some_of
from offline.topology.cylinder_spread import new_cylinders, rename
from offline.topology.linking import linking_numbers
from offline.topology.parity import ParityRule
from offline.topology.template_fit import fit_template
from offline.topology.template_search import find_naming
from offline.verify.generating import self_check


def naive_spread(places, symbols, run, past, length):
    groups = defaultdict(list)
    for first in range(len(places)):
        if first % run + length <= run:
            groups[tuple(symbols[first : first + length])].append(places[first + past])
    return sum(np.var(group, axis=0).sum() * len(group) + 0.002 for group in groups.values())


def test_the_running_spread_equals_one_worked_out_afresh():
    rng, shape = np.random.default_rng(0), (50, 2, 5)
    places, symbols = rng.random((400, 3)), np.zeros(400, dtype=np.int64)
    cylinders, scratch, spread = new_cylinders(places, *shape)
    for trial in range(60):
        points = rng.permutation(400)[: rng.integers(1, 60)]
        after = symbols.copy()
        after[points] = rng.integers(0, 3, len(points))
        change = rename(cylinders, scratch, points, after[points], np.inf if trial % 3 else -np.inf)
        assert spread + change == pytest.approx(naive_spread(places, after, *shape))
        if trial % 3:
            symbols, spread = after, spread + change


@pytest.fixture(scope="module")
def rossler(stages):
    found = stages("rossler")
    low = some_of(found.orbits, np.arange(len(found.orbits)) < 24)
    naming = find_naming(found.orbits, found.unit, found.invariants)
    odd = multiplier_signs(low, found.flow.linearise(low.points, found.attractor.frame.width)[1]) < 0
    return found, [naming.symbols[low.span(i)] for i in range(24)], odd, linking_numbers(found.flow, low)


def test_linking_numbers_without_an_axis_equal_the_braids(rossler):
    found, _, _, linking = rossler
    known = np.tril(np.isfinite(linking + found.invariants.linking[:24, :24]), -1)
    assert known.sum() > 250
    np.testing.assert_array_equal(linking[known], found.invariants.linking[:24, :24][known])


def test_they_give_the_braids_template_and_a_wrong_one_gives_none(rossler):
    _, words, odd, linking = rossler
    template, branches = fit_template(words, odd, linking, 2)
    assert (template.matrix, template.layers, branches.tolist()) == (*TEMPLATES["rossler"], [0, 1])
    changed = linking.copy()
    changed[[7, 3], [3, 7]] += 1
    assert fit_template(words, odd, changed, 2) is None


def test_the_sign_of_a_multiplier_is_the_parity_of_the_reversing_symbol(rossler):
    _, words, odd, _ = rossler
    rule, unseen = ParityRule(words, odd.tolist()), np.array([0, 1, 1, 1, 0, 1, 1] * 3, dtype=np.uint8)
    assert rule.holds
    assert [rule.allows(unseen, sign) for sign in (True, False)] == [True, False]
    assert not ParityRule(words, np.random.default_rng(0).integers(0, 2, 24).astype(bool).tolist()).holds


def test_mirror_images_with_one_name_have_the_right_entropy_and_still_fail():
    """The logistic map at 4, in two copies that swap at every 1."""
    x, side = np.empty((2, 1500, 64))
    x[0], side[0] = np.random.default_rng(0).random(64), 1
    for k in range(1499):
        x[k + 1], side[k + 1] = 3.9999 * x[k] * (1 - x[k]), np.where(x[k] > 0.5, -side[k], side[k])
    symbols = (x > 0.5).astype(np.uint8)
    assert not self_check(np.dstack([x, 0 * x]), symbols, np.log(2)).warning
    doubled = self_check(np.dstack([x, side / 2]), symbols, np.log(2))
    assert doubled.entropy_ratio == pytest.approx(1, abs=0.02)
    assert "far from others" in doubled.warning
