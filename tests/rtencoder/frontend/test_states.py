import numpy as np
import pytest
from helpers import CHUA, assert_refused, call
from hypothesis import given
from hypothesis import strategies as st

import rtencoder
from rtencoder.frontend.states_to_points import CrossingFinder
from rtencoder.kernels.flags import NOT_FINITE
from rtencoder.partition.plane import Plane
from rtencoder.systems.catalogue import flow_of

SLANT = Plane((1.0, 1.0, 0.0), 0.0, False, ((1.0, 0.0, 0.0), (0.0, 0.0, 1.0)))


def helix(samples_a_turn, turns=6):
    """It falls through x + y = 0 at the angle 3π/4."""
    angle = np.arange(turns * samples_a_turn) * 2 * np.pi / samples_a_turn
    return np.column_stack([np.cos(angle), np.sin(angle), angle])


@pytest.mark.parametrize(("samples", "error"), [(50, 1e-9), (13, 1e-4), (5, 0.2)])
def test_crossings_are_as_near_the_true_ones_as_they_claim(samples, error):
    found = CrossingFinder(SLANT).crossings(helix(samples), last=True)
    angles = 2 * np.pi * (np.arange(6) + 3 / 8)
    misses = np.abs(found.points - np.column_stack([np.cos(angles), angles]))
    assert misses.max() < error
    assert (misses.max(axis=1) <= 2 * found.errors.max(axis=1) + 1e-11).all()
    np.testing.assert_array_equal(found.samples, np.rint(angles * samples / (2 * np.pi)))


@given(cuts=st.lists(st.integers(0, 120), max_size=8), hole=st.integers(0, 119))
def test_the_cuts_between_chunks_change_nothing(cuts, hole):
    states = helix(20)
    states[hole : hole + 2] = np.nan
    whole, finder = CrossingFinder(SLANT).crossings(states, last=True), CrossingFinder(SLANT)
    parts = [*map(finder.crossings, np.split(states, sorted(cuts))), finder.crossings(states[:0], last=True)]
    for mine, theirs in zip(zip(*parts, strict=True), whole, strict=True):
        np.testing.assert_array_equal(np.concatenate(mine), theirs)
    assert np.isnan(whole.points).any()


@pytest.fixture(scope="module")
def states():
    """A fine trajectory of Chua's circuit."""
    flow = flow_of(rtencoder.load(CHUA))
    return flow.paths(np.array([flow.system.start]), 0.002, 400_000, 2)[0, 20_000:]


def encoded(states, folder):
    np.save(folder / "states.npy", states)
    done = call("encode", CHUA, folder / "states.npy", "--states", "-o", folder / "out.npz")
    return done, dict(np.load(folder / "out.npz")) if done.returncode == 0 else None


@pytest.mark.parametrize("stride", [56, 100])  # about 7 and 4 samples a turn
def test_a_coarse_trajectory_is_flagged_and_never_sure_when_wrong(states, tmp_path, stride):
    _, fine = encoded(states, tmp_path)
    done, coarse = encoded(states[::stride], tmp_path)
    assert ("sample more finely" in done.stderr) == (stride == 100)
    nearest = np.abs(fine["index"] - stride * coarse["index"][:, None]).argmin(axis=1)
    sure = (coarse["flags"] == 0) & (fine["flags"][nearest] == 0)
    assert 0.1 < sure.mean() < np.mean(fine["flags"] == 0)
    np.testing.assert_array_equal(coarse["symbols"][sure], fine["symbols"][nearest][sure])


def test_a_hole_in_a_trajectory_leaves_a_flagged_point(states, tmp_path):
    holed = states[:20_000].copy()
    holed[5000:7000] = np.nan
    _, result = encoded(holed, tmp_path)
    assert result["index"][result["flags"] & NOT_FINITE != 0].tolist() == [5000]


def test_what_is_no_trajectory_is_refused(states, tmp_path):
    assert_refused(encoded(states[:500, :2], tmp_path)[0], "3")
    assert_refused(encoded(states[:500] + 100, tmp_path)[0], "never crosses")
