"""A live link: lines as they are typed, a receiver that joins late, and word of what is lost."""

import sys
from subprocess import PIPE

import numpy as np
import pytest
from chat import has_output, read_some, started
from helpers import LASER, assert_refused, run

from rtencoder import Result
from rtencoder.link.follower import Follower
from rtencoder.link.frames import PAYLOAD
from rtencoder.link.modem import converse, modulate
from rtencoder.link.receiver import Receiver
from rtencoder.server.launch import local_server

INTENSITY = "--waveform", 32, "--signal", "I"
LONG = np.random.default_rng(0).bytes(PAYLOAD + 9)
IDLE = [None] * 14


def spoken(code, *messages):
    """A part for each beacon, frame and block of filler."""
    return list(converse(code, messages, code.anchor, np.random.default_rng(0)))


def hear(receiver, parts):
    symbols = np.concatenate(parts)
    for some in np.array_split(symbols, len(symbols) // 50):
        receiver.feed(
            Result(some, 4 * (some == 255).astype(np.uint8), np.zeros((len(some), 0), np.uint8)), detected=True
        )
    receiver.flush()
    return receiver


def followed(link, parts):
    got, said = [], []
    return got, hear(Follower(link.partition, link.code, got.append, said.append), parts).lost, " ".join(said)


def test_every_message_comes_in_order_even_a_repeated_one(link):
    messages = [b"ok\n", b"ok\n", LONG, LONG, b"\n"]
    assert followed(link, spoken(link.code, *messages[:2], *IDLE, *messages[2:]))[:2] == (messages, 0)


def test_a_recording_that_is_played_twice_is_a_restart(laser_link):
    got, lost, said = followed(laser_link, 2 * spoken(laser_link.code, b"a", b"b"))
    assert (got, lost, "restarted" in said) == ([b"a", b"b"] * 2, 0, True)


@pytest.mark.parametrize("order", [[1, 0, 1], [0, 0, 1], [0, 1, 1]])
def test_frames_that_a_driver_resends_make_one_message(laser_link, order):
    start, *frames, beacon, trailer = spoken(laser_link.code, LONG)
    assert followed(laser_link, [start, *(frames[k] for k in order), beacon, trailer])[:2] == ([LONG], 0)


@pytest.mark.parametrize(
    ("gone", "expected"),
    [([3], [b"a", LONG, b"c"]), ([3, 4], [b"a", LONG, b"c"]), ([5], [b"a", b"b", b"c"]), ([6], [b"a", b"b", b"c"]),
     (range(3, 8), [b"a", b"c"]), ([8], [b"a", b"b", LONG]), ([2, 4], [b"a", b"b", LONG, b"c"])],
)  # fmt: skip
@pytest.mark.parametrize("kept", [0, 2])
def test_a_lost_message_is_counted_once_even_if_nothing_of_it_came(laser_link, gone, expected, kept):
    """The parts are beacon, a, beacon, b, beacon, two of LONG, beacon, c, beacon. So many blocks of each are `kept`."""
    parts = spoken(laser_link.code, b"a", b"b", LONG, b"c", *IDLE)
    for number in gone:
        parts[number][kept * laser_link.code.length // (1 if len(parts[number]) > 500 else 2) :] = 255
    got, lost, _ = followed(laser_link, parts)
    assert (got, lost) == (expected, 4 - len(expected))


def test_a_receiver_may_join_at_any_time(laser_link):
    parts = spoken(laser_link.code, b"a", b"b", *IDLE, b"c")
    got, lost, said = followed(laser_link, [parts[3][400:], *parts[4:]])
    assert (got, lost) == ([b"c"], 0)
    assert "2 message(s) before" in said


def test_single_messages_need_no_beacons_and_one_is_taken_from_a_live_link(laser_link):
    code = laser_link.code
    assert followed(laser_link, [part for m in (b"a", LONG) for part in modulate(code, m, code.anchor)])[0] == [
        b"a",
        LONG,
    ]
    assert hear(Receiver(laser_link.partition, code), spoken(code, *IDLE, b"a", b"b")).message() == (b"a", [])


@pytest.mark.parametrize("block", [1, 2])
def test_the_parity_mends_a_short_frames_header(laser_link, block):
    code = laser_link.code
    parts = list(modulate(code, b"a short one", code.anchor))
    parts[0][block * code.length + 10 :][:20] = 255
    assert hear(Receiver(laser_link.partition, code), parts).message() == (b"a short one", [])


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep their pipes long")
def test_a_typed_line_is_printed_within_2500_cycles():
    """The test is the wire. It counts the samples that pass, and waits for the receiver after each stretch."""
    sending = "transmit", LASER, *INTENSITY, "--message", "-", "--lines", "--ebn0", 20, "-o", "-"
    receiving = "receive", LASER, *INTENSITY, "--input", "-", "--follow", "-o", "-"
    with (
        started("rtencoder", *sending, stdin=PIPE, stdout=PIPE, stderr=PIPE) as sender,
        started("rtencoder", *receiving, stdin=PIPE, stdout=PIPE, stderr=PIPE) as receiver,
    ):

        def carry(cycles):
            left = 64 * cycles
            while left:
                left -= receiver.stdin.write(read_some(sender.stdout, min(left, 4096)))

        carry(3000)
        for line in (b"forty bytes, as a person might type ...\n", b"\xff\0 and any bytes\n"):
            sender.stdin.write(line)
            carry(1700)
            assert read_some(receiver.stdout, 100) == line
            carry(1500)
        sender.stdin.write(b"no end of line")
        sender.stdin.close()
        output, said = receiver.communicate(sender.stdout.read(), timeout=120)
        assert (output, receiver.returncode, sender.wait(60)) == (b"no end of line", 0, 0)
        assert b"3 message(s) intact, and 0 lost" in said


def test_lines_through_a_server(tmp_path):
    with (
        local_server(LASER) as (_, ends),
        started("rtencoder", "receive", LASER, "--from", ends["out"], "--follow", "-o", "-", stdout=PIPE) as receiver,
        started("rtencoder", "transmit", LASER, "--to", ends["in"], "--message", "-", "--lines", stdin=PIPE) as sender,
    ):
        for line in (b"one\n", b"two\n"):
            assert not has_output(receiver.stdout)
            sender.stdin.write(line)
            assert read_some(receiver.stdout, 100) == line
        receiver.terminate()
        assert receiver.wait(20) == 0


def test_lines_need_a_message():
    assert_refused(run("transmit", LASER, "--lines"), "needs --message")
