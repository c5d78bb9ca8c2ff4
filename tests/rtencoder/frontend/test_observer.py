"""The fixture was fitted to Rössler's x, as `circuits.measured` records it."""

import json
from dataclasses import replace

import naive
import numpy as np
import pytest
from circuits import measured, states
from helpers import FITTED, assert_refused, call, send_message
from hypothesis import given, settings
from hypothesis import strategies as st

import rtencoder
from offline.fitting.filtering import filtered
from rtencoder import Encoder
from rtencoder.frontend.observation.observer import Observer
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.frontend.observation.playback import simulate_recording
from rtencoder.frontend.rails import no_rails
from rtencoder.frontend.states_to_points import CrossingFinder
from rtencoder.server.launch import local_server
from rtencoder.systems.catalogue import flow_of

PARTITION = rtencoder.load(FITTED)
FIELDS = "symbols", "flags", "ahead", "index"


@pytest.fixture(scope="module")
def oscillator():
    return Oscillator(Encoder(PARTITION), flow_of(PARTITION))


@pytest.fixture(scope="module")
def path():
    return states("rossler", 3000, seed=5)


def observed(oscillator, samples):
    return Observer(oscillator).feed(samples.reshape(len(samples), -1), last=True)


def judged(oscillator, seen, path):
    """Which points are wrong without a flag, and each one's true crossing."""
    true = CrossingFinder(PARTITION.origin.plane).crossings(path, last=True)
    nearest = np.abs(seen.index[:, None] - true.samples).argmin(axis=1)
    symbols = oscillator.encoder.encode(true.points[nearest]).symbols
    return (seen.flags == 0) & (seen.symbols != symbols), true._make(part[nearest] for part in true)


@pytest.mark.quick
@pytest.mark.parametrize("rows", [[0], [1, 0]])
def test_the_filter_equals_a_textbooks(oscillator, path, rows):
    ones = np.ones(len(rows))
    model = oscillator.model._replace(rows=np.array(rows), gains=0.05 * ones, offsets=0.3 * ones, variances=1e-5 * ones)
    model = model._replace(rails=no_rails(len(rows)))
    samples, start = measured(path[1:200, rows]), path[0] * 1.02
    fast = filtered(model, samples[None], start[None])
    innovations, estimates = naive.kalman(oscillator.flow.system.field, model, samples, start)
    np.testing.assert_allclose(fast.innovations[0], innovations, atol=1e-8)
    np.testing.assert_allclose(fast.states[0], estimates, atol=1e-6)


@pytest.mark.parametrize(("noise", "flagged"), [(0.01, 0.01), (0.1, 0.05)])
def test_it_finds_every_crossing_even_in_more_noise_than_it_was_fitted_in(oscillator, path, noise, flagged):
    seen = observed(oscillator, measured(path[:, 0], noise))
    wrong, true = judged(oscillator, seen, path)
    assert np.abs(seen.index - true.samples).max() <= 1
    assert len(CrossingFinder(PARTITION.origin.plane).crossings(path, last=True).samples) - len(set(true.samples)) <= 2
    assert np.std((seen.points - true.points)[:, 0] / PARTITION.frame.width[0]) < noise / 3
    assert wrong.mean() < 0.001
    assert np.mean(seen.flags != 0) < flagged
    for k, column in enumerate(seen.ahead[:-4].T, 1):
        sure = (column < 128) & (seen.flags[k:][: len(column)] == 0)
        assert sure.mean() > 0.5
        assert np.mean(column[sure] != seen.symbols[k:][: len(column)][sure]) < 0.005


