"""Circuits of which the build is told nothing; measured files; and a delay equation."""

import subprocess
import sys
import time
import tracemalloc

import ngspice
import numpy as np
import pytest
import survey_learning
from bench import Bench
from helpers import RECORDINGS, ROOT
from judge import assert_split_at_the_top
from plants import received

import offline
import rtencoder
from offline.learning.chain import build_learned
from offline.learning.lessons import training_data_of
from offline.learning.sizing import learn_field
from offline.progress import Progress
from rtencoder.drive.probe import Probe
from rtencoder.files.table import Reading, Table

CIRCUITS, KEPT = RECORDINGS.parent / "circuits", ROOT / "build" / "fits"
MESSAGE = np.random.default_rng(0).bytes(300)
# The time of a sample; the probe's size; the driver's limit; and the measured vector.
SPICE = {
    "chua": (1e-5, 1e-5, 3e-5, "v(v1)"),
    "jerk": (1e-4, 0.05, 0.3, "v(adc)"),
    "lorenz": (5e-5, 0.5, 1.5, "v(adc)"),
    "colpitts": (3e-7, 3e-4, 1e-3, None),
}
measured = pytest.mark.skipif(not RECORDINGS.is_dir(), reason="no measured recordings")
in_spice = pytest.mark.skipif(
    not (CIRCUITS.is_dir() and ngspice.library()), reason="needs libngspice, and the netlists"
)


def shown():
    return Progress(lambda stage, detail: detail and stage == "learning" and print(f"  {detail}", flush=True))


def told(partition, progress):
    fit = partition.fit
    print(
        f"{fit.learned}; errors {fit.innovations:.2%} and {fit.forecast:.1%}; {partition.alphabet} symbols; "
        f"{progress.findings['on the recording']}; learning took {progress.seconds['learning']:.0f} of "
        f"{sum(progress.seconds.values()):.0f} s",
        *partition.warnings,
        sep="\n",
    )
    return partition


def probed(name, delay):
    """The bench, and the partition that is learned from a probe of it. That takes minutes, so it is kept."""
    dt, size, limit, vector = SPICE[name]
    bench = Bench((CIRCUITS / f"{name}.cir").read_text(), dt, limit, delay, vector)
    if not (path := KEPT / f"learned-{name}-{delay}.msgpack").exists():
        probe, progress = Probe(size, 40_000, 4, 1, np.dtype("<f4"), print), shown()
        samples, inputs = bench.run(lambda x: np.frombuffer(probe.inputs(np.float32(x).tobytes()), "<f4")[0], 40_000)
        KEPT.mkdir(parents=True, exist_ok=True)
        rtencoder.save(told(build_learned(samples, inputs=inputs, progress=progress), progress), path)
    return bench, rtencoder.load(path)


@in_spice
@pytest.mark.parametrize("delay", [1, 3])
@pytest.mark.parametrize("name", SPICE)
def test_probed_circuit(name, delay, request):
    bench, partition = probed(name, delay)
    with rtencoder.Driver(partition, "u", bench.limit) as driver:
        driver.send(MESSAGE)
        samples, inputs = bench.run(lambda sample: driver.step(sample) if driver.busy else None, 1_000_000)
    print(
        f"{name}: a delay of {partition.fit.shortest_delay} to {partition.fit.delay}; "
        f"{len(samples) / partition.fit.cycle:.0f} cycles at {inputs.std():.2g} rms; "
        f"lost {driver.losses} time(s), and resent {driver.resent}"
    )
    assert received(partition, samples) == MESSAGE
    if name == "colpitts":
        request.applymarker(pytest.mark.xfail(reason="the probe changes its λ₁, which is warned of; see learning.md"))
    assert partition.warnings == []


def read(name, column):
    return Table(RECORDINGS / name, Reading(columns=(column,)), 1).read()


@measured
@pytest.mark.parametrize(
    ("name", "column", "top"),
    [("rossler_circuit.csv", "x", 1.8), ("jerk_80.txt", "CH1", 0.10), ("jerk_100.txt", "CH2", 0.17)],
)
def test_learned_from_a_measured_circuit(name, column, top, request):
    """The symbols must tell on which side of the hump's top each maximum lies."""
    samples, progress = read(name, column), shown()
    partition = told(build_learned(samples, progress=progress), progress)
    seen = rtencoder.Encoder(partition).encode_samples(samples)
    counts = np.bincount(seen.symbols[seen.flags == 0])
    print(f"{np.count_nonzero(seen.flags)} of {len(seen.flags)} flagged; the rest are {counts}")
    assert partition.warnings == []
    assert_split_at_the_top(samples[:, 0], seen, top, name == "jerk_80.txt", request)


