"""The front end of a partition built from equations."""

from dataclasses import fields

import naive
import numpy as np
import pytest
from lines import Link
from scipy.integrate import solve_ivp
from scipy.signal import butter, lfilter

from rtencoder import RtencoderError
from rtencoder.frontend.detection.detector import Detector
from rtencoder.frontend.detection.resampling import filtered_at, make_filter
from rtencoder.frontend.detection.trellis import advance, make_trellis, new_scores, sent_waveforms
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.kernels.values import Located
from rtencoder.systems.catalogue import open_flow
from rtencoder.systems.signals import signal_of


def test_the_kernel_scores_paths_as_a_plain_search_does(link):
    cylinders = link.steered
    trellis = make_trellis(cylinders, sent_waveforms(cylinders), cylinders.clocked)
    steps = 40 if cylinders.clocked else 260
    signal = np.random.default_rng(0).standard_normal(steps * trellis.stride).astype(np.float32)
    scores = new_scores(trellis, 2 * len(signal), 2 * steps)
    for step in range(1, steps + 1):
        scores.signal[: step * trellis.stride] = signal[: step * trellis.stride]
        advance(trellis, scores, step, np.float32(0.7))
    # They begin differently, so what is compared is the last steps, each from the same earlier ones.
    first = steps - 8
    expected = naive.trellis_scores(trellis, signal, 0.7, scores.ends[:first])
    np.testing.assert_allclose(scores.ends[first : steps + 1], expected[first:], rtol=1e-4, atol=1e-2)


@pytest.mark.quick
def test_the_filter_finds_a_tone_between_samples():
    samples, taps = np.sin(0.2 * np.arange(200)), make_filter(2.5)
    for place in (50.0, 77.3, 120.99):
        assert filtered_at(samples, taps, place) == pytest.approx(np.sin(0.2 * place), abs=0.02)
    assert np.isnan(filtered_at(samples, taps, 3.0))


def test_the_intensity_is_the_equations_own(laser_link):
    def field(t, state):
        intensity, inversion = state
        drive = 0.0334 * np.cos(2 * np.pi * t / 300)
        return intensity * (1.1 * inversion - 1 - drive), (1 - inversion * (1 + intensity)) / 480

    flow = laser_link.signal.flow
    points = flow.run(flow.start()[None], 104)[100:, 0]
    samples = np.concatenate([part for part, _ in waveform(laser_link.signal, [points], 25.5)])
    times, start = np.arange(len(samples)) * 300 / 25.5, (np.exp(points[0, 0]), points[0, 1])
    exact = solve_ivp(field, (0, 1200), start, "DOP853", times, rtol=1e-11, atol=1e-16).y[0]
    np.testing.assert_allclose(samples, exact, atol=2e-3 * exact.max())


@pytest.mark.parametrize("ebn0", [50, 12])
def test_a_free_run_has_no_confident_wrong_symbol(link, ebn0):
    run = link.run_free(10_000, seed=5, ppm=300)
    found = link.detect(3 + 0.01 * run.noisy(ebn0))
    assert abs(len(found.symbols) - 10_000) < 8
    assert not (run.wrong(found) & (found.flags == 0)).any()
    assert 0.001 < (found.flags != 0).mean() < 0.1
    places = run.places(found)[:-8, None] + np.arange(1, 5)
    sure = found.ahead[:-8] < 128
    assert sure[:, 0].mean() > 0.85
    assert (found.ahead[:-8] != run.symbols[places.clip(max=9999)])[sure].mean() < 2e-4


def test_the_points_are_near_the_true_ones(laser_link, points):
    samples = np.concatenate([part for part, _ in waveform(laser_link.signal, [points[:3000]], 32)])
    found = laser_link.detect(samples)
    sure = found.flags == 0
    misses = (
        found.points[sure] - points[np.round(found.index[sure] / 32).astype(int)]
    ) / laser_link.partition.frame.width
    assert np.median(np.hypot(*misses.T)) < 0.01


