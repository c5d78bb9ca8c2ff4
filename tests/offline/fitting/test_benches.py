"""Recordings as a bench gives them: held, clipped, filtered, offset or wrapped."""

import re

import numpy as np
import pytest
from circuits import LAPSE, measured, states
from helpers import FITTED
from plants import received
from scipy.signal import lfilter

import offline
import rtencoder
from offline.fitting import calibration, chain
from offline.fitting.record import read_record
from offline.progress import Progress
from offline.recordings.faults import held_stretches, wraps
from rtencoder import Autonomous, RtencoderError
from rtencoder.frontend.observation.playback import simulate_recording
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.frontend.rails import rails_of
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.transmitter import Transmitter
from rtencoder.systems.catalogue import flow_of, open_flow
from rtencoder.systems.signals import signal_of


class Fitted(Exception):
    pass


@pytest.fixture
def fit(monkeypatch):
    """The fitted values, the model and the notes, with no partition."""

    def stop(best, *_):
        raise Fitted(best.unknowns.base)

    def fit(system, samples, **options):
        progress = Progress()
        with pytest.raises(Fitted) as stopped:
            offline.build_fitted(system, samples, progress=progress, **options)
        (candidate,) = stopped.value.args
        return candidate.flow.parameters, candidate.model, " ".join(progress.notes)

    monkeypatch.setattr(chain, "_build_on_first_candidate", stop)
    return fit


def run_of(system, lapse, count, steps=16):
    flow = open_flow(system)
    return flow.paths(np.array([flow.system.start], dtype=float), lapse / steps, count + 2000, steps)[0, -count:]


def sampled(name, signal, cycles):
    flow = open_flow(name)
    points = flow.run(flow.start()[None], 200 + cycles)[200:, 0]
    return np.concatenate([part for part, _ in waveform(signal_of(flow, signal), [points], 32)])


def low_passed(signal, lag):
    return lfilter([1 - np.exp(-1 / lag)], [1, -np.exp(-1 / lag)], signal)


@pytest.mark.parametrize(("first", "stop", "noise"), [(4000, 8000, 0), (0, 800, 0), (10_000, 12_000, 0.003)])
def test_a_held_stretch_is_named_and_skipped(fit, first, stop, noise):
    samples = measured(states("rossler", 250)[:, 0])
    samples[first:stop] = 2.5 + noise * np.random.default_rng(0).normal(size=stop - first)
    assert held_stretches(samples[:, None]).tolist() == [pytest.approx([first, stop], abs=100)]
    values, _, notes = fit("rossler", samples)
    assert (values["c"], "held at one level" in notes) == (pytest.approx(5.7, rel=0.02), True)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_clipping_is_named_and_passed_over(fit, noise):
    signal = states("rossler", 200)[:, 0]
    values, model, notes = fit("rossler", measured(signal.clip(max=0.8 * signal.max()), noise))
    assert (values["c"], model.gains[0]) == pytest.approx((5.7, 0.05), rel=0.01)
    assert "clipped" in notes


@pytest.mark.quick
@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_spiky_signal_is_neither_clipped_nor_held(noise):
    for signal in (states("rossler", 200)[:, 2], states("lorenz", 200)[:, 0] ** 2, sampled("laser", "I", 300)):
        samples = measured(signal, noise)[:, None]
        assert np.isinf(rails_of(samples)).all()
        assert not len(held_stretches(samples))


def diode_jerk(x, y, z, a=1.0, knee=0.54, vt=0.026):
    return y, z, -a * z - x - np.exp((y - knee) / vt)


def test_edges_of_about_a_sample_are_fitted_and_not_taken_for_an_angle(fit):
    system = Autonomous(field=diode_jerk, start=(0.0, 0.4, 0.0), section="auto")
    samples = measured(run_of(system, 0.2, 10_000, 200)[:, 2])
    assert np.abs(np.diff(samples)).max() > 0.6 * np.ptp(samples)
    assert not wraps(samples)
    values = fit(system, samples)[0]
    assert [values[key] for key in ("a", "knee", "vt")] == pytest.approx([1, 0.54, 0.026], rel=0.1)


@pytest.mark.quick
def test_an_angle_that_wraps_is_called_so():
    angle = sampled("pendulum", None, 200)
    with pytest.raises(RtencoderError, match="an angle that wraps"):
        offline.build_fitted("pendulum", angle)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", ["lorenz", "chua", "duffing"])
def test_a_symmetric_flow_gets_a_positive_gain(fit, name, sign):
    assert fit(name, measured(sign * sampled(name, "x", 150)), signals=["x"])[1].gains[0] > 0


def test_constant_offsets_are_taken_up(fit):
    def offset_lorenz(x, y, z):
        return 10 * (y - x) + 2, x * (28 - z) - y + 5, x * y - 8 / 3 * z

    values, _, notes = fit(
        "lorenz", measured(run_of(Autonomous(field=offset_lorenz, start=(1, 1, 20)), 0.016, 9600)[:, 0])
    )
    before, after = map(float, re.search(r"constant offsets.* from (.*)% to (.*)%", notes).groups())
    assert (before > 5, after < 2, values["bench_offset_y"] != 0) == (True, True, True)


def test_a_low_pass_is_taken_up(fit):
    values, _, notes = fit("lorenz", measured(low_passed(states("lorenz", 200)[:, 0], 6)[200:]))
    assert (values["bench_low_pass"], "low-pass" in notes) == (pytest.approx(6 * LAPSE["lorenz"], rel=0.05), True)


def test_a_recorder_that_is_ac_coupled_is_fitted_and_carries_a_message(tmp_path, light_build):
    signal = states("rossler", 220)[:, 0]
    with pytest.warns(RuntimeWarning, match="AC coupling"):
        built = rtencoder.build(
            "rossler",
            options=rtencoder.Options(horizon=0, max_period=12, resolution=0.01),
            recording=measured((signal - low_passed(signal, 30))[900:]),
        )
    rtencoder.save(built, tmp_path / "p")
    partition = rtencoder.load(tmp_path / "p")
    assert (partition.warnings, partition.alphabet) == ([], 2)
    assert partition.origin.parameters["bench_coupling"] == pytest.approx(30 * LAPSE["rossler"], rel=0.05)
    flow = flow_of(partition, "rossler")  # the system that was named lacks the filter, and must still be accepted
    steered = Transmitter(flow, partition, Code(make_graph(partition))).send(b"coupled")
    assert (
        received(partition, np.vstack([x for x, _ in simulate_recording(flow, partition.fit, steered)])[:, 0])
        == b"coupled"
    )


def test_a_record_whose_own_points_crowd_the_border_is_warned_of():
    partition = rtencoder.load(FITTED)
    flow = flow_of(partition)
    run = flow.run(flow.start()[None], 6000)[100:, 0]
    near = np.flatnonzero(rtencoder.Encoder(partition).encode(run).flags[:-9])[:12]
    visits = [
        np.vstack([x for x, _ in simulate_recording(flow, partition.fit, [run[k - 2 : k + 3]])]) for k in near[near > 2]
    ]
    record, faults = read_record(np.vstack(visits * 4), np.cumsum([len(x) for x in visits * 4])[:-1]), []
    calibration.calibrated(partition, flow, calibration.calibration_runs(flow, partition), record, 0.25, faults)
    assert any("own points are flagged" in fault for fault in faults)
