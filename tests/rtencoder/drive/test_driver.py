"""The plant is Rössler's flow, to which the fixture was fitted, and the input moves its parameter a."""

import warnings
from collections import deque
from dataclasses import replace
from itertools import groupby

import circuit
import higher
import ngspice
import numpy as np
import pytest
from helpers import FITTED
from plants import LaggedPlant, Plant, drive, received

import rtencoder
from rtencoder import Driver, Encoder, RtencoderError
from rtencoder.drive import regulator
from rtencoder.frontend.observation.observer import Observer
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.listening import listen_to_observer
from rtencoder.server.launch import child
from rtencoder.systems.catalogue import flow_of

PARTITION, TEXT, LIMIT, MOST = rtencoder.load(FITTED), b"one weak input", 0.02, 400_000


def rossler(seed=0):
    return Plant("rossler", seed, 0.05, 0.3)


def sending(message=TEXT, limit=LIMIT, delay=1):
    driver = Driver(PARTITION, "a", limit, delay)
    driver.send(message)
    return driver


@pytest.mark.parametrize(("delay", "gain"), [(0, 1), (1, 0.6), (1, 1.5), (12, 1)])
def test_a_message_arrives(delay, gain):
    driver, plant = sending(delay=delay), rossler(delay)
    assert (driver.status, driver.busy) == ("catching", True)
    sent = drive(driver, plant, MOST, delay, gain)
    assert (driver.status, driver.busy, driver.losses) == ("holding", False, 0)
    assert np.abs(sent.inputs).max() <= LIMIT * (1 + 1e-12)
    assert driver.effort == pytest.approx(sent.inputs[-3000:].std() / LIMIT, rel=0.3)
    assert driver.effort < 0.1
    assert received(PARTITION, plant.noisy(sent.samples, 0.05)) == TEXT


@pytest.mark.quick
def test_the_same_samples_give_the_same_inputs():
    first, second = (drive(sending(), rossler(), 50_000).inputs for _ in range(2))
    assert first.any()
    np.testing.assert_array_equal(first, second)


def test_it_holds_between_messages_and_sends_each_in_turn():
    driver, plant = sending(b"first"), rossler()
    driver.send(b"second one")
    early, pushes = drive(driver, plant, MOST, delay=1), deque([0.0])
    for _ in range(30_000):
        pushes.append(driver.step(plant.step(pushes.popleft())) - driver.rest)
    assert (driver.status, driver.busy) == ("holding", False)
    driver.send(b"third")
    late = drive(driver, plant, MOST)
    seen = Observer(Oscillator(Encoder(PARTITION), flow_of(PARTITION))).feed(early.samples[:, None], last=True)
    receiver = listen_to_observer(PARTITION, Code(make_graph(PARTITION)), [seen])
    assert (receiver.message(), [other.length for other in receiver.others]) == ((b"first", []), [10])
    assert (received(PARTITION, late.samples), driver.losses) == (b"third", 0)


def test_after_a_knock_it_catches_again_and_resends():
    driver, plant, statuses = sending(), rossler(), []

    def knock(n, sample):
        plant.state[:2] *= 0.5 if n == 35_000 else 1
        statuses.append(driver.status)
        return sample

    sent = drive(driver, plant, MOST, meddle=knock)
    assert [status for status, _ in groupby(statuses[34_999:])] == ["holding", "lost", "catching", "holding"]
    assert driver.losses == 1
    assert received(PARTITION, sent.samples[:35_000]) is None
    assert received(PARTITION, sent.samples[35_000:]) == received(PARTITION, sent.samples) == TEXT


def test_samples_that_are_not_finite_rest_the_input_and_are_named():
    driver, plant = sending(), rossler()
    with pytest.warns(RuntimeWarning, match="sample 40000 is not finite"):
        sent = drive(driver, plant, MOST, meddle=lambda n, sample: np.nan if 40_000 <= n < 40_500 else sample)
    assert not sent.inputs[40_000:40_500].any()
    assert received(PARTITION, sent.samples) == TEXT


def test_it_follows_a_drift_and_says_when_to_fit_again():
    driver, plant = sending(bytes(150)), rossler()

    def warm(n, sample):
        plant.values[2] = 5.7 * (1 + 0.03 * min(n / 100_000, 1))
        return sample

    with pytest.warns(RuntimeWarning, match=r"drifted from its fit, most of all c, by \+.*fit it again"):
        sent = drive(driver, plant, MOST, meddle=warm)
    assert (driver.busy, driver.losses) == (False, 0)
    assert sent.inputs[-20_000:].std() < 0.1 * LIMIT


def test_a_steady_oscillator_gets_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        drive(sending(), rossler(), MOST, noise=0.02)


@pytest.mark.parametrize(
    ("limit", "options", "cause"),
    [
        (2e-5, {}, "the limit of 2e-05 on a is too small"),
        (LIMIT, {"gain": -1}, "the wrong sign"),
        (LIMIT, {"gain": 0}, "does not steer the oscillator"),
        (LIMIT, {"meddle": lambda n, sample: np.inf}, "not finite"),
        (LIMIT, {"meddle": lambda n, sample: 0.3 + 0.3 * np.sin(n / 3)}, "do not follow the equations"),
    ],
)
@pytest.mark.filterwarnings("ignore:sample 0 is not finite")
def test_a_fault_is_named_once_the_input_is_at_rest(limit, options, cause):
    driver, values = sending(limit=limit), []
    step = driver.step
    driver.step = lambda sample: values.append(step(sample)) or values[-1]
    with pytest.raises(RtencoderError, match=cause):
        drive(driver, rossler(), MOST, **options)
    assert values[-2:] == [driver.rest] * 2
    assert (driver.status, driver.busy, cause in driver.fault) == ("lost", True, True)


