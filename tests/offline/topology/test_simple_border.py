"""Borders of a few reference points, and the guesses that they start from."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

import rtencoder
from offline.topology.border_moves import relabel, sampled_points
from offline.topology.guesses import guess_from_folds, guess_from_laps
from offline.topology.sample import centre_of_symmetry, sample_of
from offline.topology.simple_border import simple_borders
from offline.topology.voronoi import Voronoi, nearest
from offline.verify.generating import self_check
from rtencoder.systems.catalogue import open_flow


def holmes(x, y):
    """A cubic map with two folds, which a half-turn about the origin swaps."""
    return y, -0.2 * x + 2.77 * y - y**3


def thin_cubic(x, y):
    return 2.9 * x * (1 - x * x) * 0.97 + 1e-4 * y, x


@pytest.fixture(scope="module")
def symmetric():
    flow = open_flow(rtencoder.Map(step=holmes, start=(0.1, 0.2)))
    sample = sample_of(flow)
    return sample, centre_of_symmetry(flow, sample)


def test_the_nearest_reference_point_is_a_trees():
    rng = np.random.default_rng(0)
    points, queries = rng.random((23, 2)), rng.random((1001, 2)).astype(np.float32)
    squares, read = nearest(*queries.T.copy(), points, np.arange(23, dtype=np.int32))
    distances, owners = cKDTree(points).query(queries)
    np.testing.assert_array_equal(read, owners)
    np.testing.assert_allclose(np.sqrt(squares), distances, atol=1e-6)


def test_a_symbol_in_two_stripes_is_two_pieces():
    stripes = Voronoi(np.array([[0.1, 0.5], [0.3, 0.5], [0.5, 0.5], [0.9, 0.5]]), np.array([0, 0, 1, 0], np.uint8))
    assert stripes.pieces().tolist() == [0, 0, 1, 2]
    np.testing.assert_allclose(stripes.depth(np.array([[0.35, 0.1], [0.68, 0.9]])), [0.05, 0.02])


def test_a_thin_maps_laps_end_at_its_turning_points():
    # Its y is the last x, so a view along either serves, and rounding decides which is taken.
    sample = sample_of(open_flow(rtencoder.Map(step=thin_cubic, start=(0.3, 0.3))))
    points, laps = sample.frame.from_unit(sample.searched[:, :2]), guess_from_laps(sample)
    ends = np.array([end(points[laps == lap], axis=0) for lap in range(laps.max() + 1) for end in (np.min, np.max)])
    misses = np.sort(ends, axis=0)[1:-1] - np.array([[-1], [-1], [1], [1]]) / 3**0.5
    assert np.abs(misses).max(axis=0).min() < 0.03


def test_a_thick_attractor_has_no_laps_and_no_symmetry():
    sample = sample_of(flow := open_flow("ikeda"))
    assert centre_of_symmetry(flow, sample) is None
    with pytest.raises(rtencoder.RtencoderError, match="no curve"):
        guess_from_laps(sample)


def test_a_symmetric_map_gets_a_symmetric_border_in_few_pieces(symmetric):
    sample, centre = symmetric
    np.testing.assert_allclose(sample.frame.from_unit(centre), 0, atol=1e-4)
    borders = [border for border, _ in simple_borders(sample, guess_from_folds(sample), centre)]
    sound = [
        one for one in borders if self_check(sample.unit, one.read(sample.unit), sample.stretch).violation(0.03) < 1
    ]
    border = min(sound, key=lambda one: len(one.points))
    assert len(border.points) <= 12
    assert border.pieces().max() + 1 == border.alphabet
    pairs = np.unique([border.read(sample.unit[0]), border.read(2 * centre - sample.unit[0])], axis=1)
    assert pairs.shape[1] == border.alphabet  # each symbol has one mirror image


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_running_cost_of_a_border_equals_one_worked_out_afresh(symmetric, mirrored):
    sample, centre = symmetric
    borders = list(simple_borders(sample, guess_from_folds(sample), centre if mirrored else None))
    assert borders
    for border, cost in borders:
        sampled, start = sampled_points(sample, np.random.default_rng(0))
        symbols = border.read(np.column_stack([sampled.xs, sampled.ys])).astype(np.int32)
        assert start + relabel(sampled, symbols, np.inf) == pytest.approx(cost, abs=0.05)
