import json
from itertools import accumulate

import numpy as np
import pytest
from helpers import RECORDINGS, assert_refused, run
from paper import TEMPLATES
from scipy.signal import savgol_filter
from scipy.spatial.distance import cdist

import offline
import rtencoder
from offline.recordings.chain import _refuse_unless_generating
from rtencoder import RtencoderError
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.systems.catalogue import flow_of, open_flow

measured = pytest.mark.skipif(
    not RECORDINGS.is_dir(), reason="no measured recordings; name their folder in RTENCODER_RECORDINGS"
)


def agreement(symbols, truth, sure):
    """Up to a shift, and to the naming of the two symbols."""
    shares = [np.mean((symbols == np.roll(truth, n))[3:-3][sure[3:-3]]) for n in range(-3, 4)]
    return max(max(shares), 1 - min(shares))


@measured
@pytest.mark.parametrize(
    ("name", "column", "header", "top"), [("rossler_circuit.csv", "x", 1, 1.8), ("jerk_80.txt", "CH1", 12, 0.10)]
)
def test_a_circuit_gives_two_symbols_that_follow_the_hump(tmp_path, name, column, header, top):
    partition, symbols = tmp_path / "p.msgpack", tmp_path / "s.npz"
    done = run("build", "--recording", RECORDINGS / name, "--column", column, "-o", partition)
    assert "--section max" in done.stdout, done.stderr
    assert "uncertain region" in done.stdout
    assert rtencoder.load(partition).alphabet == 2
    assert run("encode", partition, RECORDINGS / name, "--column", column, "-o", symbols).returncode == 0
    with np.load(symbols) as result:
        smooth = savgol_filter(np.loadtxt(RECORDINGS / name, delimiter=",", skiprows=header)[:, 1], 21, 3)
        sure = result["flags"] == 0
        share = agreement(result["symbols"], smooth[result["index"]] > top, sure)
    print(f"{name}: {len(sure)} points, {1 - sure.mean():.1%} flagged, {share:.1%} of the rest agree")
    assert sure.mean() >= 0.75
    assert share >= 0.95


@measured
@pytest.mark.parametrize(
    ("name", "cause"), [("jerk_110.txt", "periodic"), ("santafe_laser.npy", "too few samples a cycle")]
)
def test_measured_signals_that_are_refused(tmp_path, name, cause):
    assert_refused(run("build", "--recording", RECORDINGS / name, "-o", tmp_path / "p"), cause)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda trace: np.random.default_rng(0).normal(size=20_000), "is noise"),
        (lambda trace: np.ones(20_000), "constant: no cycles"),
        (lambda trace: trace[:800], "too short: about 1[01] cycles"),
        (lambda trace: np.insert(trace.astype(float), 777, 9.9e37), "sample 777 .* overrange"),
        (lambda trace: np.sin(np.arange(20_000) / 9.1), "periodic"),
        (lambda trace: np.sin(np.arange(20_000) / 9.1) + 0.4 * np.sin(np.arange(20_000) / 14.724), "periodic orbits"),
        (lambda trace: np.convolve(np.random.default_rng(0).normal(size=20_000), np.hanning(40)), "does not determine"),
    ],
)
def test_what_is_not_chaos_is_refused_with_its_cause(trace, make, cause):
    with pytest.raises(RtencoderError, match=cause):
        offline.build_recording(make(trace))


def test_a_noisy_8_bit_trace_of_the_laser_gives_the_models_partition(laser, encoder, points, digitise):
    samples = digitise(flow_of(laser), points[:5000], 50, 0.01)
    partition = offline.build_recording(samples, offline.Choices(drive_period=50))
    assert (partition.template.matrix, partition.template.layers) == TEMPLATES["laser"]
    section, index = Sampler(partition.front_end).feed(samples)
    result = rtencoder.Encoder(partition).encode(section)
    share = agreement(result.symbols, encoder.encode(points[index // 50]).symbols, np.ones(len(index), bool))
    print(f"simulated laser: {share:.1%} of all symbols agree, {np.mean(result.flags != 0):.1%} flagged")
    assert share >= 0.98


def test_a_trace_of_the_spiral_laser_can_give_three_branches(digitise):
    flow = open_flow("spiral-laser")
    samples = digitise(flow, flow.run(flow.start()[None], 2500)[500:, 0], 64, 0.001)
    partition = offline.build_recording(samples, offline.Choices(drive_period=64, phase=16), offline.Options(horizon=0))
    assert np.diagonal(partition.template.matrix).tolist() == [0, 1, 2]


def test_symbols_in_many_small_pieces_are_refused():
    x = np.array(list(accumulate(range(999), lambda x, _: 3.9 * x * (1 - x), initial=0.3)))
    unit, sure = np.column_stack([x, x]), np.zeros(len(x), dtype=bool)
    _refuse_unless_generating(unit, (x > 0.5).astype(np.uint8), sure, 2)
    with pytest.raises(RtencoderError, match="small pieces"):
        _refuse_unless_generating(unit, ((x > 0.5) ^ (np.abs(x - 0.7) < 0.05) ^ (x < 0.2)).astype(np.uint8), sure, 2)


@pytest.mark.parametrize("cycles", [80, 100, 120])
def test_a_short_recording_flags_its_border_though_no_point_fell_there(trace, cycles):
    partition = offline.build_recording(trace[: 80 * cycles], options=offline.Options(horizon=0))
    points, symbols = partition.orbits.points, partition.symbols
    apart = cdist(*(partition.frame.to_unit(points[symbols == symbol]) for symbol in (0, 1)))
    i, j = np.unravel_index(apart.argmin(), apart.shape)
    gap = np.linspace(points[symbols == 0][i], points[symbols == 1][j], 9)
    assert rtencoder.Encoder(partition).encode(gap).flags.all()
    assert apart.min() <= partition.resolution < 0.3


def test_choices_can_be_overridden(trace):
    partition = offline.build_recording(trace, offline.Choices(section="min", smooth=17, lag=40))
    assert (partition.alphabet, partition.origin.parameters["lag"], partition.front_end.delay) == (2, 40, 8)
    assert (trace[Sampler(partition.front_end).feed(trace)[1]] < trace.mean()).all()


def test_verify_runs_what_it_can(scope):
    done = run("verify", scope, "--json")
    assert done.returncode == 0
    assert [test["passed"] for test in json.loads(done.stdout)["tests"]] == [True] + [None] * 8
