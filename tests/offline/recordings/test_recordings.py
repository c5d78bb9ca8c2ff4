import json
from dataclasses import replace
from types import SimpleNamespace

import circuits
import numpy as np
import pytest
from helpers import LASER, RECORDINGS, ROUGH, assert_refused, call
from paper import TEMPLATES
from scipy.optimize import isotonic_regression
from scipy.signal import find_peaks, savgol_filter
from scope import Trace

import offline
import rtencoder
from offline.progress import Progress
from offline.recordings.return_map import fit_return_map
from offline.recordings.search import MappedSection
from offline.topology.laps import monotone_misfits
from offline.verify.checks import verify_recording
from rtencoder import RtencoderError
from rtencoder.files.table import Reading, Table
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.systems.catalogue import flow_of, open_flow

measured = pytest.mark.skipif(
    not RECORDINGS.is_dir(), reason="no measured recordings; name their folder in RTENCODER_RECORDINGS"
)


def read(name, column):
    return Table(RECORDINGS / name, Reading(columns=(column,)), 1).read()[:, 0]


def encoded(partition, samples):
    points, index = Sampler(partition.front_end).points(samples)
    return rtencoder.Encoder(partition).encode(points), index


def free_run(name, cycles, **parameters):
    flow = open_flow(name, parameters)
    return flow, flow.run(flow.start()[None], 500 + cycles)[500:, 0]


@measured
@pytest.mark.parametrize(
    ("name", "column", "turns"),
    [
        ("rossler_circuit.csv", "x", [1.8]),
        ("rossler_circuit.csv", "y", [1.25]),
        ("jerk_75.txt", "CH1", [0.095]),
        ("jerk_80.txt", "CH1", [0.10]),
        ("jerk_100.txt", "CH1", [0.125]),
        ("jerk_100.txt", "CH2", [0.17, 0.51]),
    ],
)
def test_a_circuits_borders_are_where_the_map_of_its_maxima_turns(name, column, turns):
    samples = read(name, column)
    partition, smooth = offline.build_recording(samples), savgol_filter(samples, 41, 3)
    result, index = encoded(partition, samples)
    peaks = find_peaks(smooth, prominence=0.03 * np.ptp(smooth), distance=0.6 * np.median(np.diff(index)))[0]
    sure, wrong = result.flags == 0, []
    for shift in (-2, -1, 0, 1):
        heights = smooth[peaks.take(np.searchsorted(peaks, index[sure] + 20) + shift, mode="clip")][2:-2]
        clear = np.abs(heights[:, None] - turns).min(axis=1) > 0.03 * np.ptp(heights)  # the turns were read by eye
        sides, symbols = np.searchsorted(turns, heights)[clear], result.symbols[sure][2:-2][clear]
        wrong += [(symbols != sides).sum(), (symbols != len(turns) - sides).sum()]
    print(f"{name} {column}: {len(sure)} points, {1 - sure.mean():.1%} flagged, {min(wrong)} of the rest wrong")
    assert (partition.alphabet, partition.warnings, min(wrong)) == (len(turns) + 1, [], 0)
    assert len(partition.reference_points) == 2 * len(turns)
    assert 0.8 < sure.mean() < 1
    assert len(sure) > len(peaks) - 4


@measured
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("jerk_110.txt", "periodic, with period 4"),
        ("rossler_circuit_period2.csv", "periodic, with period 2"),
        ("santafe_laser.npy", "too few samples a cycle"),
    ],
)
def test_measured_signals_that_are_refused(tmp_path, name, cause):
    assert_refused(call("build", "--recording", RECORDINGS / name, "--no-learn", "-o", tmp_path / "p"), cause)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda trace: np.random.default_rng(0).normal(size=20_000), "is noise"),
        (lambda trace: np.ones(20_000), "constant: no cycles"),
        (lambda trace: trace[:600], "too short: about [78] cycles"),
        (lambda trace: trace[:2400], "too short: about [23]. cycles"),
        (lambda trace: np.insert(trace.astype(float), 777, 9.9e37), "sample 777 .* overrange"),
        (lambda trace: np.sin(np.arange(20_000) / 9.1), "periodic, with period 1"),
        (lambda trace: np.sin(np.arange(20_000) / 9.1) + 0.4 * np.sin(np.arange(20_000) / 14.724), "quasi-periodic"),
        (lambda trace: np.convolve(np.random.default_rng(0).normal(size=20_000), np.hanning(40)), "no sound partition"),
    ],
)
def test_what_is_not_chaos_is_refused_with_its_cause(trace, make, cause):
    with pytest.raises(RtencoderError, match=cause):
        offline.build_recording(make(trace))


