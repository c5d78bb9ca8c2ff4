import json

import numpy as np
import pytest
from circuits import JERK, LAPSE, measured, states
from helpers import RECORDINGS, assert_refused, call
from scipy.signal import find_peaks, savgol_filter

import offline
import rtencoder
from offline.fitting.covering import chaotic_candidates
from offline.fitting.descent import constraining_prior
from offline.fitting.record import read_record
from offline.fitting.search import best_fit
from offline.fitting.verdict import diagnose_fit
from offline.progress import Progress
from rtencoder import Encoder, RtencoderError
from rtencoder.files.table import Reading, Table
from rtencoder.frontend.observation.observer import Observer
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.systems.catalogue import flow_of, open_flow
from rtencoder.systems.free_run import run_free
from rtencoder.systems.signals import signal_of

recorded = pytest.mark.skipif(
    not RECORDINGS.is_dir(), reason="no measured recordings; name their folder in RTENCODER_RECORDINGS"
)
OFF = {"a": 0.22, "b": 0.18, "c": 5.13}


def fit(system, samples, start=None, joins=(), rows=(0, 1, 2)):
    """The best fit and its faults, with no partition."""
    flow, record = open_flow(system, start), read_record(samples.reshape(len(samples), -1), joins)
    channels = record.samples.shape[1]
    best = best_fit(flow, list(flow.parameters), record, [rows] * channels, Progress())
    return best, diagnose_fit(best, record, ("CH1", "CH2")[:channels], len(rows) == 1, Progress())


def misses(best, truth):
    """Each value's error, and its standard error, as shares."""
    values = best.unknowns.base.flow.parameters
    errors = np.linalg.inv(best.fisher + best.unknowns.prior_weight**2).diagonal()
    return np.log([values[name] / truth[name] for name in values]), np.sqrt(errors[: len(values)])


@pytest.mark.quick
@pytest.mark.parametrize(("row", "gain"), [(0, 0.05), (1, -300.0)])
def test_sixty_cycles_give_the_values_the_signal_and_its_scale(row, gain):
    best, faults = fit("rossler", measured(states("rossler", 60)[:, row], 0.02, gain=gain), OFF)
    model, (errors, stated) = best.unknowns.base.model, misses(best, open_flow("rossler").parameters)
    assert (faults, model.rows.tolist()) == ([], [row])
    assert (np.abs(errors) < 4 * stated).all()
    assert stated.max() < 0.06
    assert (model.gains[0], model.lapse) == pytest.approx((gain, LAPSE["rossler"]), rel=0.02)


def test_each_of_several_channels_gets_its_signal():
    best, faults = fit("rossler", measured(states("rossler", 60)[:, [1, 0]], gain=np.array([2.0, -1.0])), OFF)
    assert (faults, best.unknowns.base.model.rows.tolist()) == ([], [1, 0])
    assert best.unknowns.base.model.gains == pytest.approx([2, -1], rel=0.02)


def test_what_the_record_cannot_fix_stays_at_its_start_with_a_wide_error():
    def scaled(x, y, z, a=0.2, c=5.7, k=1.0):  # k only sets the unit of z
        return -y - k * z, x + a * y, 0.2 / k + z * (x - c)

    system = rtencoder.Autonomous(field=scaled, start=(0.0, -6.0, 0.03))
    best, _ = fit(system, measured(states("rossler", 80)[:, 0]), {"a": 0.19, "k": 1.1})
    errors, stated = misses(best, {"a": 0.2, "c": 5.7, "k": 1.1})
    assert stated[2] == pytest.approx(0.1, rel=0.05)
    assert max(*np.abs(errors), *stated[:2]) < 0.01


def test_a_finely_sampled_record_is_averaged():
    flow = open_flow("rossler")
    path = flow.paths(states("rossler", 1)[:1], 0.004, 90_000)[0]
    record = read_record(measured(path[:, :1], 0.05), ())
    assert 10 < record.stride < 30
    best = best_fit(flow.with_parameters(OFF), list(OFF), record, [[0]], Progress())
    assert np.abs(misses(best, flow.parameters)[0]).max() < 0.05


def test_joined_runs_are_fitted_apart():
    runs = [states("rossler", 10, seed)[:, 0] for seed in range(12)]
    best, faults = fit("rossler", measured(np.concatenate(runs)), OFF, 480 * np.arange(1, 12))
    assert faults == []
    assert np.abs(misses(best, open_flow("rossler").parameters)[0]).max() < 0.03


