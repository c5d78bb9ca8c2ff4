"""The transmitter, the channel and the receiver, in one process."""

import numpy as np
import pytest

from rtencoder import Controller, RtencoderError
from rtencoder.client.sending import rebatch
from rtencoder.link.channel import PointChannel
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.frames import PAYLOAD
from rtencoder.link.receiver import Receiver
from rtencoder.link.repair import Repairer
from rtencoder.link.transmitter import Transmitter

MESSAGE = np.random.default_rng(0).bytes(10_000)


@pytest.fixture(scope="module")
def sent(flow, laser, code):
    return np.concatenate(list(Transmitter(flow, laser, code).send(MESSAGE)))


@pytest.fixture
def deliver(laser, encoder, code):
    def deliver(points, size=256, skip=range(0), **channel):
        receiver, due = Receiver(laser, code), 0
        for seq, batch, arrives in PointChannel(**channel).carry(rebatch([points], size), laser.frame.width):
            if arrives and seq not in skip:
                receiver.feed(encoder.encode(batch), seq - due)
                due = seq + len(batch)
        receiver.flush()
        return receiver.message() if receiver.header else None

    return deliver


def test_the_rate_counts_all_overhead(sent):
    assert 8 * len(MESSAGE) / len(sent) >= 0.55


@pytest.mark.quick
@pytest.mark.parametrize("message", [bytes(2000), b"\xff" * 2000, "Хаос, 混沌 and σⁿ\n".encode()], ids=range(3))
def test_any_bytes_arrive(flow, laser, code, deliver, message):
    assert deliver(np.concatenate(list(Transmitter(flow, laser, code).send(message))), noise=0.01) == (message, [])


def test_each_point_is_nearly_the_free_image_of_the_last_and_none_is_flagged(flow, laser, encoder, sent):
    assert np.hypot(*((flow.step(sent[:-1]) - sent[1:]) / laser.frame.width).T).max() < 1e-3
    assert not encoder.encode(sent).flags.any()


def test_the_transmitter_keeps_the_gap_asked_for(flow, laser, encoder):
    points = np.concatenate(list(Transmitter(flow, laser, Code(make_graph(laser, 0.04))).send(MESSAGE[:500])))
    for step in 0.035 * np.array([[1, 0], [-1, 0], [0.8, 0.6], [-0.8, -0.6]]) * laser.frame.width:
        np.testing.assert_array_equal(encoder.encode(points + step).symbols, encoder.encode(points).symbols)


def test_feedback_holds_the_message_under_dynamical_noise(flow, laser, code, deliver):
    transmitter = Transmitter(flow, laser, code, seed=4, dynamic_noise=1e-3)
    assert deliver(np.concatenate(list(transmitter.send(MESSAGE[:3000]))), noise=0.01) == (MESSAGE[:3000], [])
    assert 1e-3 < transmitter.largest_kick < 1e-2
    assert transmitter.missed == 0


def test_repair_leaves_a_fifth_of_the_errors_at_most(laser, encoder, code, sent):
    true, plain, left = encoder.encode(sent).symbols, 0, 0
    for seed in range(3):
        result = encoder.encode(
            sent + 0.03 * laser.frame.width * np.random.default_rng(seed).standard_normal(sent.shape)
        )
        repairer = Repairer(laser, code.graph, 4)
        plain += np.count_nonzero(result.symbols != true)
        left += np.count_nonzero(np.hstack([repairer.feed(result), repairer.flush()])[0] != true)
    print(f"{plain} errors in {3 * len(sent)} symbols, {left} after repair")
    assert plain > 100
    assert left <= plain / 5


@pytest.mark.parametrize("channel", [{"size": 7}, {"size": 10**6}, {"size": 64, "drop": 0.002}, {"bursts": 3e-5}])
def test_the_message_survives_a_rough_channel(deliver, sent, channel):
    assert deliver(sent, noise=0.01, seed=1, **channel) == (MESSAGE, [])


@pytest.mark.parametrize(
    ("skip", "frames"), [(range(5000), (0, 1)), (range(30_000, 55_000), (1, 3)), (range(110_000, 10**6), (5, 7))]
)
def test_a_late_start_or_a_hole_costs_only_its_frames(deliver, sent, skip, frames):
    data, missing = deliver(sent, skip=skip)
    lost = range(frames[0] * PAYLOAD, min(len(MESSAGE), frames[1] * PAYLOAD))
    assert missing == [lost]
    assert data == MESSAGE[: lost.start] + bytes(len(lost)) + MESSAGE[lost.stop :]


def test_damage_is_never_passed_off_as_intact(deliver, sent, points):
    data, missing = deliver(sent, noise=0.045)
    assert missing
    kept = np.setdiff1d(np.arange(len(MESSAGE)), np.concatenate(missing))
    np.testing.assert_array_equal(np.frombuffer(data, np.uint8)[kept], np.frombuffer(MESSAGE, np.uint8)[kept])
    assert deliver(points) is None


def test_the_channel_is_seeded_and_independent_of_batching(points):
    def through(size, seed):
        batches = PointChannel(noise=0.01, bursts=0.01, seed=seed).carry(rebatch([points[:2000]], size), np.ones(2))
        return np.concatenate([batch for _, batch, _ in batches])

    np.testing.assert_array_equal(through(3, 1), through(500, 1))
    assert (through(500, 1) != through(500, 2)).all()
    assert 0.03 < np.mean(np.abs(through(500, 1) - points[:2000]).max(axis=1) > 0.1) < 0.15


def test_the_controller_refuses_text(laser):
    with pytest.raises(RtencoderError, match="bytes"):
        Controller(laser).symbols_for("hello")


def test_the_controller_keeps_to_its_limit_and_warns_of_large_kicks(flow, laser, points):
    controller, other = Controller(laser, limit=0.05), flow.with_parameters(flow.parameters | {"A": 1.133})
    wanted, state, sizes = controller.symbols_for(b"hi"), points[0], []
    with pytest.warns(RuntimeWarning, match="kicks keep being large"):
        for cycle in range(20):
            kick = controller.kick(state, wanted[cycle:])
            state = other.step(state + kick)
            sizes.append(np.hypot(*kick / laser.frame.width))
    assert max(sizes) == pytest.approx(0.05)


@pytest.mark.filterwarnings("error:the kicks")
def test_the_controller_steers_an_oscillator_cycle_by_cycle(flow, laser, points, deliver):
    """The oscillator is not quite its equations, and the receiver sees it as it arrives, before each kick."""
    controller, rng = Controller(laser), np.random.default_rng(0)
    plant = flow.with_parameters(flow.parameters | {"m": 1.001 * flow.parameters["m"]})
    wanted, states, kicks = controller.symbols_for(b"hi"), [points[0]], []
    for cycle in range(len(wanted)):
        kicks.append(controller.kick(states[-1], wanted[cycle:]))
        states.append(plant.step(states[-1] + kicks[-1]) + 1e-4 * laser.frame.width * rng.standard_normal(2))
    assert deliver(np.array(states)) == (b"hi", [])
    assert 1e-4 < np.abs(kicks / laser.frame.width)[20:-32].max() < 3e-3
    assert deliver(plant.run(states[20][None], len(wanted))[:, 0]) is None  # left alone, it carries nothing


@pytest.mark.parametrize(("wanted", "cause"), [([1, 0, 0], "forbidden"), ([2], "from 0 to 1"), ([], "one or more")])
def test_the_controller_refuses_what_cannot_be_emitted(laser, points, wanted, cause):
    with pytest.raises(RtencoderError, match=cause):
        Controller(laser).kick(points[0], wanted)
