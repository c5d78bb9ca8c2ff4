"""Learning a field, and testing it against the record."""

from dataclasses import replace

import numpy as np
import pytest
from circuits import measured, states
from helpers import FITTED, LEARNED, assert_refused, call
from plants import Plant
from scipy.signal import lfilter

import rtencoder
from offline.fitting.calibration import ReturnMapSamples
from offline.fitting.record import decimated_record, read_record
from offline.fitting.search import best_fit
from offline.fitting.trial import CandidateModel
from offline.learning import chain
from offline.learning.analogues import why_unlearned
from offline.learning.correction import describe_correction, learn_correction
from offline.learning.examination import validate_on_recording
from offline.learning.family import ModelStructure
from offline.learning.lessons import TrainingData, training_data_of
from offline.learning.margins import with_unvisited_regions_flagged
from offline.learning.network import Network
from offline.learning.races import quadratic_winner
from offline.learning.sizing import learn_field, refined
from offline.learning.starts import Guess, initial_candidate
from offline.learning.training import NetworkFit
from offline.library import unknown_equations
from offline.progress import Progress
from offline.recordings.diagnosis import NoReturnMap
from rtencoder import Autonomous, RtencoderError
from rtencoder.partition.model import Recorded
from rtencoder.systems.catalogue import flow_of, open_flow

PARTITION = rtencoder.load(FITTED)


@pytest.mark.quick
def test_a_network_in_other_coordinates_is_the_same_field():
    rng = np.random.default_rng(0)
    network, places = Network.from_vector(rng.normal(size=15 + 3 * 16 + 7 * 5), 3, 3), rng.normal(size=(9, 3))
    matrix, shift = rng.normal(size=(3, 3)), rng.normal(size=3)
    moved = network.transformed(matrix, shift).output((places - shift) @ matrix.T)
    np.testing.assert_allclose(moved, network.output(places) @ matrix.T)
    np.testing.assert_allclose(network.expressions(places[0], 0.0), network.output(places)[0])


@pytest.mark.parametrize("degree", [1, 3])
def test_the_slopes_against_the_weights_agree_with_differences(degree):
    """With no trust in the samples the filter's gains are 0, so holding them fixed changes nothing."""
    data = training_data_of(measured(states("rossler", 60)[:, :1]), None, ())
    structure = ModelStructure.of_size(3, degree)
    candidate = initial_candidate(structure, data, Guess(0.2), np.random.default_rng(0))
    candidate = CandidateModel(
        candidate.flow,
        candidate.model._replace(variances=np.array([1e30]), lapse=0.02),
        candidate.cycle,
        candidate.reference_runs,
    )
    unknowns, segments = NetworkFit(structure, candidate, data).unknowns(), np.ascontiguousarray(data.fitted[:2, :30])
    given = segments, candidate.reference_runs[0][:2, 0].copy(), np.ones(segments.shape)
    moves = 1e-6 * np.eye(len(unknowns.base_vector))
    up, down = (
        [unknowns.residuals(unknowns.base_vector + side * move, *given)[0] ** 2 for move in moves] for side in (1, -1)
    )
    differences = np.subtract(up, down) / 4e-6
    gradient = unknowns.gram_matrix(unknowns.base_vector, *given)[0, 1:]
    np.testing.assert_allclose(gradient, differences, atol=0.01 * np.abs(differences).max())


def test_an_inputs_effect_and_delay_are_learned(light_build):
    plant, inputs = Plant("chua", gain=-2.0), 0.02 * np.random.default_rng(0).choice([-1, 1], 1500).repeat(4)
    samples = plant.noisy(np.array([plant.step(push) for push in np.append(np.zeros(4), inputs[:-4])]))
    network_fit = learn_field(training_data_of(samples[:, None], inputs, ()), Progress())
    model, effect = network_fit.candidate.model, network_fit.network.affine_weights[0, -1] / network_fit.data.input_unit
    assert (network_fit.data.delay, network_fit.forecasts.innovations < 0.012) == (3, True)
    assert model.gains[0] * effect * model.lapse == pytest.approx(-2.0 * plant.values[0] * plant.dt, rel=0.2)


def test_a_hidden_variable_that_acts_only_through_a_product_is_found():
    """No delay embedding of Lorenz's x is smooth. The true field's divergence is −41/3 everywhere."""
    run = open_flow("lorenz").paths(np.array([[1.0, 1, 20]]), 0.005, 9000, 4)[0, 1000:, :1]
    data = training_data_of(measured(run), None, ())
    fit = refined(quadratic_winner(3, data, np.random.default_rng(0)))
    places = fit.candidate.reference_runs[0][0]
    changes = [(fit.network.output(places + 1e-6 * axis) - fit.network.output(places)) @ axis for axis in np.eye(3)]
    divergence = np.mean(np.sum(changes, axis=0)) / 1e-6 * fit.candidate.model.lapse / (0.02 * data.record.stride)
    assert fit.forecasts.error < 1.5 * fit.forecasts.noise_floor
    assert divergence == pytest.approx(-41 / 3, rel=0.15)


@pytest.mark.quick
def test_a_refusal_blames_the_oscillator_only_if_its_past_does_not_forecast_it():
    simple = measured(states("rossler", 300)[:, :1])
    stirred = lfilter([1], [1, -1.9, 0.94], np.random.default_rng(0).normal(size=(12_000, 1)), axis=0)
    assert "the search missed" in why_unlearned(training_data_of(simple, None, ()))
    assert "too many dimensions" in why_unlearned(training_data_of(stirred, None, ()))


