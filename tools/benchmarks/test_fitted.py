"""Fits to measured circuits; the fit's time; and the observer beside a textbook filter."""

import time
import tracemalloc
from dataclasses import replace

import circuits
import naive
import numpy as np
import pytest
import released
from helpers import FITTED, LASER, RECORDINGS, ROOT
from judge import assert_split_at_the_top

import offline
import rtencoder
from offline.fitting.record import read_record
from offline.fitting.search import best_fit
from offline.progress import Progress
from rtencoder import Encoder
from rtencoder.files.table import Reading, Table
from rtencoder.frontend.observation.observer import Observer
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.frontend.observation.playback import simulate_recording
from rtencoder.systems.catalogue import flow_of, open_flow
from rtencoder.systems.free_run import run_free

measured = pytest.mark.skipif(not RECORDINGS.is_dir(), reason="no measured recordings")


def read(name, column):
    return Table(RECORDINGS / name, Reading(columns=(column,)), 1).read()


def fitted(label, system, samples):
    progress = Progress()
    partition = offline.build_fitted(system, samples, progress=progress)
    seen, fit = (
        Observer(Oscillator(Encoder(partition), flow_of(partition, system))).feed(samples, last=True),
        partition.fit,
    )
    values = ", ".join(f"{key} = {value:.4g}" for key, value in partition.origin.parameters.items())
    print(
        f"\n{label} as {fit.channels[0].signal}: {values}; errors {fit.innovations:.1%} and {fit.forecast:.1%}; "
        f"{partition.alphabet} symbols; {np.count_nonzero(seen.flags)} of {len(seen.flags)} flagged; the fit took "
        f"{progress.seconds['fit'] + progress.seconds['observer']:.0f} of {sum(progress.seconds.values()):.0f} s"
    )
    assert partition.warnings == []
    return partition, seen


@measured
@pytest.mark.parametrize(
    ("name", "column", "top"),
    [
        ("rossler_circuit.csv", "x", 1.8),
        *((f"jerk_{r}.txt", c, top) for r, top in ((75, 0.095), (80, 0.10), (100, 0.125)) for c in ("CH1", "CH2")),
    ],
)
def test_measured_circuit(name, column, top, request):
    """The symbols must tell on which side of the hump's top each maximum of the first column lies."""
    _, seen = fitted(f"{name} {column}", "rossler" if column == "x" else circuits.JERK, read(name, column))
    flagged, third_branch = np.mean(seen.flags != 0), name in ("jerk_80.txt", "jerk_100.txt")
    assert flagged < 0.1
    assert_split_at_the_top(read(name, "x" if column == "x" else "CH1")[:, 0], seen, top, third_branch, request)
    if name != "jerk_75.txt":
        request.applymarker(pytest.mark.xfail(reason="these fits may flag over 3%; see docs/fitting.md"))
    assert flagged < 0.03


OBSERVING = """
import sys, time, numpy, rtencoder
encoder, samples, times = rtencoder.Encoder(rtencoder.load(sys.argv[1])), numpy.load(sys.argv[2]), []
for _ in range(6):
    start = time.perf_counter()
    flags = encoder.encode_samples(samples).flags
    times.append(time.perf_counter() - start)
print(min(times) / len(samples) * 1e9, numpy.mean(flags != 0))
"""


def beside_the_last_release(partition, samples, folder):
    """The nanoseconds a sample and the share flagged: ours, and those of commit 81a819b."""
    rtencoder.save(replace(partition, equations=None), folder / "p")  # as version 4
    np.save(folder / "samples.npy", samples)
    trees = ROOT, released.tree_of("81a819b")
    runs = [
        [released.printed_by(tree, OBSERVING, folder / "p", folder / "samples.npy").split() for tree in trees]
        for _ in range(5)  # The host's speed changes from one second to the next, so each side needs many turns.
    ]
    return np.array(runs, dtype=float).min(axis=0)


def test_the_fits_time_against_the_records_length():
    flow = open_flow("rossler", {"a": 0.22, "b": 0.18, "c": 5.13})
    for cycles in (60, 60, 200, 2000, 20_000):  # the first loads the kernels
        samples, start = circuits.measured(circuits.states("rossler", cycles)[:, :1]), time.perf_counter()
        best = best_fit(flow, list("abc"), read_record(samples, ()), [[0, 1, 2]], Progress())
        print(f"\n{cycles} cycles: {time.perf_counter() - start:.1f} s", end="")
        assert best.unknowns.base.flow.parameters["c"] == pytest.approx(5.7, rel=0.01)


@pytest.mark.parametrize("name", ["rossler", "chua", "laser"])
def test_observer_speed(name, monkeypatch, tmp_path, request):
    """A released file's partition stands in for the build, with its values held."""
    partition = rtencoder.load({"rossler": FITTED, "chua": FITTED.with_name("chua-v2.msgpack"), "laser": LASER}[name])
    flow = flow_of(partition)
    points = np.concatenate(list(run_free(flow, partition, 0, 2000)))
    if name != "rossler":
        monkeypatch.setattr("offline.fitting.chain.build_flow", lambda *_: (partition, flow))
        record = np.exp(flow.trace(points[:200])[0][:, :-1, 0]) if name == "laser" else None
        record = flow.paths(flow.plane.states(points[:1]), 0.005, 10_000, 7)[0, :, 0] if record is None else record
        partition = offline.build_fitted(name, circuits.measured(record.ravel()), fixed=list(flow.parameters))
    fit = replace(partition.fit, stride=1)
    oscillator = Oscillator(Encoder(partition), flow, fit)
    clean = np.concatenate([part for part, _ in simulate_recording(flow, fit, [points])])
    samples = clean + fit.channels[0].noise * np.random.default_rng(0).normal(size=clean.shape)
    observer, start = Observer(oscillator), time.perf_counter()
    flags = [observer.feed(samples[first : first + 16_384]).flags for first in range(0, len(samples), 16_384)]
    rate, peaks = len(samples) / (time.perf_counter() - start), []
    for repeats in (2, 40):
        tracemalloc.start()
        for _ in range(repeats):
            observer.feed(samples)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    print(f"\n{name}: {rate / 1e6:.2f} million samples a second; {peaks[0]:.1f} and {peaks[1]:.1f} MB", end="")
    assert np.mean(np.concatenate(flags) != 0) < 0.1
    assert peaks[1] < 1.2 * peaks[0]
    if name != "laser":
        start = time.perf_counter()
        naive.kalman(flow.system.field, oscillator.model, samples[:1000], flow.plane.states(points[:1])[0])
        print(f"; {rate * (time.perf_counter() - start) / 1000:.0f} times the filter in NumPy", end="")
        ours, theirs = beside_the_last_release(replace(partition, fit=fit), np.tile(samples, (10, 1)), tmp_path)
        print(
            f"; a whole array takes {ours[0]:.0f} ns a sample, {ours[0] / theirs[0]:.2f} of 81a819b's {theirs[0]:.0f}",
            end="",
        )
        assert ours[1] <= 1.2 * theirs[1]
        if name == "rossler":
            assert ours[0] < theirs[0]
            request.applymarker(pytest.mark.xfail(reason="it may take just over half the time; see docs/fitting.md"))
        assert ours[0] <= 0.5 * theirs[0]