def test_values_in_a_periodic_window_give_way_to_chaotic_ones_beside_it():
    truth = {"a": 0.2, "b": 0.2, "c": 5.17}  # the window of period 3 opens just above
    best, _ = fit("rossler", measured(states("rossler", 150, **truth)[:, 0], 0.05), truth)
    window = best.unknowns.candidate_at(best.unknowns.base_vector + np.array([0, 0, 0.01, 0, 0, 0]))
    loose = best._replace(
        unknowns=type(best.unknowns)(best.unknowns.given, list(truth), window), fisher=best.fisher / 4
    )

    def distinct(flow):
        return len(np.unique(flow.run(flow.start()[None], 3000)[-200:, 0, 0].round(3)))

    assert distinct(window.flow) <= 12
    assert distinct(next(chaotic_candidates(loose, constraining_prior(loose.unknowns, loose.fisher))).flow) > 100


def test_the_wrong_equations_are_refused():
    with pytest.raises(RtencoderError, match="equations of lorenz do not fit"):
        fit("lorenz", measured(states("rossler", 80)[:, 0]))


def test_the_wrong_channel_is_refused_with_the_right_one():
    with pytest.raises(RtencoderError, match=r"wrong channel.* fits with --signal y"):
        fit("rossler", measured(states("rossler", 80)[:, 1]), rows=(0,))


@pytest.mark.parametrize(("system", "c", "period"), [("rossler", 3.5, 2), ("rossler", 5.3, 3), ("lorenz", 3.5, 2)])
def test_a_periodic_record_is_called_so_whatever_the_equations(system, c, period):
    with pytest.raises(RtencoderError, match=f"periodic, with period {period}"):
        fit(system, measured(states("rossler", 400, c=c)[-4800:, 0]))


def test_a_drifting_oscillator_is_called_so():
    state, parts = states("rossler", 1)[:1], []
    for c in np.linspace(5.5, 6.4, 40):
        parts.append(open_flow("rossler", {"c": c}).paths(state, LAPSE["rossler"] / 8, 192, 8)[0, 1:])
        state = parts[-1][-1:]
    try:
        (said,) = fit("rossler", measured(np.concatenate(parts)[:, 0]))[1]
    except RtencoderError as refusal:
        said = str(refusal)
    assert "the oscillator drifts" in said


@pytest.mark.parametrize(
    ("system", "options", "cause"),
    [
        ("henon", {}, "is a map"),
        ("rossler", {"signals": ["w"]}, "'w' is no signal of rossler; it can be fitted to: x, y, z"),
        ("pendulum", {"signals": ["angle"]}, "is an angle"),
        ("rossler", {"signals": ["x", "y"]}, "2 signals are named for 1 column"),
        ("rossler", {"fixed": ["d"]}, "no parameter 'd' to fix"),
        ("rossler", {"joins": [5, 3]}, "joins must be"),
        ("rossler", {"joins": list(range(60, 2880, 60))}, "too short to fit"),
        ("rossler", {"parameters": {"a": -1.0}, "fixed": ["a", "b", "c"]}, "does not oscillate"),
    ],
)
def test_bad_requests_name_their_cause(system, options, cause):
    with pytest.raises(RtencoderError, match=cause):
        offline.build_fitted(system, measured(states("rossler", 60)[:, 0]), **options)


def test_options_that_do_not_apply_are_refused(tmp_path):
    output = tmp_path / "p"
    assert_refused(call("build", "rossler", "--signal", "x", "-o", output), "needs both SYSTEM and --recording")
    assert_refused(call("build", "rossler", "--recording", "r.csv", "--lag", 3, "-o", output), "with no SYSTEM")
    assert_refused(call("build", "--recording", "r.csv", "--set", "a=1", "-o", output), "name one")


def test_a_symmetry_that_hides_the_state_is_warned_of(lorenz_link, monkeypatch):
    exact = lorenz_link.partition, lorenz_link.signal.flow
    monkeypatch.setattr("offline.fitting.chain.build_flow", lambda *_: exact)
    samples, fixed = states("lorenz", 100), ["sigma", "rho", "beta"]
    assert offline.build_fitted("lorenz", measured(samples[:, 0]), fixed=fixed).warnings == []
    (warning,) = offline.build_fitted("lorenz", measured(samples[:, 2]), fixed=fixed).warnings
    assert "z does not tell the state" in warning


