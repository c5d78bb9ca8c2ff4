import naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay, cKDTree

from offline.border.compaction import compact
from offline.border.grammar import irreducible
from offline.border.uncertain_region import circumcircles
from rtencoder.partition.model import spell
from rtencoder.partition.words import codes

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("r_min", [1, 3])
def test_every_point_keeps_its_symbol(r_min):
    points = np.random.default_rng(0).random((1500, 2))
    symbols = np.digitize(points[:, 0] + 0.2 * np.sin(5 * points[:, 1]), [0.3, 0.7]).astype(np.uint8)
    index = compact(points, symbols, points[:200], r_min, 200)
    assert len(index) < r_min * len(points) / 10
    np.testing.assert_array_equal(symbols[index][cKDTree(points[index]).query(points)[1]], symbols)


def test_r_min_buys_a_margin(laser, points):
    unit, sample = laser.frame.to_unit(laser.orbits.points), laser.frame.to_unit(points[:5000])

    def second_nearest_agrees(r_min):
        index = compact(unit, laser.symbols, sample, r_min, 0)
        return np.mean(laser.symbols[index][cKDTree(unit[index]).query(unit, [2])[1][:, 0]] == laser.symbols)

    assert second_nearest_agrees(4) > 2 * second_nearest_agrees(1)


def test_circles_are_those_of_the_delaunay_triangles():
    points = 0.1 * np.random.default_rng(0).random((400, 2))
    triangles = Delaunay(points).simplices
    central = triangles[np.abs(points[triangles] - 0.05).max(axis=(1, 2)) < 0.03]
    assert len(central) > 100
    for triangle in central:
        circles = circumcircles(points, triangle[None, :2])
        distances = np.linalg.norm(points[triangle] - circles[:, None, :2], axis=2)
        assert np.abs(distances - circles[:, 2:]).max(axis=1).min() < 1e-9


def test_points_on_a_line_get_bounded_circles():
    line = np.linspace([0, 0], [1, 1], 50)
    circles = circumcircles(line, np.array([[20, 21]]))
    assert circles[:, 2].max() < 0.04
    assert set(np.sign((circles[:, 0] - circles[:, 1]).round(9))) == {-1, 0, 1}  # on the edge, and to each side


@given(st.lists(st.integers(0, 2), min_size=6, max_size=60))
def test_irreducible_words_equal_naive(symbols):
    found = irreducible(codes(np.array(symbols, np.uint8), 3, 5), 3, 5)
    assert sorted(map(spell, found)) == sorted(naive.forbidden_words(spell(symbols), 3, 5))
