"""Whatever befalls a stream, what is delivered and what is counted as lost add up to what was sent."""

import signal
import time
from functools import cache

import msgpack
import numpy as np
import pytest
import zmq
from helpers import LASER, batch, run, wire
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule, run_state_machine_as_test

import rtencoder
from rtencoder.client.accounts import RENUMBERED, Accounts
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.server.launch import child, local_server
from rtencoder.server.service import Service

SCOPE = LASER.parent / "recording-v1.msgpack"
SAMPLES = 128 + 100 * np.sin(np.arange(50_000) / 12.7)
scope = cache(lambda: rtencoder.load(SCOPE))


class Sender:
    """The plain model of one run: what it has sent, and what its present consumer has had."""

    def __init__(self, stream, run, unit, numbers):
        self.stream, self.run, self.unit, self.numbers = stream, run, unit, numbers
        self.sent = 0
        self.at_server = 0  # where the present server expects it
        self.forget_consumer()

    def forget_consumer(self):
        self.heard, self.delivered, self.lost, self.start, self.furthest = False, [], 0, 0, 0
        self.fresh = 0  # items that came for the first time
        self.server = None


class Link(RuleBasedStateMachine):
    """Two of the senders share a name, and the last leaves the numbering to the server."""

    def __init__(self):
        super().__init__()
        self.service, self.accounts, self.runs = Service(scope()), Accounts(), 10
        kinds = ("a", "points", True), ("a", "points", True), ("b", "samples", True), ("c", "points", False)
        self.senders = [Sender(stream, run, *rest) for run, (stream, *rest) in enumerate(kinds)]

    @rule(
        which=st.integers(0, 3),
        count=st.integers(0, 6),
        back=st.sampled_from([0, 0, 0, 1, 5]),
        fate=st.sampled_from(["arrives"] * 4 + ["lost before the server", "lost after it"]),
    )
    def send(self, which, count, back, fate):
        sender = self.senders[which]
        scale = 70 if sender.unit == "samples" else 1
        # A run that goes back to 0 after another has come is a restart, so none is sent from 0 twice.
        seq = max(min(1, sender.sent), sender.sent - back * scale * sender.numbers)
        stop = seq + scale * (count or not seq)
        sender.sent = max(sender.sent, stop)
        if fate == "lost before the server" and sender.numbers:
            return
        data = SAMPLES[seq:stop] if scale > 1 else np.zeros((stop - seq, 2))
        message = {"v": 1, "stream": sender.stream, "run": sender.run, sender.unit: data.tobytes()}
        result = msgpack.unpackb(self.service.answer(msgpack.packb(message | ({"seq": seq} if sender.numbers else {}))))
        due, sender.at_server = sender.at_server, max(sender.at_server, stop)
        if fate != "lost after it":
            self.take(sender, self.accounts.reply(result), seq, stop, due)

    def take(self, sender, reply, seq, stop, due):
        if not sender.numbers:
            assert (reply.repeated, len(reply.symbols)) == (0, stop - seq)
            assert (RENUMBERED in reply.notes) == (sender.server not in (None, self.service))
            if sender.server is self.service:
                assert reply.lost == seq - sender.furthest
            sender.server, sender.furthest = self.service, stop
            return
        if not sender.heard:  # what the server had passed on before is not this consumer's loss
            sender.heard, sender.start = True, min(seq, due)
            sender.furthest = sender.start
        sender.fresh += max(0, stop - max(seq, sender.furthest))
        sender.furthest = max(sender.furthest, stop)
        if sender.unit == "samples":
            sender.lost += reply.lost_samples
            sender.delivered += reply.index.tolist()
        else:
            sender.lost += reply.lost
            sender.delivered += range(reply.seq, reply.seq + len(reply.symbols))
            assert len(sender.delivered) == sender.fresh
        if sender.unit == "samples" and seq >= sender.furthest - (stop - seq) and due <= seq and stop - seq > 400:
            assert len(reply.index) >= len(Sampler(scope().front_end).points(SAMPLES[seq:stop])[1]) - 2 - reply.repeated

    @rule()
    def restart_the_server(self):
        self.service = Service(scope())
        for sender in self.senders:
            sender.at_server = 0

    @rule()
    def restart_the_consumer(self):
        self.accounts = Accounts()
        for sender in self.senders:
            sender.forget_consumer()

    @rule(which=st.integers(0, 3))
    def restart_a_sender(self, which):
        old, self.runs = self.senders[which], self.runs + 1
        self.senders[which] = Sender(old.stream, self.runs, old.unit, old.numbers)

    @invariant()
    def the_accounts_are_true(self):
        for sender in (sender for sender in self.senders if sender.heard):
            assert sender.start + sender.fresh + sender.lost == sender.furthest
            assert sender.delivered == sorted(set(sender.delivered))