@pytest.mark.parametrize(
    ("name", "parameters", "drive", "cause"),
    [
        ("laser", {"m": 0.0278}, 50.3, "with period 5"),
        ("pendulum", {}, None, "wraps"),
    ],
)
def test_other_refusals_name_the_cause(digitise, name, parameters, drive, cause):
    with pytest.raises(RtencoderError, match=cause):
        offline.build_recording(
            digitise(*free_run(name, 600, **parameters), 50.3, 0.01), offline.Choices(drive_period=drive)
        )


@pytest.fixture(scope="module")
def driven(laser):
    return offline.build_recording(Trace.of(flow_of(laser), laser, 2000, seed=1).digitised(0.01).samples)


def test_the_laser_needs_no_drive_period(driven):
    assert (driven.template.matrix, driven.template.layers) == TEMPLATES["laser"]
    assert driven.front_end.period == pytest.approx(50.3, abs=0.01)


@pytest.mark.parametrize("ppm", [0, 500, -2000])
def test_the_front_end_follows_a_drive_from_any_phase(laser, driven, ppm):
    fresh = Trace.of(flow_of(laser), laser, 3000, 50.3 * (1 + 1e-6 * ppm), seed=2).digitised(0.01)
    wrong, flagged = Trace(fresh.samples[17:], fresh.starts - 17, fresh.symbols).judge(driven)
    assert wrong < 0.01
    assert 0.02 < flagged < 0.16


def test_a_lost_drive_is_flagged_and_found_again_however_the_stream_is_cut(laser, driven):
    fresh = Trace.of(flow_of(laser), laser, 900, seed=2).digitised(0.01)
    samples = np.concatenate([fresh.samples[:15_000], np.full(5025, 90.0), [np.nan], fresh.samples[15_000:]])
    points, index = Sampler(driven.front_end).points(samples)
    assert np.isnan(points[(index > 16_500) & (index < 20_000)]).all()
    assert np.isfinite(points[index > 23_000]).all()
    sampler = Sampler(driven.front_end)
    parts = [sampler.points(part)[0] for part in np.split(samples, np.cumsum([0, 1, 3, 70, 700] * 50))]
    np.testing.assert_array_equal(np.concatenate(parts), points)


def test_the_spiral_laser_gets_the_models_three_symbols_unaided(built):
    model = rtencoder.load(built("spiral-laser", *ROUGH))
    whole = Trace.of(flow_of(model), model, 3001).digitised(0.005)
    partition = offline.build_recording(whole.part(0, 1000).samples)
    wrong, flagged = whole.part(1000, 2000).judge(partition)
    assert (partition.alphabet, partition.template) == (3, None)  # its knots are too unclear to claim one
    assert wrong < 0.01
    assert flagged < 0.3


def test_three_branches_from_66_cycles_of_one_channel(digitise):
    partition = offline.build_recording(digitise(*free_run("rossler", 66, a=0.3), 100, 0.003))
    assert (partition.alphabet, partition.warnings) == (3, [])


def test_a_third_branch_that_the_sharpest_section_flattens_still_gets_a_symbol(digitise):
    def sprott_s(x, y, z):
        return -x - 4 * y, x + z * z, 1 + x

    flow = open_flow(rtencoder.Autonomous(field=sprott_s, start=(0.05, 0.05, 0.05), section="y"))
    points, progress = flow.run(flow.start()[None], 2500)[500:, 0], Progress()
    assert offline.build_recording(digitise(flow, points, 50.3, 0.01), progress=progress).alphabet == 3
    assert "a cycle earlier or later" in progress.findings["borders"]