def test_a_learned_partition_reads_a_fresh_run():
    options = rtencoder.Options(horizon=1, max_period=12, resolution=0.012)
    partition = chain.build_learned(measured(states("rossler", 300)[:, 0]), options=options)
    seen = rtencoder.Encoder(partition).encode_samples(measured(states("rossler", 1000, seed=1)[:, 0], seed=1))
    assert partition.fit.learned.startswith("a quadratic field of 3 variables")
    assert partition.self_check.exponent / partition.fit.cycle == pytest.approx(0.0714 * 0.12, rel=0.25)
    assert np.mean(seen.flags != 0) < 0.2


def test_a_correction_mends_a_term_that_the_equations_lack():
    def bent(x, y, z):
        return -y - z, x + 0.2 * y - 0.02 * y * y, 0.2 + z * (x - 5.7)

    run = open_flow(Autonomous(field=bent, start=(1, 1, 0))).paths(np.array([[1.0, 1, 0]]), 0.03, 9000, 4)[0, -6000:]
    record = read_record(samples := measured(run[:, :2], 0.003), ())
    plain = best_fit(open_flow("rossler"), [], record, [[0], [1]], Progress()).unknowns.base
    network_fit = learn_correction(
        plain, TrainingData(decimated_record(samples, (), record.stride, 0.0), plain.cycle), Progress()
    )
    assert network_fit.forecasts.innovations < 0.006
    assert describe_correction(network_fit).partition("equation for ")[2][0] == "y"


def test_the_record_of_another_oscillator_fails_the_examination():
    flow = flow_of(PARTITION)
    runs = flow.run(PARTITION.orbits.states[-16:] * 1.001, 900)[100:].swapaxes(0, 1)
    other = flow.with_parameters(flow.parameters | {"a": 0.22}).run(runs[0, :1], 800)[:, 0]
    faults = [
        validate_on_recording(PARTITION, flow, ReturnMapSamples(run, flow.step(run)), runs, True).faults
        for run in (runs[0], other)
    ]
    assert (faults[0], len(faults[1]) > 0) == ([], True)
    few = ReturnMapSamples(runs[0, :9], flow.step(runs[0, :9]))
    assert "too few of its cycles" in validate_on_recording(PARTITION, flow, few, runs, False).faults[0]


@pytest.mark.quick
def test_where_the_record_has_not_been_points_are_flagged():
    points = PARTITION.orbits.states
    along = PARTITION.frame.to_unit(points)[:, 0]
    partition = with_unvisited_regions_flagged(PARTITION, ReturnMapSamples(points[along < 0.6], points[along < 0.6]))
    off = rtencoder.Encoder(partition).encode(points).flags == 2
    assert (off[along > 0.7].all(), off[along < 0.6].any()) == (True, False)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"inputs": np.zeros(4800)}, "input never changes"),
        ({"inputs": np.ones(7)}, "one for each sample"),
        ({"inputs": np.arange(4800), "learn": False}, "only learning can use"),
        ({"recording": None}, "needs a recording"),
        ({"parameters": {"a": 1}}, "need a system"),
        ({"recording": measured(states("rossler", 25)[:, 0])}, "too short"),
        ({"recording": measured(states("rossler", 100, c=3.5)[:, 0])}, "periodic, with period 2"),
    ],
)
def test_what_cannot_be_learned_is_refused(given, cause):
    with pytest.raises(RtencoderError, match=cause):
        rtencoder.build(**{"recording": measured(states("rossler", 100)[:, 0]), "learn": True} | given)


def test_the_input_column_is_set_aside_from_the_signals(tmp_path, monkeypatch):
    def refuse(samples, *_, inputs, columns, **__):
        raise RtencoderError(f"{columns} {samples[1]} {inputs[1]}")

    monkeypatch.setattr(chain, "build_learned", refuse)
    (tmp_path / "r.csv").write_text("input,signal\n" + "1,5\n-1,7\n1,2\n" * 9)
    line = "build", "--recording", tmp_path / "r.csv", "--input-column", "input", "-o", tmp_path / "p"
    assert "('signal',) [7.] -1.0" in call(*line).stderr
    assert_refused(call(*line, "--column", "input"), "both a signal and the input")


@pytest.mark.quick
@pytest.mark.parametrize(
    ("plain", "learning", "kept"),
    [("sound", "sound", 0), ("warned", "sound", 1), ("warned", "warned", 0), ("warned", "", 0), ("", "warned", 1)],
)
def test_learning_is_kept_only_where_it_does_better(monkeypatch, plain, learning, kept):
    results = [
        kind
        and replace(PARTITION, recorded=Recorded(np.zeros((0, 2)), np.zeros((0, 2)), ("doubt",) * (kind != "sound")))
        for kind in (plain, learning)
    ]

    def giving(result):
        def build(*_, **__):
            if not result:
                raise NoReturnMap("none")
            return result

        return build

    monkeypatch.setattr(unknown_equations, "build_by_return_map", giving(results[0]))
    monkeypatch.setattr(chain, "build_learned", giving(results[1]))
    assert unknown_equations.build_either_way(None, None, progress := Progress()) is results[kept]
    assert bool(progress.notes) == (plain != "sound")


@pytest.mark.quick
def test_a_learned_file_opens_whole(tmp_path):
    rtencoder.save(partition := rtencoder.load(LEARNED), tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == LEARNED.read_bytes()
    assert (partition.fit.delay, flow_of(partition).parameters) == (1, {"u": 0})
