import struct
import subprocess

import numpy as np
import pytest
import zmq
from helpers import LASER, ROOT, wire
from lines import Link, gnu_radio_python

import rtencoder
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.server.launch import local_server


def test_raw_frames_with_and_without_tags(encoder, points):
    single = points[:100].astype(np.float32)
    result = encoder.encode(single)
    tag = bytes(8) + b"\x02\x00\x03key" + b"\x07\x03\0\0\0\1\x06" + b"\x01"
    with (
        local_server(LASER, "--raw", "--raw-output", "both") as (process, ends),
        wire(zmq.PUSH, ends["in"]) as push,
        wire(zmq.PULL, ends["out"]) as pull,
    ):
        push.send(single[:50].tobytes())
        push.send(b"odd")
        push.send(struct.pack("<HBQQ", 0x5FF0, 1, 50, 1) + tag + single[50:].tobytes())
        assert pull.sock.recv() + pull.sock.recv() == np.column_stack([result.symbols, result.flags]).tobytes()
        assert "pass_tags" in process.stderr.readline()


@pytest.mark.parametrize(
    ("frame", "said"),
    [
        (lambda points: points.tobytes(), "give --raw-type"),
        (lambda points: (1000 * points).astype(np.int16).tobytes(), "give --raw-type"),
        (lambda points: b"\x07\x06\x0a\x0a" + struct.pack(">IBB", 500, 1, 0) + bytes(4000), "PMT"),
    ],
)
def test_items_of_another_type_are_named_once(points, frame, said):
    with (
        local_server(LASER, "--raw") as (process, ends),
        wire(zmq.PUSH, ends["in"]) as push,
        wire(zmq.PULL, ends["out"]),
    ):
        for _ in range(3):
            push.send(frame(points[:500]))
        assert said in process.stderr.readline()
        process.terminate()
        rest = process.stderr.read()
    assert "Warning" not in rest
    assert "--raw-type" not in rest


def test_a_publisher_gets_a_hint_or_is_subscribed_to(encoder, points, tmp_path):
    options = "--raw", "--raw-type", "float64", "--in", f"ipc://{tmp_path}/in", "--connect", "in"
    with wire(zmq.XPUB, f"ipc://{tmp_path}/in", bind=True) as sink:
        with local_server(LASER, *options) as (process, _):
            assert "--subscribe" in process.stderr.readline()
        with local_server(LASER, *options, "--subscribe") as (_, ends), wire(zmq.PULL, ends["out"]) as pull:
            sink.sock.recv()
            sink.sock.send_multipart([b"key", points[:50].tobytes()])
            assert pull.sock.recv() == encoder.encode(points[:50]).symbols.tobytes()


def test_raw_samples(scope, trace):
    partition = rtencoder.load(scope)
    expected = rtencoder.Encoder(partition).encode(Sampler(partition.front_end).points(trace)[0]).symbols
    with (
        local_server(scope, "--raw", "--pass-tags") as (_, ends),
        wire(zmq.PUSH, ends["in"]) as push,
        wire(zmq.PULL, ends["out"]) as pull,
    ):
        push.send(trace[:5].astype(np.float32).tobytes())
        push.send(trace[5:].astype(np.float32).tobytes())
        assert pull.sock.recv() == struct.pack("<HBQQ", 0x5FF0, 1, 0, 0) + expected.tobytes()


@pytest.mark.parametrize("options", [[], ["--pass-tags"]])
def test_gnu_radio_itself(encoder, points, tmp_path, options):
    python = gnu_radio_python()
    single, source = points.astype(np.float32), f"ipc://{tmp_path}/in"
    single.tofile(tmp_path / "points")
    with local_server(LASER, "--raw", "--in", source, "--connect", "in") as (_, ends):
        command = [python, ROOT / "examples" / "flowgraph.py", tmp_path / "points", tmp_path / "symbols"]
        subprocess.run([*command, "--to", source, "--source", ends["out"], *options], check=True, timeout=90)
    assert (tmp_path / "symbols").read_bytes() == encoder.encode(single).symbols.tobytes()


def test_gnu_radio_sends_a_signal(laser, tmp_path):
    python, run, source = gnu_radio_python(), Link(laser, "I", 32).run_free(3000), f"ipc://{tmp_path}/in"
    run.noisy(20).astype(np.float32).tofile(tmp_path / "samples")
    options = "--raw", "--raw-output", "both", "--waveform", 32, "--signal", "I", "--in", source, "--connect", "in"
    with local_server(LASER, *options) as (_, ends):
        command = [python, ROOT / "examples" / "flowgraph.py", tmp_path / "samples", tmp_path / "out", "--samples"]
        subprocess.run([*command, "--to", source, "--source", ends["out"]], check=True, timeout=90)
    symbols, flags = np.fromfile(tmp_path / "out", np.uint8).reshape(-1, 2).T
    assert (flags == 0).sum() > 2800
    np.testing.assert_array_equal(symbols[flags == 0], run.symbols[: len(symbols)][flags == 0])
