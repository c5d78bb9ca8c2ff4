"""The compiled loop gives just what the Python service gives."""

import sys
from contextlib import contextmanager

import msgpack
import numpy as np
import pytest
import zmq
from helpers import DRIVEN, LASER, anything, batch, wire
from hypothesis import given, settings
from hypothesis import strategies as st

import rtencoder
from rtencoder.server import libzmq
from rtencoder.server.compiled_loop import CompiledLoop
from rtencoder.server.launch import local_server
from rtencoder.server.service import Service
from rtencoder.wire.protocol import MAX_POINTS, MAX_SEQ

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" and not libzmq.link(), reason="this pyzmq does not show libzmq's calls"
)
STOP = b"stop"


@pytest.fixture(autouse=True, scope="module")
def linked():
    assert libzmq.link(), "a name in libzmq.py is not in the library"


def plain(frame):
    """A reply whatever its order and encoding, and with NaN equal to itself."""
    reply = msgpack.unpackb(frame, strict_map_key=False)
    return {key: key == "epoch" or msgpack.packb(value) for key, value in reply.items()}


class Twins:
    """A service with a loop, and one without."""

    def __init__(self, encoder, context):
        self.push, source, sink, self.pull = (context.socket(kind) for kind in (zmq.PUSH, zmq.PULL) * 2)
        for name, bound, connected in (("in", source, self.push), ("out", sink, self.pull)):
            bound.bind(f"inproc://{name}")
            connected.connect(f"inproc://{name}")
        self.fast, self.slow = (Service(encoder.partition, encoder.horizon) for _ in range(2))
        self.loop, self.ends = CompiledLoop(self.fast, source, sink, None, spin=False), (source, sink)

    def ask(self, message):
        """Check that both answer alike, and say whether the loop did."""
        frame = message if isinstance(message, bytes) else msgpack.packb(message)
        self.push.send(frame)
        self.push.send(STOP)
        stint = self.loop.run()
        served = stint.batches == 1
        assert bytes(stint.frame) == (STOP if served else frame)
        assert served or self.ends[0].recv() == STOP
        assert plain(self.pull.recv() if served else self.fast.answer(frame)) == plain(self.slow.answer(frame))
        return served

    def request(self, op):
        answers = [msgpack.unpackb(s.answer(msgpack.packb({"v": 1, "op": op}), True)) for s in (self.fast, self.slow)]
        fast, slow = (
            {k: v for k, v in answer.items() if k not in ("uptime", "service_us", "compiled_batches")}
            for answer in answers
        )
        assert fast == slow
        return fast


@contextmanager
def twins(encoder):
    context = zmq.Context()
    try:
        yield Twins(encoder, context)
    finally:
        context.destroy(0)


@pytest.mark.parametrize("horizon", [0, 1, 4])
@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_plain_batches_take_the_loop(encoder, points, horizon, dtype):
    rows = np.resize(points, (90_000, 2))
    rows[5::97], rows[8::50] = np.nan, rows[7::50]  # some of the repeats break the grammar
    with twins(rtencoder.Encoder(encoder.partition, horizon)) as pair:
        pair.request("recent")
        first = 0
        for count, tag in zip(
            (1, 0, 1, 7, 16, 960, 5000, 70_000), (0, -1, 2**63, 0.5, "t", b"\xff", None, True), strict=True
        ):
            data = rows[first : first + count].astype(f"<{dtype}").tobytes()
            header = {"v": 1, "stream": "é" * 20, "seq": first, "run": 2**40, "tag": tag, "end": False}
            assert pair.ask({**header, "points": data, "dtype": dtype}) == (first > 0)
            first += count
        assert len(pair.request("recent")["symbols"]) == 512
        assert pair.request("stats")["flagged"]["forbidden"] > 0


def test_many_streams_take_the_loop_with_their_gaps_and_repeats(encoder, points):
    rng = np.random.default_rng(0)
    with twins(encoder) as pair:
        for turn in range(3):
            for name in range(1000):
                message = batch(points[name:][:3], stream=str(name), run=name % 5, seq=int(rng.integers(9)))
                closing = name % 3 == 0 and turn > 0  # and then it opens again
                assert pair.ask(message | {"end": closing}) == (turn > 0 and not closing)
        assert pair.request("stats")["repeated"] > 1000


