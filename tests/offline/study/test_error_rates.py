import numpy as np
import pytest
from scipy.stats import binomtest

import rtencoder
from offline.study.error_rates import rates_of
from rtencoder.link.clearance import make_graph


def test_points_have_no_errors_without_noise_and_more_with_more(laser):
    rates = rtencoder.error_rates(laser, [0, 0.03, 0.3], frames=2)
    assert rates.symbols.rate[0] == rates.bits.rate[0] == 0 < rates.symbols.rate[1] < rates.symbols.rate[2]
    assert (rates.frames.rate[[0, 2]].tolist(), rates.frames.trials.tolist()) == ([0, 1], [2, 2, 2])
    assert rates.bits.rate[2] == pytest.approx(0.5, abs=0.02)
    assert all(((one.low <= one.rate) & (one.rate <= one.high)).all() for one in (rates.symbols, rates.bits))


def test_a_waveform_is_drawn_beside_bpsk(laser):
    rates = rtencoder.error_rates(laser, [5, 25], 32, "I", frames=1)
    assert rates.symbols.rate[0] > 1e-3 > rates.symbols.rate[1]
    assert (rates.bits.errors[1], rates.frames.errors[1]) == (0, 0)
    assert "bits of uncoded BPSK" in rates.plot().axes[0].get_legend_handles_labels()[1]


@pytest.mark.quick
def test_intervals_are_exact_for_frames_and_cover_errors_that_come_in_bursts():
    exact, frames = binomtest(3, 10).proportion_ci(), rates_of(np.array([[1.0] * 3 + [0.0] * 7]), 1, 1)
    assert (frames.low[0], frames.high[0]) == pytest.approx(exact)
    bursts = rates_of(50.0 * np.random.default_rng(0).poisson(0.4, (400, 40)), 10_000, 1)
    assert 0.92 < np.mean((bursts.low < 0.002) & (bursts.high > 0.002)) < 0.995


@pytest.mark.quick
def test_the_capacity_falls_with_the_gap(laser):
    found = rtencoder.capacities(laser, [0.005, 0.05, 1])
    assert found[0] == make_graph(laser).capacity > found[1] > found[2] == 0
    for bad in ([], [-1], [np.nan], [[0.1]]):
        with pytest.raises(rtencoder.RtencoderError, match="finite numbers"):
            rtencoder.capacities(laser, bad)
