from dataclasses import replace
from itertools import combinations, product

import naive
import numpy as np
import pytest
from paper import HORSESHOE, TEMPLATES

from offline.topology.invariants import from_strands
from offline.topology.orbit_names import NoNameError, least_rotation
from offline.topology.template import fold
from offline.topology.template_search import find_naming, name_on
from rtencoder import RtencoderError
from rtencoder.partition.model import Orbits, spell

pytestmark = pytest.mark.quick


def test_crossing_counts_equal_summed_angles(stages):
    found = stages("duffing")
    orbits, strands = found.orbits, found.braid.strands(found.orbits.points)
    for i in range(12):
        mine = strands[orbits.span(i)]
        assert sum(naive.half_turns(*pair) for pair in combinations(mine, 2)) == pytest.approx(
            found.invariants.self_linking[i], abs=1e-4
        )
        for j in range(i):
            total = sum(naive.half_turns(*pair) for pair in product(mine, strands[orbits.span(j)]))
            assert total == pytest.approx(2 * found.invariants.linking[i, j], abs=1e-4)


def test_strands_that_pass_within_the_blur_give_an_unknown():
    angle = np.linspace(0, -2 * np.pi, 33)
    ring = np.c_[np.cos(angle), np.sin(angle)]
    strands = np.array([0 * ring, 0.01 * ring, ring])
    linking = from_strands(strands, Orbits(strands[:, 0], np.ones(3, int)), 0.02, np.zeros(3)).linking
    assert np.isnan(linking[0, 1])
    assert linking[2, :2].tolist() == [1, 1]
    strands[1] = np.nan  # one that could not be traced spares the others
    assert from_strands(strands, Orbits(strands[:, 0], np.ones(3, int)), 0.02, np.zeros(3)).linking[2, 0] == 1


@pytest.mark.parametrize("name", TEMPLATES)
def test_the_search_finds_the_published_template(stages, name):
    found = stages(name)
    template = find_naming(found.orbits, found.unit, found.invariants).template
    assert (template.matrix, template.layers) == TEMPLATES[name]


def test_the_laser_has_the_horseshoe_invariants(stages):
    found = stages("laser")
    symbols = find_naming(found.orbits, found.unit, found.invariants).symbols
    names = [spell(least_rotation(symbols[found.orbits.span(i)])) for i in range(len(found.orbits))]
    assert len(set(names)) == len(names)
    order = [names.index(name) for name in HORSESHOE]
    for row, (self_linking, torsion, links) in enumerate(HORSESHOE.values()):
        assert found.invariants.self_linking[order[row]] == self_linking
        assert found.invariants.torsion[order[row]] == torsion
        assert found.invariants.linking[order[row], order[:row]].tolist() == links


@pytest.mark.parametrize(("one", "other", "change"), [(2, 1, 1), (9, 4, -1), (60, 33, 1)])
def test_a_changed_linking_number_stops_the_build_and_names_the_orbit(stages, one, other, change):
    found = stages("laser")
    linking = found.invariants.linking.copy()
    linking[[one, other], [other, one]] += change
    with pytest.raises(RtencoderError, match=r"no name fits orbit \d+ \(period") as caught:
        find_naming(found.orbits, found.unit, replace(found.invariants, linking=linking))
    assert f"with 2 branches, no name fits orbit {one} " in str(caught.value)


def test_three_branch_orbits_fit_no_horseshoe(stages):
    found = stages("spiral-laser")
    with pytest.raises(NoNameError):
        name_on(fold(0, (0, 1)), found.orbits, found.unit, found.invariants)


def test_duffings_second_template_recodes_the_first(stages):
    """The paper finds no continuous partition on it. There is one: its symbols follow from pairs of the first's."""
    found = stages("duffing")
    s_shaped = fold(2, (0, -1, -2))
    assert s_shaped.matrix == ((2, 2, 2), (2, 1, 2), (2, 2, 2))
    first = find_naming(found.orbits, found.unit, found.invariants).symbols
    second = name_on(s_shaped, found.orbits, found.unit, found.invariants).symbols
    recoded = np.where(first > 0, 2, np.where(first[found.orbits.successor] == 2, 0, 1))
    assert (second == recoded).all() or (second == 2 - recoded).all()  # the S reads alike from both ends