FAULTS = {
    "silence": lambda part: 0 * part + 0.3,
    "noise": lambda part: np.random.default_rng(0).normal(0.3, 0.25, len(part)),
    "not finite": lambda part: part * np.nan,
    "another gain": lambda part: 1.3 * part,
    "a sine": lambda part: 0.3 + 0.3 * np.sin(np.arange(len(part)) / 7.7),
    "overrange": lambda part: 0 * part + 9.9e37,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_lost_signal_is_flagged_cycle_by_cycle_and_found_again(oscillator, path, fault):
    samples = measured(path[:20_000, 0])
    samples[8000:12_000] = FAULTS[fault](samples[8000:12_000])
    seen = observed(oscillator, samples)
    during = (seen.index > 8050) & (seen.index < 11_950)
    assert during.sum() == pytest.approx(3900 / PARTITION.fit.cycle, abs=3)
    assert (seen.flags[during] != 0).all()
    assert np.mean(seen.flags[seen.index > 12_400] != 0) < 0.03
    assert not judged(oscillator, seen, path)[0].any()
    assert (np.diff(seen.index) > 0).all()


@pytest.fixture(scope="module")
def averaging():
    """The same oscillator, sampled three times as fast; and its samples, with a hole."""
    fit = PARTITION.fit
    fit = replace(fit, stride=3, lapse=fit.lapse / 3, cycle=3 * fit.cycle, longest=3 * fit.longest)
    flow = flow_of(PARTITION)
    samples = np.concatenate(
        [part for part, _ in simulate_recording(flow, fit, [flow.run(flow.start()[None], 40)[:, 0]])]
    )
    samples[2500:3100] = np.nan
    return Oscillator(Encoder(PARTITION), flow, fit), samples


@settings(max_examples=20)
@given(sizes=st.lists(st.integers(0, 700), min_size=1, max_size=8).filter(lambda sizes: sum(sizes) > 20))
def test_nothing_depends_on_how_the_stream_is_cut(averaging, sizes):
    oscillator, samples = averaging
    whole, observer, cuts = observed(oscillator, samples), Observer(oscillator), np.cumsum(sizes * 300)
    parts = [observer.feed(part) for part in np.split(samples, cuts[cuts < len(samples)])]
    parts.append(observer.feed(samples[:0], last=True))
    assert 3 < np.isnan(whole.points[:, 0]).sum() < 12
    for field in (*FIELDS, "points"):
        np.testing.assert_array_equal(np.concatenate([getattr(part, field) for part in parts]), getattr(whole, field))


def test_the_server_gives_what_encode_does_and_bridges_no_gap(path, tmp_path):
    samples = measured(path[:9000, 0])
    np.save(tmp_path / "in.npy", samples)
    assert call("encode", FITTED, tmp_path / "in.npy", "-o", tmp_path / "out.npz").returncode == 0
    with local_server(FITTED) as (_, ends), rtencoder.Client(ends["in"], ends["out"], ends["control"]) as client:
        replies = []
        for first in range(0, 9000, 500):
            client.send_samples(samples[first : first + 500], end=first == 8500)
            replies.append(client.receive())
        client.send_samples(samples[:4000], seq=0)
        client.send_samples(samples[4100:], seq=4100, end=True)
        before, after = client.receive(), client.receive()
    whole = np.load(tmp_path / "out.npz")
    for field in FIELDS:
        np.testing.assert_array_equal(np.concatenate([getattr(reply, field) for reply in replies]), whole[field])
    assert after.lost_samples == 100
    assert after.flags[after.index > 4100][0] != 0
    index = np.concatenate([before.index, after.index])
    assert np.abs(index[:, None] - whole["index"]).min(axis=1).max() <= 1


def test_joined_runs_in_a_file_are_read_apart(oscillator, tmp_path):
    runs = [states("rossler", 12, seed) for seed in range(20)]
    rows = np.column_stack([np.tile(np.arange(576) * 1e-4, 20), measured(np.concatenate(runs)[:, 0])])
    np.savetxt(tmp_path / "runs.csv", rows, delimiter=",", header="Time (s),CH1", comments="")
    assert call("encode", FITTED, tmp_path / "runs.csv", "-o", tmp_path / "out.npz").returncode == 0
    result = np.load(tmp_path / "out.npz")
    assert len(result["index"]) > 200
    assert (result["symbols"] != 255).all()
    assert (result["flags"][1:][np.diff(result["index"] // 576) > 0] != 0).all()
    assert np.mean(result["flags"] != 0) < 0.11


@pytest.mark.parametrize("name", ["wire.wav", "wire.npy"])
def test_a_message_goes_through_a_file_of_samples_like_the_recordings(tmp_path, name):
    (tmp_path / "sent").write_bytes(b"from a real oscillator")
    sent = call("transmit", FITTED, "--message", tmp_path / "sent", "--noise", 0.01, "-o", tmp_path / name)
    assert sent.returncode == 0, sent.stderr
    done = call("receive", FITTED, "--input", tmp_path / name, "-o", tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == b"from a real oscillator"
    assert "warning" not in done.stderr


def test_a_message_goes_through_the_server(tmp_path):
    with local_server(FITTED) as (_, endpoints):
        done, report = send_message(FITTED, endpoints, tmp_path, b"as samples", "--noise", 0.01)
    assert (done.returncode, (tmp_path / "received").read_bytes()) == (0, b"as samples")
    assert "samples" in report


def test_another_oscillator_is_refused_by_encode(tmp_path):
    np.save(tmp_path / "other.npy", measured(states("lorenz", 100)[:, 0]))
    assert_refused(
        call("encode", FITTED, tmp_path / "other.npy", "-o", tmp_path / "out.npz"), "no cycle in the signal follows"
    )
    assert not (tmp_path / "out.npz").exists()


def test_verify_tests_a_second_recording_too(path, tmp_path, short_verify):
    samples = measured(path[:20_000, 0])
    samples[15_000:] *= 1.3
    np.save(tmp_path / "later.npy", samples)
    done = call("verify", FITTED, "--recording", tmp_path / "later.npy", "--json", "--report", tmp_path / "report.html")
    tests = {test["name"]: test["passed"] for test in json.loads(done.stdout)["tests"]}
    assert [name for name, passed in tests.items() if passed is False] == ["observer"]
    assert all(tests[name] for name in ("fit", "coverage", "observed forecasts", "observed words", "entropy"))


def test_the_plot_has_the_record_over_the_equations(path, tmp_path):
    np.save(tmp_path / "later.npy", measured(path[:5000, 0]))
    assert call("plot", FITTED, "--points", tmp_path / "later.npy", "-o", tmp_path / "fit.svg").returncode == 0
    labels = "both return maps", "equations: symbol 1", "recording: held out", "recording: yours"
    assert all(label in (tmp_path / "fit.svg").read_text() for label in labels)