@measured
def test_a_correction_to_rosslers_equations():
    samples, progress = read("rossler_circuit.csv", "x"), shown()
    both = (
        offline.build_fitted("rossler", samples),
        told(build_learned(samples, "rossler", progress=progress), progress),
    )
    flagged = [np.count_nonzero(rtencoder.Encoder(one).encode_samples(samples).flags) for one in both]
    print(f"errors of {both[0].fit.innovations:.2%} and {both[1].fit.innovations:.2%}; {flagged} flagged")
    assert both[1].fit.innovations <= both[0].fit.innovations / 3
    assert (flagged[1] < flagged[0], both[1].warnings) == (True, [])


@measured
def test_learning_calls_a_window_periodic():
    with pytest.raises(rtencoder.RtencoderError, match="periodic, with period 4"):
        build_learned(read("jerk_110.txt", "CH1"))


@measured
def test_learning_the_santa_fe_laser():
    """It has no known partition, so one must carry a warning."""
    progress = shown()
    try:
        outcome = told(build_learned(np.load(RECORDINGS / "santafe_laser.npy"), progress=progress), progress).warnings
    except rtencoder.RtencoderError as refusal:
        print(outcome := str(refusal))
    assert outcome


def mackey_glass(count, runs, tau=17, lapse=1.5):
    """Runs [run, sample] of dx/dt = 0.2 x(t − τ) / (1 + x(t − τ)¹⁰) − 0.1 x, and λ₁ in nats a sample."""
    step, rng = 0.1, np.random.default_rng(0)
    lag, stride, growth = round(tau / step), round(lapse / step), []
    past = np.repeat(rng.uniform(0.5, 1.2, runs), 2) + np.zeros((lag + 1, 1))
    past[:, 1::2] += 1e-8
    values, kept = [], np.exp(-0.1 * step)
    for _ in range((count + 1000) * stride // lag + 1):
        feed = 0.2 * past / (1 + past**10)
        later = [past[-1]]
        for gain in step * (kept * feed[:-1] + feed[1:]) / 2:
            later.append(kept * later[-1] + gain)
        past = np.array(later)
        values.append(past[1:, ::2].copy())
        growth.append(np.abs(past[:, 1::2] - past[:, ::2]).max(axis=0) / 1e-8)
        past[:, 1::2] = past[:, ::2] + (past[:, 1::2] - past[:, ::2]) / growth[-1]
    return np.concatenate(values)[::stride][-count:].T, np.log(growth[100:]).mean() * stride / lag


def test_mackey_and_glass():
    (first, *others), exponent = mackey_glass(34_000, 33)
    rng, progress, digitised = np.random.default_rng(0), shown(), survey_learning.digitised
    partition = told(build_learned(digitised(first, first, 0.01, rng), progress=progress), progress)
    runs = [(digitised(signal, first, 0, rng), digitised(signal, first, 0.01, rng)) for signal in others]
    print(row := survey_learning.judge(partition, runs, exponent))
    assert (row["right"], partition.warnings) == (True, [])


def test_learning_grows_no_faster_than_the_record():
    signals, costs = survey_learning.true_runs("SprottR", 8)[0], []
    for count in (1, 1, 8):  # The first loads the kernels.
        samples = survey_learning.digitised(signals[:count].ravel(), signals[0], 0.01, np.random.default_rng(0))
        tracemalloc.start()
        start = time.perf_counter()
        learn_field(training_data_of(samples[:, None], None, signals.shape[1] * np.arange(1, count)), Progress())
        costs.append((time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
        print(f"\n{count} × 1000 turns: {costs[-1][0]:.0f} s, {costs[-1][1]:.0f} MB", end="")
    assert costs[1][0] < 60
    assert (np.divide(costs[2], costs[1]) < 8).all()


@pytest.mark.skipif(not ngspice.library(), reason="needs libngspice")
def test_the_example_sends_a_text_through_a_circuit_of_which_it_is_told_nothing(tmp_path):
    line = [sys.executable, ROOT / "examples" / "spice" / "send.py", "Hi", "picture.png"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True, timeout=1800)
    assert done.stdout.endswith(" µA: Hi\n"), done.stderr
    assert "warning" not in done.stderr
    assert rtencoder.load(tmp_path / "learned.msgpack").fit.delay == 1
    assert (tmp_path / "picture.png").stat().st_size > 10_000