@pytest.mark.parametrize("dtype", ["f8", "f4", "i2"])
def test_samples_take_the_loop(dtype):
    samples = np.load(DRIVEN.with_suffix(".npy")).astype(f"<{dtype}")
    with twins(rtencoder.Encoder(rtencoder.load(DRIVEN))) as pair:
        for turn, (first, stop) in enumerate([(0, 1), (1, 700), (650, 900), (930, 2000), (0, 600)]):
            assert pair.ask({"v": 1, "samples": samples[first:stop].tobytes(), "dtype": dtype, "seq": first}) == (
                turn > 0
            )
        assert [pair.request("stats")[key] for key in ("lost_samples", "restarts")] == [30, 1]


def test_limits_hold_in_the_loop(encoder, points):
    with twins(encoder) as pair:
        pair.ask(batch(points[:1], seq=MAX_SEQ - 1))
        assert pair.ask(batch(points[:1], seq=MAX_SEQ))
        assert not pair.ask(batch(points[:1], seq=MAX_SEQ + 1))
        assert pair.ask(batch(np.zeros((MAX_POINTS, 2))))
        assert not pair.ask(batch(np.zeros((MAX_POINTS + 1, 2))))
        assert not pair.ask(msgpack.packb(batch(points[:1], tag="ab")).replace(b"\xa2ab", b"\xa2a\xff"))
        assert pair.request("stats")["errors_by_code"] == {"bad_field": 1, "too_large": 1, "bad_frame": 1}


fields = st.fixed_dictionaries(
    {},
    optional={
        "v": st.sampled_from([1, 1, 1, 2, True, 1.0]),
        "dtype": st.sampled_from(["f8", "f4", "f2", b"f8", None]),
        "stream": st.sampled_from(["", "", "a", b"", None]),
        "seq": st.sampled_from([0, 2, 4, 6, -1, 2.0, 2**64 - 1]),
        "run": st.sampled_from([0, 0, 1, -1, None, 2**64 - 1]),
        "end": st.sampled_from([False, False, True, 0]),
        "tag": anything,
    },
)
edits = st.lists(st.tuples(st.integers(0, 200), st.integers(0, 2), st.binary(max_size=2)), max_size=2)


@settings(max_examples=300)
@given(st.lists(st.tuples(fields, edits), min_size=2, max_size=6))
def test_any_frames_get_the_same_answers(encoder, points, steps):
    with twins(encoder) as pair:
        pair.ask(batch(points[:2]))
        for number, (header, changes) in enumerate(steps):
            frame = bytearray(msgpack.packb(batch(points[2 * number : 2 * number + 2]) | header))
            for place, length, insertion in changes:
                frame[place % len(frame) : place % len(frame) + length] = insertion
            pair.ask(bytes(frame))
        pair.request("stats")


def test_every_change_of_one_byte_gets_the_same_answer(encoder, points):
    frame = msgpack.packb(batch(points[:1], stream="a", run=300, dtype="f8", tag="t", end=False))
    with twins(encoder) as pair:
        served = 0
        for place in range(len(frame)):
            for byte in (*range(0x7F, 0xE1), 0, 1, frame[place] ^ 1):
                pair.ask(frame)
                served += pair.ask(frame[:place] + bytes([byte]) + frame[place + 1 :])
            pair.ask(frame[:place])
        assert 1000 < served < 2500  # those in the point itself, and few others


@pytest.mark.parametrize("spin", [[], ["--spin"]])
def test_a_stream_may_go_by_the_pipeline_and_the_control_socket_in_turn(encoder, noisy, spin):
    alone = Service(encoder.partition, encoder.horizon)
    with (
        local_server(LASER, *spin) as (_, ends),
        wire(zmq.PUSH, ends["in"]) as push,
        wire(zmq.PULL, ends["out"]) as pull,
        wire(zmq.REQ, ends["control"]) as control,
    ):
        for number, rows in enumerate(np.split(noisy[:3000], 1000)):
            sender, receiver = (control, control) if number % 7 == 6 else (push, pull)
            sender.send(batch(rows))
            assert plain(receiver.sock.recv()) == plain(alone.answer(msgpack.packb(batch(rows))))
        stats = control.ask({"v": 1, "op": "stats"})
        assert (stats["batches"], stats["points"], stats["lost"]) == (1000, 3000, 0)


def test_a_real_server_uses_the_compiled_loop(server, points):
    _, ends = server
    with rtencoder.Client(ends["in"], ends["out"], ends["control"]) as client:
        for rows in np.split(points[:300], 100):
            client.send(rows)
            client.receive()
        stats = client.stats()
    assert stats["batches"] == 100
    assert stats["compiled_batches"] == 99  # the first opens the stream
