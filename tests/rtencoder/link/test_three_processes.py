import numpy as np
import pytest
from helpers import CHUA, LASER, assert_refused, carries_a_message, run, send_message

from rtencoder import Client

MESSAGE = np.random.default_rng(5).bytes(10_000)


@pytest.mark.parametrize("message", [MESSAGE, b""], ids=["random", "empty"])
def test_a_message_arrives_intact(server, tmp_path, message):
    done, report = send_message(LASER, server[1], tmp_path, message, "--noise", 0.01)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "received").read_bytes() == message
    assert "kicks" in report


def test_missing_bytes_are_named_and_the_rest_kept(server, tmp_path):
    message = MESSAGE[:6000]
    done, _ = send_message(LASER, server[1], tmp_path, message, "--batch", 4000, "--drop", 0.1)
    assert_refused(done, "bytes are missing")
    expected = bytearray(message)
    for span in done.stderr.rpartition(": bytes ")[2].split(","):
        first, last = map(int, span.split("-"))
        expected[first : last + 1] = bytes(last + 1 - first)
    assert (tmp_path / "received").read_bytes() == expected
    assert any(expected)


def test_another_gap_gives_an_error_and_no_file(server, tmp_path):
    assert_refused(send_message(LASER, server[1], tmp_path, b"hello", "--gap", 0.05)[0], "--gap")
    assert not (tmp_path / "received").exists()


def test_the_double_scroll_carries_a_message(tmp_path):
    assert carries_a_message(CHUA, tmp_path)


@pytest.mark.parametrize("streams", [1, 2])
def test_a_receiver_tells_of_results_that_it_leaves_unread(server, points, streams):
    with Client(server[1]["in"]) as client:
        for _ in range(streams):
            client.send(points[:100], end=True)
        done = run("receive", LASER, "--from", server[1]["out"], "--quiet")
    assert done.stderr.startswith("100 points")
    assert ("more results had come" in done.stderr) == (streams == 2)