@pytest.mark.parametrize(("images", "warned"), [([0.5, 0.52, 1, 0], True), ([0.2, 0.6, 1, 0], False)])
def test_a_plateau_that_may_hide_folds_is_warned_of(images, warned):
    rng, heights = np.random.default_rng(0), [0.3]
    for _ in range(300):
        heights.append(np.interp(heights[-1], [0, 0.35, 0.7, 1], images) + 0.002 * rng.standard_normal())
    pulses = np.outer(1 + np.array(heights), np.hanning(50)).ravel()
    partition = offline.build_recording(pulses + 0.005 * rng.standard_normal(len(pulses)))
    assert ["where the return map is flat" in warning for warning in partition.warnings] == [True] * warned


def test_a_gap_among_the_maxima_is_not_taken_for_the_only_border():
    rng, past = np.random.default_rng(0), [0.3]
    for _ in range(220):  # backwards along two falling branches, between which two folds could lie
        x = past[-1]
        past.append((1 - x) / 1.2 if x > 0.5 and rng.random() < 0.6 else 1 - x / 2.4)
    run = np.array(past[:20:-1])[:, None] + 0.004 * rng.standard_normal((200, 2))
    gapped = MappedSection(SimpleNamespace(kind="max"), fit_return_map(run, 0.004), run)
    assert [cut.void for cut in gapped.fitted.cuts] == [True]
    assert not gapped.plain


def test_two_lobes_give_the_models_symbols(lorenz_link):
    whole = Trace.of(lorenz_link.signal.flow, lorenz_link.partition, 3000).digitised(0.01)
    partition = offline.build_recording(whole.part(2000, 900).samples)
    wrong, flagged = whole.part(0, 2000).judge(partition)
    assert (partition.alphabet, partition.warnings, wrong) == (2, [], 0)
    assert partition.front_end.outside
    assert flagged < 0.15
    assert len(partition.shifts[0].circles)


@pytest.mark.parametrize("name", ["chua", "duffing"])
def test_a_double_scroll_or_well_is_not_trusted(digitise, name):
    try:
        said = offline.build_recording(digitise(*free_run(name, 600), 50.3, 0.01)).warnings[0]
    except RtencoderError as refusal:
        said = str(refusal)
    assert "two lobes" in said or "may be wrong" in said


def test_the_uncertain_region_shrinks_with_data(digitise):
    samples, shares = digitise(*free_run("rossler", 24_000), 50, 0.003), []
    for first, cycles in ((0, 60), (60, 60), (120, 60), (0, 20_000)):  # one short record may be lucky
        result = encoded(offline.build_recording(samples[50 * first :][: 50 * cycles]), samples[-200_000:])[0]
        shares.append(np.mean(result.flags != 0))
    assert 0.002 < shares[-1] < min(0.015, np.mean(shares[:-1]) / 2)


@pytest.mark.quick
def test_predictions_hold_or_are_marked(scope, digitise):
    samples = digitise(*free_run("rossler", 3000), 80, 0.004)
    result = encoded(rtencoder.load(scope), samples)[0]
    for k, column in enumerate(result.ahead[:-4].T, 1):
        sure = (column < 128) & (result.flags[k:][: len(column)] == 0)
        assert sure.mean() > 0.85 - 0.1 * k
        assert np.mean(column[sure] != result.symbols[k:][: len(column)][sure]) < 0.005


@pytest.mark.parametrize("seed", range(5))
def test_a_skewed_humps_top_lies_in_the_uncertain_span(seed):
    rng, x = np.random.default_rng(seed), [0.2 + seed / 10]
    for _ in range(200):
        x.append(x[-1] * np.exp(3.0 * (1 - x[-1])))  # Ricker's map, whose top is at 1/3
    run = (np.array(x) + 0.005 * rng.standard_normal(len(x)))[:, None] * [0.4, 0]
    fitted = fit_return_map(run, 0.002)
    assert fitted.alphabet == 2
    assert fitted.is_uncertain(np.array([0.4 / 3]), np.array([0.4 / 3])).all()
    assert fitted.is_uncertain(run[:, 0], run[:, 0]).mean() < 0.3


def test_the_kernel_of_monotone_fits_equals_scipys():
    values, weights = np.random.default_rng(0).random((2, 12))
    misfits = monotone_misfits(values, weights)
    for first, stop in zip(*np.triu_indices(13, 1), strict=True):
        fit = isotonic_regression(values[first:stop], weights=weights[first:stop]).x
        assert misfits[first, stop] == pytest.approx(weights[first:stop] @ (values[first:stop] - fit) ** 2, abs=1e-12)


