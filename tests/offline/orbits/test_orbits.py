from itertools import pairwise

import numpy as np
import pytest
from paper import ROSSLER_POINTS
from scipy.integrate import solve_ivp

from offline.attractor.survey import Attractor
from offline.border.aimed_orbits import near_border
from offline.border.uncertain_region import Sides
from offline.orbits.close_returns import distinct, least
from offline.orbits.shooting import close, newton_step
from rtencoder.systems.catalogue import open_flow

pytestmark = pytest.mark.quick


def test_the_laser_map_follows_its_equations(laser, points):
    def field(t, state):
        intensity, inversion = state
        loss = 1 + 0.0334 * np.cos(2 * np.pi * t / 300)
        return intensity * (1.1 * inversion - loss), (1 - inversion * (1 + intensity)) / 480

    for (x, y), image in pairwise(points[:11]):
        end = solve_ivp(field, (0, 300), [np.exp(x), y], "DOP853", rtol=1e-11, atol=1e-20).y[:, -1]
        assert (np.abs([np.log(end[0]), end[1]] - image) < 5e-5 * laser.frame.width).all()


@pytest.mark.parametrize("name", ["duffing", "rossler"])
def test_many_runs_at_once_equal_one_at_a_time(name):
    flow = open_flow(name)
    run = flow.run(flow.start()[None], 700)[:, 0]
    np.testing.assert_allclose(flow.step(run[:-1]), run[1:], rtol=1e-9)


def test_the_laser_has_the_known_low_orbits(stages):
    found = stages("laser")
    orbits = found.orbits
    assert np.bincount(orbits.periods)[1:9].tolist() == [1, 1, 0, 1, 2, 2, 4, 5]
    np.testing.assert_allclose(orbits.points[0], [-3.5843, 0.8971], atol=1e-4)
    np.testing.assert_allclose(found.flow.step(orbits.points), orbits.points[orbits.successor], atol=1e-9)


def test_rossler_orbits_match_the_proved_points(stages):
    orbits = stages("rossler").orbits
    for period, point in ROSSLER_POINTS.items():
        assert np.abs(orbits.points[orbits.periods[orbits.owner] == period] - point).max(axis=1).min() < 1e-6


def test_repeats_and_multiples_are_dropped(stages):
    found = stages("laser")
    two, four = (found.orbits.points[found.orbits.span(i)] for i in (1, 2))
    seeds = np.array([four, np.roll(four, 1, axis=0), np.tile(two, (2, 1))]) + 1e-5
    cycles = close(found.flow, found.attractor.frame, seeds)
    assert len(cycles) == 3
    np.testing.assert_allclose(distinct(cycles, found.attractor.frame), [four], atol=1e-8)


@pytest.mark.parametrize("period", [1, 2, 7, 80])
def test_the_newton_step_equals_a_dense_solve(period):
    rng = np.random.default_rng(period)
    jacobians, residuals = rng.normal(size=(1, period, 2, 2)) * [3, 0.2], rng.normal(size=(1, period, 2))
    matrix = -np.roll(np.eye(2 * period), 2, axis=1)
    for k in range(period):
        matrix[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] += jacobians[0, k]
    expected = np.linalg.solve(matrix, -residuals.ravel())
    np.testing.assert_allclose(newton_step(jacobians, residuals).ravel(), expected, rtol=1e-7, atol=1e-9)


def test_the_shortcuts_to_the_nearest_points_equal_a_full_sort(laser, points):
    values = np.random.default_rng(0).integers(0, 30, 500).astype(float)
    for count in (0, 1, 77, 500, 600):
        np.testing.assert_array_equal(least(values, count), np.argsort(values, kind="stable")[:count])

    attractor = Attractor(points[:, None], laser.frame)
    sides = Sides(laser.frame.to_unit(laser.orbits.points), laser.symbols)
    own, other = sides.nearest_two(attractor.unit[30:, 0])[0].T
    np.testing.assert_array_equal(
        near_border(attractor, sides)[0], points[np.argsort(other - own, kind="stable")[:6000]]
    )