def test_exact_equations_need_only_the_signal_and_the_step(laser):
    plant = Plant("laser")
    driver = Driver(laser, "A", 0.002, signal="I", dt=plant.dt)
    driver.send(TEXT)
    sent = drive(driver, plant, MOST)
    assert (driver.busy, driver.losses, driver.rest) == (False, 0, 1.1)
    assert sent.inputs.std() < 3e-4


def test_a_flow_of_four_variables_is_fitted_from_one_channel_and_driven(tmp_path, light_build):
    plant, start = LaggedPlant(), {"a": 0.21, "b": 0.19, "c": 5.5, "lag": 0.055}
    system, options = replace(higher.SYSTEMS["LaggedRossler"], section="x", dt=0.025), rtencoder.Options(horizon=0)
    rtencoder.save(rtencoder.build(system, start, options, recording=plant.noisy(plant.free(10_000))), tmp_path / "p")
    partition = rtencoder.load(tmp_path / "p")
    assert (partition.fit.channels[0].signal, partition.warnings) == ("y", [])
    driver = Driver(partition, "a", LIMIT)
    driver.send(TEXT)
    sent = drive(driver, plant, MOST)
    assert received(partition, plant.noisy(sent.samples, 0.02)) == TEXT


def test_a_parameter_that_moves_nothing_cannot_steer():
    def idle(x, y, z, a=0.2, b=0.2, c=5.7, unused=1.0):
        return -y - z, x + a * y, b + z * (x - c)

    with pytest.raises(RtencoderError, match="unused cannot steer"):
        Driver(PARTITION, "unused", 0.1, system=rtencoder.Autonomous(field=idle, start=(0, -6, 0.03)))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda laser: Driver(PARTITION, "d", 1), "no parameter 'd' to drive"),
        (lambda laser: Driver(PARTITION, "a", 0), "limit must be positive"),
        (lambda laser: Driver(PARTITION, "a", 1, -1), "delay must be from 0"),
        (lambda laser: Driver(PARTITION, "a", 1, dt=0.1), "knows its signal"),
        (lambda laser: Driver(laser, "A", 1), "name the signal and the time step"),
        (lambda laser: Driver(laser, "A", 1, signal="I", dt=100), "3 samples a cycle"),
        (lambda laser: Driver(laser, "A", 1, signal="V", dt=5), "no signal 'V'"),
        (lambda laser: sending("text"), "a message is bytes"),
        (lambda laser: sending().step([1.0, 2.0]), "must be 1 real number"),
    ],
)
def test_bad_arguments_name_their_cause(laser, call, cause):
    with pytest.raises(RtencoderError, match=cause):
        call(laser)


@pytest.mark.quick
def test_the_regulator_is_the_least_squares_solution():
    rng, count, metric, price = np.random.default_rng(0), 12, np.array([1.0, 2.0, 0.5]), 0.7
    rows = regulator.new_rows(count + 1, 3)
    for name in ("A", "B", "d"):
        rows[name][:count] = 0.6 * rng.normal(size=rows[name][:count].shape)
    regulator.solve_riccati(rows, metric, price, np.zeros((6, 3)))
    start = rng.normal(size=3)

    def costs(inputs):
        state, terms = start, []
        for row, push in zip(rows, inputs, strict=False):
            terms += [*np.sqrt(metric) * state, np.sqrt(price) * push]
            state = row["A"] @ state + row["B"] * push + row["d"]
        return np.array(terms)

    rest = costs(np.zeros(count))
    best = np.linalg.lstsq(np.column_stack([costs(one) - rest for one in np.eye(count)]), -rest, rcond=None)[0]
    assert rows["u0"][0] - rows["K"][0] @ start == pytest.approx(best[0])


@pytest.mark.skipif(not ngspice.library(), reason="libngspice is not installed")
def test_the_examples_circuit_is_probed_over_a_socket(tmp_path):
    with child("probe", "--size", 1e-5, "--count", 900, "--socket", "tcp://127.0.0.1:*", "-o", tmp_path / "r") as probe:
        samples, currents = circuit.over_socket(probe.stderr.readline().split()[1])
        assert probe.wait(60) == 0
    record = np.loadtxt(tmp_path / "r", delimiter=",", skiprows=1)
    np.testing.assert_allclose(record, np.column_stack([samples, currents]), rtol=1e-6)


@pytest.mark.skipif(not ngspice.library(), reason="libngspice is not installed")
def test_the_example_finds_its_vector_among_others_by_name():
    netlist = "divider\nV1 a 0 3\nR1 a b 2k\nR2 b 0 1k\n.save v(b) v(a) i(v1)\n.end"
    found = [ngspice.simulate(netlist, 1e-3, 5, vector=name)[-1] for name in (None, "v(a)", "V(B)", "i(v1)")]
    assert found == pytest.approx([1, 3, 1, -1e-3])