def test_choices_can_be_overridden(trace):
    partition = offline.build_recording(trace, offline.Choices(section="min", smooth=17, lag=40))
    assert (partition.origin.parameters["lag"], partition.front_end.delay) == (40, 8)
    assert (trace[Sampler(partition.front_end).points(trace)[1]] < trace.mean()).all()


@pytest.mark.quick
def test_verify_uses_the_cycles_that_were_held_out(scope):
    done = call("verify", scope, "--json")
    assert done.returncode == 0
    passed = [test["name"] for test in json.loads(done.stdout)["tests"] if test["passed"]]
    assert passed == ["compaction", "predictions", "forbidden words", "tangencies", "strays"]


def test_verify_fails_a_border_that_is_off_the_hump(scope):
    partition = rtencoder.load(scope)
    moved = replace(partition.shifts[0], points=partition.reference_points + [0.2, 0] * partition.frame.width)
    symbols = rtencoder.Encoder(replace(partition, shifts=(moved,))).encode(partition.orbits.points).symbols
    verdicts = verify_recording(replace(partition, shifts=(moved,), symbols=symbols))
    assert "tangencies" in [verdict.name for verdict in verdicts if verdict.passed is False]


def test_verify_takes_a_second_file(scope, trace, digitise, tmp_path):
    np.save(tmp_path / "same.npy", trace[1234:])
    assert call("verify", scope, "--recording", tmp_path / "same.npy").returncode == 0
    np.save(tmp_path / "other.npy", digitise(*free_run("rossler", 300, a=0.3), 80, 0.004))
    assert_refused(call("verify", scope, "--recording", tmp_path / "other.npy"), "failed")
    assert_refused(call("verify", LASER, "--recording", tmp_path / "other.npy"), "built from one")


def test_the_return_map_is_drawn(scope, tmp_path):
    assert call("plot", scope, "--return-map", "-o", tmp_path / "map.svg").returncode == 0
    assert all(label in (tmp_path / "map.svg").read_text() for label in ("symbol 1, held out", "flagged, fitted"))


def test_joined_runs_are_separate_runs(tmp_path):
    runs = [circuits.states("rossler", 10, seed)[:, 0] for seed in range(60)]
    rows = np.column_stack([np.tile(np.arange(480) * 1e-4, 60), circuits.measured(np.concatenate(runs))])
    np.savetxt(tmp_path / "runs.csv", rows, delimiter=",", header="Time (s),CH1", comments="")
    assert call("build", "--recording", tmp_path / "runs.csv", "-o", tmp_path / "p").returncode == 0
    partition = rtencoder.load(tmp_path / "p")
    assert (partition.alphabet, partition.warnings) == (2, [])
    assert (
        np.mean(encoded(partition, circuits.measured(circuits.states("rossler", 500, 99)[:, 0]))[0].flags != 0) < 0.08
    )


def logistic(r, count=5000, start=0.3):
    x = [start]
    for _ in range(count):
        x.append(r * x[-1] * (1 - x[-1]))
    return np.array(x)


@pytest.mark.parametrize(("r", "noise"), [(3.7, 0), (3.9, 0), (3.9, 0.004), (4.0, 0)])
def test_a_maps_iterates_are_a_recording(r, noise, tmp_path):
    rng, fresh = np.random.default_rng(0), logistic(r, 3000, 0.41)
    built = offline.build_recording(logistic(r)[100:] + noise * rng.standard_normal(4901))
    rtencoder.save(built, tmp_path / "p")
    found = rtencoder.Encoder(rtencoder.load(tmp_path / "p")).encode_samples(fresh + noise * rng.standard_normal(3001))
    sure = found.flags == 0
    assert (built.alphabet, built.warnings) == (2, [])
    assert len(sure) > 2990
    assert sure.mean() > 0.9
    np.testing.assert_array_equal(found.symbols[sure], fresh[found.index[sure]] > 0.5)


def test_iterates_that_no_map_of_one_number_describes_are_refused():
    x = [0.1, 0.1]
    for _ in range(5000):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    with pytest.raises(RtencoderError, match="a map's iterates"):
        offline.build_recording(x[100:])
    with pytest.raises(RtencoderError, match="periodic, with period 3"):
        offline.build_recording(logistic(3.83)[500:])
