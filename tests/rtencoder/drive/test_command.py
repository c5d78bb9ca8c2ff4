"""`rtencoder drive`, over pipes and over a socket."""

import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import zmq
from helpers import FITTED, assert_refused, run, wire
from plants import Plant, received

import rtencoder

PARTITION, LIMIT, MOST = rtencoder.load(FITTED), 0.02, 400_000
REST, SOCKET = np.float32(PARTITION.origin.parameters["a"]), ("--socket", "tcp://127.0.0.1:*")


def heed_signals():
    """A test run in the background inherits them as ignored."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


HEEDING = {} if sys.platform == "win32" else {"preexec_fn": heed_signals}


def rossler():
    return Plant("rossler", 0, 0.05, 0.3)


@contextmanager
def command(folder, *options):
    (folder / "message").write_bytes(b"hi")
    message = () if "--lines" in options else ("--message", folder / "message")
    line = ["drive", FITTED, "--control", "a", "--limit", LIMIT, "--delay", 8, *message, *options]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-m", "rtencoder", *map(str, line)], **pipes, **HEEDING) as process:
        try:
            yield process, process.stderr.readline().decode().split()
        finally:
            process.kill()


def loop_in_blocks(exchange, most=MOST):
    """Eight samples at a time, as a sound card's driver would hand them over."""
    plant, samples, rest = rossler(), [], PARTITION.origin.parameters["a"]
    push, inputs = 0.0, np.full(8, rest)
    while len(inputs) == 8 and len(samples) < most:
        for value in inputs.tolist():
            samples.append(plant.step(push))
            push = value - rest
        inputs = np.frombuffer(exchange(np.array(samples[-8:], "<f4").tobytes()), "<f4")
        assert np.abs(inputs.astype(float) - rest).max(initial=0) <= LIMIT
    return np.array(samples)


def test_the_command_drives_over_pipes(tmp_path):
    with command(tmp_path) as (process, ready):

        def exchange(data):
            if process.poll() is None:
                process.stdin.raw.write(data)
            return process.stdout.read(32)

        assert ready == ["ready"]
        samples = loop_in_blocks(exchange)
        assert (process.wait(30), b"sent 2 bytes" in process.stderr.read()) == (0, True)
    assert received(PARTITION, samples) == b"hi"


def test_the_command_drives_over_a_socket(tmp_path):
    with command(tmp_path, "--socket", "tcp://127.0.0.1:*") as (process, ready), wire(zmq.REQ, ready[1]) as link:
        samples = loop_in_blocks(lambda data: link.send(data) or link.sock.recv())
        assert process.wait(30) == 0
    assert received(PARTITION, samples) == b"hi"


def test_a_frame_of_broken_samples_stops_the_command(tmp_path):
    with command(tmp_path, "--socket", "tcp://127.0.0.1:*") as (process, ready), wire(zmq.REQ, ready[1]) as link:
        link.send(b"12345")
        assert (link.sock.recv(), process.wait(30)) == (b"", 1)
        assert b"whole samples" in process.stderr.read()


def test_samples_that_end_too_soon_are_an_error():
    done = run("drive", FITTED, "--control", "a", "--limit", 1, "--message", FITTED, input="", errors="replace")
    assert_refused(done, "before the message had gone")


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signals")
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGHUP", 129), ("", 1)])
def test_a_signal_or_a_timeout_ends_with_the_input_at_rest(tmp_path, name, status):
    with command(tmp_path, "--timeout", 60 if name else 3) as (process, _):
        inputs = []

        def exchange(data):
            process.stdin.raw.write(data)
            inputs.append(process.stdout.read(32))
            return inputs[-1]

        loop_in_blocks(exchange, 12_000)
        assert np.frombuffer(inputs[-1], "<f4")[-1] != REST
        if name:
            process.send_signal(getattr(signal, name))
        assert (process.stdout.read(), process.wait(30)) == (REST.tobytes(), status)
        assert name or b"no sample came for 3 s" in process.stderr.read()


@pytest.mark.parametrize(("ending", "status"), [("stopped", 143), ("silent", 1), ("oversize", 1)])
def test_a_sockets_client_is_told_to_rest(tmp_path, ending, status):
    timeout = "--timeout", 0.5 if ending == "silent" else 60
    with command(tmp_path, *SOCKET, *timeout) as (process, ready), wire(zmq.REQ, ready[1]) as link:
        link.send(bytes(8))
        assert len(link.sock.recv()) == 8
        if ending == "stopped":
            process.terminate()
        time.sleep(1.5 if ending == "silent" else 0.3)
        link.send(bytes(2 << 20 if ending == "oversize" else 8))
        assert (link.sock.recv(), process.wait(30)) == (b"", status)


def test_lines_come_from_standard_input_and_each_sample_is_logged(tmp_path):
    with command(tmp_path, *SOCKET, "--lines", "--log", tmp_path / "log") as (process, ready):
        process.stdin.write(b"typed\n")
        process.stdin.close()
        with wire(zmq.REQ, ready[1]) as link:
            samples = loop_in_blocks(lambda data: link.send(data) or link.sock.recv())
        assert process.wait(30) == 0
    assert received(PARTITION, samples) == b"typed\n"
    log = np.genfromtxt(tmp_path / "log", delimiter=",", names=True, dtype=None, encoding="ascii")
    held = log[log["status"] == "holding"]
    assert (len(log), len(held) > len(log) / 2) == (len(samples) - 8, True)
    assert 0 < np.median(held["miss"]) < 0.05
    assert 0 < np.abs(held["input"] - REST).max() <= LIMIT


def test_samples_may_be_of_16_bits(tmp_path):
    (channel,), fit = PARTITION.fit.channels, PARTITION.fit
    counts = replace(channel, gain=3e4 * channel.gain, offset=3e4 * channel.offset, noise=3e4 * channel.noise)
    rtencoder.save(replace(PARTITION, fit=replace(fit, channels=(counts,))), tmp_path / "p")
    line = "drive", tmp_path / "p", "--control", "a", "--limit", LIMIT, "--message", FITTED, "--raw-type", "int16"
    samples = (3e4 * rossler().free(6000)).astype("<i2").tobytes()
    done = subprocess.run([sys.executable, "-m", "rtencoder", *map(str, line)], input=samples, capture_output=True)
    inputs = np.frombuffer(done.stdout, "<f4")
    assert (len(inputs), (inputs != REST).any()) == (6001, True)
