"""Links on attractors other than the one that they were tuned on."""

import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import CHUA, ROOT

import rtencoder
from rtencoder import Autonomous, Encoder, Modem, RtencoderError
from rtencoder.link import repair
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.receiver import Receiver
from rtencoder.link.transmitter import Transmitter
from rtencoder.systems.catalogue import flow_of

MESSAGE = np.random.default_rng(0).bytes(2000)


def through_noise(partition, noises, message=MESSAGE):
    code = Code(make_graph(partition))
    points = np.concatenate(list(Transmitter(flow_of(partition), partition, code).send(message)))
    for noise in noises:
        blur = noise * partition.frame.width * np.random.default_rng(1).standard_normal(points.shape)
        receiver = Receiver(partition, code)
        receiver.feed(Encoder(partition).encode(points + blur))
        receiver.flush()
        assert receiver.message() == (message, [])
        yield receiver.repaired


def test_the_repair_leaves_lorenzs_right_symbols_alone(lorenz_link):
    assert list(through_noise(lorenz_link.partition, [0.02, 0.04, 0.06])) == [0, 0, 0]


def test_chuas_message_comes_through_slight_noise():
    few, more = through_noise(rtencoder.load(CHUA), [0.002, 0.005])
    assert few < more


@pytest.mark.quick
def test_a_frame_in_the_plain_symbols_is_delivered_whatever_the_repair_does(laser, monkeypatch):
    monkeypatch.setattr(repair, "viterbi", lambda costs, before, seen: np.zeros(len(seen), np.int64))
    assert next(through_noise(laser, [0.0], b"as it came")) > 100


@pytest.mark.quick
@pytest.mark.parametrize(("gap", "guard"), [(0.9, 0.07), (0.5, 5.0)])
def test_a_refusal_of_the_gap_names_one_that_works(laser, gap, guard):
    with pytest.raises(RtencoderError, match="too few sequences") as refusal:
        make_graph(laser, gap, guard)
    assert make_graph(laser, *map(float, re.search(r"--gap (\S+) --guard (\S+)", str(refusal.value)).groups())).capacity


@pytest.mark.quick
def test_a_coarse_resolution_on_one_leaf_does_not_stop_a_message(laser):
    assert make_graph(replace(laser, resolution=0.9)).capacity > 0.3


def test_a_gap_so_narrow_that_some_points_cross_the_border_still_carries_a_waveform():
    partition = rtencoder.build(ROOT / "examples" / "brusselator.py", options=rtencoder.Options(horizon=0))
    modem = Modem(partition, 32, gap=0.0013)
    assert modem.demodulate(modem.modulate(MESSAGE[:60])) == MESSAGE[:60]


def injected_laser(x, y, n, K=0.62, omega=0.8, alpha=2.0, B=0.015, gamma=0.035):
    power = x * x + y * y
    return (
        K + omega * y + n * (x - alpha * y) / 2,
        n * (alpha * x + y) / 2 - omega * x,
        -2 * gamma * n - (1 + 2 * B * n) * (power - 1),
    )


def test_a_signal_that_hides_the_symbols_carries_a_message_or_is_refused_with_one_that_does(light_build):
    system = Autonomous(
        field=injected_laser, start=(1, 0, 0), section="auto", signals={"I": lambda x, y, n: x * x + y * y}
    )
    partition = rtencoder.build(system, options=rtencoder.Options(horizon=0, max_period=12, resolution=0.012))
    try:
        modem = Modem(partition, 32, "I")
    except RtencoderError as refusal:
        remedy = dict(re.findall(r"--(\w+) (\S+)", str(refusal)))
        modem = Modem(partition, float(remedy.get("waveform", 32)), remedy.get("signal", "I"))
    assert modem.demodulate(modem.modulate(MESSAGE[:300])) == MESSAGE[:300]
