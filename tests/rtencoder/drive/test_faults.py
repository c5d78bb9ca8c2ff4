"""The driver on a bench that is not quite the fit's, and in a loop that misbehaves."""

import itertools
import threading
import time

import numpy as np
import pytest
from helpers import FITTED
from plants import FAULTS, Plant, drive, drive_with_a_fault, received

import rtencoder
from rtencoder import Driver, RtencoderError
from rtencoder.drive.plans import Planner
from rtencoder.drive.readback import Readback
from rtencoder.drive.setbacks import Setbacks

PARTITION, TEXT, MOST = rtencoder.load(FITTED), b"read back", 600_000


def sending(message=TEXT, **options):
    driver = Driver(PARTITION, "a", 0.02, **options)
    driver.send(message)
    return driver, Plant("rossler", 0, 0.05, 0.3)


@pytest.mark.parametrize("gain", [1.02, 0.9])
def test_a_probe_of_another_gain_still_gets_the_message_through(gain):
    driver, plant = sending()
    sent = drive(driver, plant, MOST, meddle=lambda n, sample: gain * sample)
    assert not driver.busy
    assert received(PARTITION, sent.samples) == received(PARTITION, gain * sent.samples) == TEXT


def test_two_cycles_that_are_dropped_in_mid_frame_cause_a_resend():
    (driver, plant), unheard = sending(), []

    def drop(n, sample):
        unheard.extend(plant.step(0.0) for _ in range(98 * (n == 50_000)))
        return unheard[-1] if n == 50_000 else sample

    samples = drive(driver, plant, MOST, meddle=drop).samples
    assert (driver.busy, driver.resent) == (False, 1)
    assert received(PARTITION, np.insert(samples, 50_001, unheard)) == TEXT


@pytest.mark.parametrize("seed", range(len(FAULTS)), ids=FAULTS)
def test_what_has_gone_can_be_read(seed):
    driver, plant = sending()
    samples = drive_with_a_fault(driver, plant, seed, MOST)[1]
    assert (driver.busy, received(PARTITION, samples)) == (False, TEXT)


def test_a_frame_that_cannot_be_read_back_is_resent_and_at_last_a_fault(monkeypatch):
    monkeypatch.setattr(Readback, "_take", lambda *_: None)
    monkeypatch.setattr("rtencoder.drive.planning._MAX_TRIES", 2)
    driver, plant = sending(b"")
    with pytest.raises(RtencoderError, match="could not be read back"):
        drive(driver, plant, MOST)
    assert (driver.busy, driver.losses, driver.resent) == (True, 0, 1)


def test_clipping_is_named_and_passed_over():
    driver, plant = sending()
    with pytest.warns(RuntimeWarning, match="clipped"):
        sent = drive(driver, plant, MOST, meddle=lambda n, sample: min(sample, 0.8 * 0.87))
    assert (driver.busy, received(PARTITION, sent.samples)) == (False, TEXT)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        ({"catches": 12, "slips": 12, "saturated": 9, "demand": 3.0}, "too small to hold"),
        ({"declined": 40}, "too small to catch"),
        ({"catches": 12, "slips": 12, "saturated": 1, "demand": 3.0}, "well within its limit"),
        ({"catches": 12, "slips": 12, "saturated": 9, "clipped": 90}, "clipped"),
        ({}, "never comes near"),
    ],
)
def test_the_limit_is_blamed_only_if_it_was_met(counts, cause):
    assert cause in Setbacks(samples=1000, **counts).cause("a", 1.0, 1.0)


def test_a_loop_in_real_time_rests_rather_than_wait_for_a_plan(monkeypatch):
    (driver, plant), plan, released = sending(realtime=True), Planner.plan, threading.Event()
    monkeypatch.setattr(Planner, "plan", lambda *given: released.wait(100) and plan(*given))
    with driver, pytest.warns(RuntimeWarning, match="too late"):
        try:
            sent = drive(driver, plant, 40_000)
        finally:
            released.set()
    assert driver.losses > 0
    assert (sent.inputs[np.flatnonzero(sent.inputs)[0] :] == 0).any()


def test_samples_at_the_recordings_rate_are_taken_for_real_time(monkeypatch):
    (driver, plant), plan, released, count = sending(), Planner.plan, threading.Event(), itertools.count()
    clock = [0.0]
    monkeypatch.setattr("rtencoder.drive.driver.monotonic", lambda: clock[0])
    monkeypatch.setattr(Planner, "plan", lambda *given: (next(count) < 3 or released.wait(100)) and plan(*given))

    def tick(n, sample):
        clock[0] = n / PARTITION.fit.rate
        time.sleep(0.01 * (n % 500 == 0))
        return sample

    with driver, pytest.warns(RuntimeWarning, match="too late"):
        try:
            drive(driver, plant, 90_000, meddle=tick)
        finally:
            released.set()


def test_closing_rests_the_input_and_ends_the_thread():
    before, (driver, plant) = set(threading.enumerate()), sending()
    with driver:
        assert drive(driver, plant, 20_000).inputs[-1] != 0
        threads = set(threading.enumerate()) - before
    assert (driver.step(0.3), driver.status, "closed before" in driver.fault) == (driver.rest, "lost", True)
    for thread in threads:
        thread.join(30)
    assert len(threads) == 1
    assert not any(thread.is_alive() for thread in threads)
    with pytest.raises(RtencoderError, match="closed"):
        driver.send(b"more")


def test_an_error_in_the_planner_rests_the_input_too(monkeypatch):
    driver, plant = sending()
    monkeypatch.setattr(Planner, "plan", lambda *_: 1 / 0)
    with pytest.raises(RtencoderError, match="ZeroDivisionError"):
        drive(driver, plant, MOST)


def test_threads_may_send_while_another_steps():
    driver, plant = sending(b"")
    threads = [threading.Thread(target=lambda: [driver.send(b"x") for _ in range(3000)]) for _ in range(3)]
    for thread in threads:
        thread.start()
    drive(driver, plant, 30_000)
    for thread in threads:
        thread.join()
    assert (driver._queue.queued, driver.fault) == (9001, "")


@pytest.mark.parametrize("shape", [(1,), (1, 1)])
def test_a_sample_may_be_an_array_of_one(shape):
    plain = drive(*sending(), 12_000, meddle=lambda n, sample: float(np.float32(sample))).inputs
    arrays = drive(*sending(), 12_000, meddle=lambda n, sample: np.full(shape, sample, np.float32)).inputs
    assert plain.any()
    np.testing.assert_array_equal(arrays, plain)


@pytest.mark.quick
@pytest.mark.parametrize("message", [5, "text", None, 2.5, np.zeros(3)])
def test_what_is_no_message_is_refused(laser, message):
    with pytest.raises(RtencoderError, match="a message is bytes"):
        rtencoder.Controller(laser).symbols_for(message)
