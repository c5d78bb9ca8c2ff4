from dataclasses import replace

import naive
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtencoder import Result
from rtencoder.kernels.checks import Checker, new_memory
from rtencoder.kernels.tally import Tally
from rtencoder.partition.model import Template

pytestmark = pytest.mark.quick


@given(
    seed=st.integers(0, 2**32),
    horizon=st.integers(0, 9),
    alphabet=st.integers(2, 5),
    cuts=st.lists(st.integers(0, 400)),
)
def test_equals_naive_however_the_stream_is_cut(laser, seed, horizon, alphabet, cuts):
    rng = np.random.default_rng(seed)
    forbidden = tuple(tuple(rng.integers(0, alphabet, rng.integers(2, 6)).tolist()) for _ in range(3))
    future = rng.integers(0, alphabet, 400 + horizon).astype(np.uint8)
    symbols, ahead = future[:400].copy(), future[np.arange(400)[:, None] + np.arange(1, horizon + 1)]
    ahead[rng.random(ahead.shape) < 0.03] = 0
    ahead[rng.random(ahead.shape) < 0.1] |= 128
    gaps = rng.random(400) < 0.02
    symbols[gaps] = ahead[gaps] = 255
    flags = np.where(gaps, 4, rng.random(400) < 0.1).astype(np.uint8)
    expected = flags | naive.stream_flags(symbols, ahead, forbidden)

    checker = Checker(replace(laser, forbidden=forbidden, template=Template((), tuple(range(alphabet)))))
    memory, edges = new_memory(), [0, *sorted(cuts), 400]
    for part in map(slice, edges, edges[1:]):
        checker.check(Result(symbols[part], flags[part], ahead[part]), memory)
    np.testing.assert_array_equal(flags, expected)
    assert checker.counts.tolist() == [np.count_nonzero(expected & mask) for mask in (1, 2, 4, 8, 16, 255)]


def test_a_clean_run_passes_and_one_wrong_point_is_caught(laser, encoder, points):
    clean = encoder.encode(points)
    Checker(laser).check(clean, new_memory())
    assert np.mean(clean.flags >= 8) < 2e-4

    place = 100 + clean.symbols[100:].tobytes().index(b"\0\1")
    damaged = points[: place + 2].copy()
    damaged[place + 1] = damaged[place]
    result = encoder.encode(damaged)
    Checker(laser).check(result, new_memory())
    assert result.flags[-1] == 8 | 16


def test_the_summary_warns_if_many_predictions_fail(laser, encoder, points):
    for skipped in (0, 1):  # every point is on the attractor either way
        result, tally = encoder.encode(points[:: 1 + skipped]), Tally()
        Checker(laser).check(result, new_memory())
        tally.add(result)
        assert ("contradict their predictions" in tally.summary()) == bool(skipped)