@pytest.mark.parametrize(("name", "signal", "start"), [("duffing", "x", {"delta": 0.27}), ("laser", "I", {"m": 0.031})])
def test_a_driven_oscillator_is_fitted_and_read_from_any_phase(name, signal, start):
    flow = open_flow(name)
    run = flow.run(flow.start()[None], 1300)[100:, 0]
    samples = measured(np.concatenate([part for part, _ in waveform(signal_of(flow, signal), [run], 41.7)]), 0.02)
    partition = offline.build_fitted(
        name, samples[777 : 777 + 6000], start, offline.Options(resolution=0.02, horizon=1)
    )
    assert (partition.warnings, partition.fit.channels[0].signal) == ([], signal)
    assert partition.fit.cycle == pytest.approx(41.7, rel=2e-4)
    rate = 41.7 * (1 + 2e-4)  # another day's clock
    samples = measured(
        np.concatenate([part for part, _ in waveform(signal_of(flow, signal), [run[:-1]], rate)]), 0.02, 1
    )
    seen = Observer(Oscillator(Encoder(partition), flow_of(partition))).feed(samples[10_011:, None], last=True)
    cycles = (seen.index + 10_011) / rate
    assert np.abs(cycles - cycles.round())[seen.flags == 0].max() < 0.05
    assert (np.diff(cycles.round()) == 1).all()
    # The fit may scale the coordinates, and Duffing's signal may be read either way up.
    # From an unlucky phase the first lock fails, which leaves one flagged point that is not finite.
    likeness = np.corrcoef(seen.points[1:, 1], run[cycles[1:].round().astype(int), 1])[0, 1]
    assert abs(likeness) > 0.995
    assert np.mean(seen.flags != 0) < 0.1
    first = next(run_free(flow_of(partition), partition, 0, 1000))
    assert np.ptp(first, axis=0) == pytest.approx(partition.frame.width, rel=0.1)


@recorded
@pytest.mark.parametrize(
    ("name", "column", "row", "damping"), [("jerk_80.txt", "CH1", 1, 47 / 80), ("jerk_100.txt", "CH2", 0, 47 / 100)]
)
def test_a_measured_jerk_circuit_gives_its_resistor(name, column, row, damping):
    best, faults = fit(JERK, Table(RECORDINGS / name, Reading(columns=(column,)), 1).read())
    assert (faults, best.unknowns.base.model.rows.tolist()) == ([], [row])
    assert best.unknowns.base.flow.parameters == pytest.approx({"A": damping, "k": 6}, rel=0.05)


@recorded
@pytest.mark.parametrize(
    ("system", "name", "cause"),
    [(JERK, "jerk_110.txt", "periodic, with period 4"), ("lorenz", "jerk_80.txt", "do not fit")],
)
def test_measured_records_that_are_refused(system, name, cause):
    with pytest.raises(RtencoderError, match=cause):
        fit(system, Table(RECORDINGS / name, Reading(columns=("CH2",)), 1).read())


@recorded
def test_the_measured_rossler_circuits_border_is_at_the_top_of_its_hump(tmp_path):
    path, source = tmp_path / "p.msgpack", RECORDINGS / "rossler_circuit.csv"
    built = call("build", "rossler", "--recording", source, "--column", "x", "--horizon", 1, "-o", path)
    assert built.returncode == 0, built.stderr
    assert "±" in built.stdout
    summary = json.loads(call("inspect", path, "--json").stdout)
    assert (summary["alphabet"], summary["warnings"]) == (2, [])
    assert summary["parameters"]["a"] == pytest.approx(0.19, abs=0.02)
    assert call("encode", path, source, "-o", tmp_path / "out.npz").returncode == 0
    result, x = np.load(tmp_path / "out.npz"), Table(source, Reading(columns=("x",)), 1).read()[:, 0]
    peaks, sure = find_peaks(savgol_filter(x, 41, 3), prominence=0.1, distance=70)[0], result["flags"][:-1] == 0
    heights, symbols = x[peaks[np.searchsorted(peaks, result["index"][:-1])]][sure], result["symbols"][:-1][sure]
    low, high = sorted((heights[symbols == symbol] for symbol in (0, 1)), key=np.mean)
    assert 1.65 < low.max() < high.min() < 1.95
    assert sure.mean() > 0.9