def troubled(link):
    """Noise, a signal with a dropout, a slip, a spike and a hole in it, and silence."""
    cycle, run = link.cycle, link.run_free(5000, seed=2)
    x = run.noisy(16)
    x[1000 * cycle : 1400 * cycle] = 0
    x[3000 * cycle], x[3500 * cycle : 3503 * cycle] = 1e30, np.nan
    x = np.delete(x, slice(2200 * cycle, 2200 * cycle + cycle // 3))
    run.starts[run.starts > 2200 * cycle] -= cycle // 3
    noise = x[:9000].std() * np.random.default_rng(1).standard_normal(1111 * cycle + 7)
    return run, np.concatenate([noise, x, np.zeros(900 * cycle)]), len(noise)


def test_trouble_is_flagged_and_the_lock_comes_back(link):
    run, samples, late = troubled(link)
    found = link.detect(samples)
    assert not (run.wrong(found, late) & (found.flags == 0)).any()
    assert (found.flags == 0).sum() > 4100
    assert len(found.symbols) == pytest.approx(len(samples) / link.cycle, rel=0.01)
    assert (np.diff(found.index) > 0).all()


def test_the_result_does_not_depend_on_the_cuts(link):
    samples = troubled(link)[1]
    whole, detector = link.detect(samples), Detector(link.free, link.encoder)
    cuts = np.cumsum(np.random.default_rng(0).choice([0, 1, 7, 100, 3000], 300))
    parts = [*map(detector.feed, np.split(samples, cuts)), detector.feed(np.zeros(0), last=True)]
    for field in fields(Located):
        joined = np.concatenate([getattr(part, field.name) for part in parts])
        np.testing.assert_array_equal(joined, getattr(whole, field.name), field.name)


def test_the_delay_is_as_documented(link):
    samples, detector, delays = link.run_free(2000, seed=1).noisy(20), Detector(link.free, link.encoder), []
    for end in range(link.cycle, len(samples), link.cycle):
        found = detector.feed(samples[end - link.cycle : end])
        delays += list((end - found.index) / link.cycle)
    assert max(delays) <= 323
    assert 25 < np.median(delays[400:]) < 40
    assert np.quantile(delays[400:], 0.95) < 50


@pytest.mark.parametrize("kind", ["silence", "white", "rumble", "tone", "another oscillator", "not finite"])
def test_other_signals_give_no_symbol(link, kind, laser_link, lorenz_link):
    count = 700 * link.cycle
    white = np.random.default_rng(0).standard_normal(count)
    other = Link(*((lorenz_link.partition, "x") if link is laser_link else (laser_link.partition, "I")), link.cycle)
    samples = {
        "silence": np.full(count, 3.0),
        "white": white,
        "rumble": lfilter(*butter(2, 0.8, fs=link.cycle), white),
        "tone": np.sin(np.pi * np.arange(count) / link.cycle) + 0.1 * white,
        "another oscillator": other.run_free(700).samples,
        "not finite": np.where(white > 0, np.inf, np.nan),
    }[kind]
    found = link.detect(samples)
    assert len(found.symbols) > 600
    assert (found.symbols == 255).all()


def test_a_signal_that_hides_the_symbols_is_refused(lorenz_link):
    """Lorenz's z is the same on both wings."""
    with pytest.raises(RtencoderError, match="does not show the symbols"):
        _ = Link(lorenz_link.partition, "z", 24).steered


def test_a_users_system_names_its_own_signal(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from rtencoder import Autonomous\n"
        "def field(u, v, w):\n    return -v - w, u + 0.2 * v, 0.2 + w * (u - 5.7)\n"
        "system = Autonomous(field=field, start=(1, 1, 0), section='x',\n"
        "    signals={'sum': lambda u, v, w: u + v, 'bad': lambda u: u})\n"
    )
    flow = open_flow(tmp_path / "mine.py")
    points = flow.run(flow.start()[None], 20)[10:, 0]
    u, v, both = (signal_of(flow, name).trace(points)[0] for name in ("u", "y", "sum"))
    np.testing.assert_allclose(both, u + v)
    with pytest.raises(RtencoderError, match="must take 3 numbers"):
        signal_of(flow, "bad").trace(points)
    with pytest.raises(RtencoderError, match="it has: x, y, z, u, v, w, sum, bad"):
        signal_of(flow, "I")