def test_any_history():
    run_state_machine_as_test(Link, settings=settings(max_examples=80, stateful_step_count=50))


def test_samples_go_on_after_the_server_is_killed(tmp_path):
    ends = [part for role in ("in", "out", "control") for part in (f"--{role}", f"ipc://{tmp_path}/{role}")]
    with rtencoder.Client(*ends[1::2], timeout=60) as client:
        replies = []
        for first in (0, 30_000):
            with local_server(SCOPE, *ends) as (process, _):
                client.send_samples(SAMPLES[first : first + 20_000], seq=first)
                replies.append(client.receive())
                process.kill()
            time.sleep(0.3)
    assert len(replies[1].symbols) > 0.98 * len(replies[0].symbols) > 200
    assert (replies[1].seq, replies[1].lost_samples, replies[1].restart) == (len(replies[0].symbols), 10_000, False)


def test_lost_samples_are_in_the_summary():
    with local_server(SCOPE) as (_, ends):
        with rtencoder.Client(ends["in"]) as client:
            client.send_samples(SAMPLES[:1000])
            client.send_samples(SAMPLES[1700:3000], seq=1700, end=True)
        assert "lost: 0 points and 700 samples" in run("receive", SCOPE, "--from", ends["out"]).stderr


def test_two_transmitters_with_one_name_are_kept_apart(server, points):
    _, ends = server
    with wire(zmq.PUSH, ends["in"]) as push:
        for seq in range(0, 500, 100):
            for number in (1, 2):
                push.send(batch(points[seq : seq + 100], seq=seq, run=number, end=seq == 400))
        said = run("receive", LASER, "--from", ends["out"], "--timeout", 10).stderr
    assert all(words in said for words in ("1000 points", "lost: 0 points", "--stream"))


def test_a_second_consumer_is_named(server, points):
    process, ends = server
    with wire(zmq.PULL, ends["out"]), rtencoder.Client(ends["in"], ends["out"], timeout=1) as client:
        with pytest.raises(TimeoutError, match="another consumer"):
            client.receive()
        assert "2 consumers" in process.stderr.readline()
        client.timeout = 10
        time.sleep(0.2)
        for _ in range(2):
            client.send(points[:5])
        assert any("another consumer" in note for note in client.receive().notes)


@pytest.mark.parametrize("pace", [(1,), (256,), (256, "--rate", 150_000)])  # a paced one fills the kernel's buffer most
def test_ctrl_c_on_a_transmitter_that_is_backed_up(server, pace):
    _, ends = server
    with (
        child("transmit", LASER, "--to", ends["in"], "--batch", *pace) as sender,
        rtencoder.Client(*ends.values()) as client,
    ):
        for _ in range(600):
            if client.stats()["batches"]:
                break
            time.sleep(0.1)
        time.sleep(2)
        sender.send_signal(signal.SIGINT)
        assert sender.wait(10) == 130
        said, total = sender.stderr.read(), 0
        while not (reply := client.receive()).end:
            total += len(reply.symbols) + reply.lost
    assert f"sent {total + reply.lost} points" in said
    assert "never left" not in said
