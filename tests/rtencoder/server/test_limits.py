"""What a frame, or a sender, can make a server hold."""

import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import msgpack
import pytest
import zmq
from helpers import LASER, anything, batch, wire
from hypothesis import given

import rtencoder
from rtencoder import RtencoderError
from rtencoder.common import unpacking
from rtencoder.server.launch import ANY_PORT, await_ready, local_server
from rtencoder.wire.endpoints import attach
from rtencoder.wire.peers import Peers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="memory is read from /proc")


def peak_megabytes(process):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1e3


def frame_of(key, item, count):
    return b"\x82\xa1v\x01" + msgpack.packb(key) + b"\xdd" + count.to_bytes(4) + item * count


def costly_frames():
    yield frame_of("points", b"\x92\x01\x02", 8_000_000)
    yield frame_of("points", b"\xdc\0\x14" + b"\x90" * 20, 1_000_000)
    yield frame_of("points", b"\x92\x92\x90\x90\x92\x90\x90", 1_000_000)
    for key in ("points", "samples", "tag", "other"):
        yield frame_of(key, b"\x90", 25_000_000)
    yield frame_of("tag", b"\xdd\0\1\0\0" + b"\x80" * 65_536, 380)
    yield b"\xdd\0\x10\0\0" * 1000 + bytes(2 << 20)


def test_a_costly_frame_is_refused_before_it_is_built(server, points):
    process, ends = server
    with wire(zmq.PUSH, ends["in"]) as push, wire(zmq.PULL, ends["out"]) as pull, wire(zmq.REQ, ends["control"]) as req:
        before = peak_megabytes(process)
        for frame in costly_frames():
            push.send(frame)
            assert pull.receive()["error"] == req.ask(frame)["error"]
        assert len(req.ask(batch(points[:3]))["symbols"]) == 3
    assert peak_megabytes(process) - before < 200


def test_the_client_and_the_loader_refuse_one_too(tmp_path):
    frame = frame_of("symbols", b"\x90", 25_000_000)
    (tmp_path / "p").write_bytes(frame)
    with pytest.raises(RtencoderError, match="values"):
        rtencoder.load(tmp_path / "p")
    with (
        wire(zmq.PUSH, f"ipc://{tmp_path}/out", bind=True) as push,
        rtencoder.Client(source=f"ipc://{tmp_path}/out") as client,
    ):
        client.timeout = 0.2
        with pytest.raises(TimeoutError):
            client.receive()
        push.send(frame)
        client.timeout = 10
        with pytest.raises(RtencoderError, match="values"):
            client.receive()


@given(anything)
def test_values_are_counted_exactly(value):
    def count(value):
        parts = [*value, *value.values()] if isinstance(value, dict) else value if isinstance(value, list) else []
        return 1 + sum(map(count, parts))

    odd = [msgpack.ExtType(1, bytes(size)) for size in (1, 3, 16, 300, 70_000)] + ["é" * 20, "x" * 300, [0] * 20]
    whole = [value, *odd, dict.fromkeys(map(str, range(20))), value, [0]]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unpacking, "MAX_VALUES", count(whole))
        assert len(unpacking.unpack(msgpack.packb(whole))) == len(whole)
        patch.setattr(unpacking, "MAX_VALUES", count(whole) - 1)
        with pytest.raises(unpacking.TooManyValues):
            unpacking.unpack(msgpack.packb(whole))


def test_frames_past_the_limit_do_not_pile_up_behind_a_stalled_consumer(server):
    process, ends = server
    before, frame = peak_megabytes(process), bytes(64 << 20)
    with wire(zmq.PUSH, ends["in"]) as push:
        for _ in range(10):
            push.sock.send(frame, copy=False, track=True).wait(20)
        with wire(zmq.PULL, ends["out"]) as pull:
            assert [pull.receive()["error"] for _ in range(10)] == ["too_large"] * 10
    assert peak_megabytes(process) - before < 200


def test_a_server_that_connects_cuts_off_a_huge_frame_and_comes_back(points):
    with wire(zmq.PUSH, ANY_PORT, bind=True) as push:
        endpoint = push.sock.last_endpoint.decode()
        with (
            local_server(LASER, "--in", endpoint, "--connect", "in") as (process, ends),
            wire(zmq.PULL, ends["out"]) as pull,
        ):
            before = peak_megabytes(process)
            push.sock.send(bytes(300 << 20), copy=False)
            assert "cut off" in pull.receive()["message"]
            push.send(batch(points[:3]))
            assert len(pull.receive()["symbols"]) == 3
            assert peak_megabytes(process) - before < 50


def test_the_cut_off_bounds_what_long_frames_can_hold(points):
    with (
        local_server(LASER, "--cut-off", 24) as (process, ends),
        wire(zmq.PUSH, ends["in"]) as push,
        wire(zmq.PULL, ends["out"]) as pull,
    ):
        before = peak_megabytes(process)
        push.sock.send(bytes(100 << 20), copy=False)
        while not pull.sock.poll(200) and process.poll() is None:  # what is sent before the cut is noticed is lost too
            push.send(batch(points[:3]))
        assert len(pull.receive()["symbols"]) == 3
        assert peak_megabytes(process) - before < 50


def test_short_lived_clients_earn_no_warning():
    with local_server(LASER) as (process, ends):
        for _ in range(10):
            # One leaves while another has yet to greet.
            host, port = ends["control"].removeprefix("tcp://").split(":")
            with wire(zmq.REQ, ends["control"]) as first:
                assert first.ask({"v": 1, "op": "info"})["op"] == "info"
                slow = socket.create_connection((host, int(port)), timeout=20)
                slow.recv(1)
            with slow:
                time.sleep(0.05)
                slow.sendall(b"\xff" + bytes(8) + b"\x7f\3\1" + b"NULL".ljust(52, b"\0"))
                slow.sendall(b"\4\x19\5READY\x0bSocket-Type\0\0\0\3REQ")
                time.sleep(0.05)
        time.sleep(0.3)
        process.terminate()
        assert "could not connect" not in process.communicate(timeout=20)[1]


def serve_with(fault):
    script = f"import time, rtencoder.cli as c; from rtencoder.server.service import Service; {fault}; c.main()"
    ends = [part for role in ("--in", "--out", "--control") for part in (role, ANY_PORT)]
    return subprocess.Popen([sys.executable, "-c", script, "serve", LASER, *ends], stderr=subprocess.PIPE, text=True)


def test_a_thread_that_dies_ends_the_server():
    with serve_with("Service._request = lambda *_: bytearray(1 << 60)") as process:
        try:
            with wire(zmq.REQ, await_ready(process)["control"]) as control:
                control.send({"v": 1, "op": "info"})
                assert process.wait(5) == 1
            assert "MemoryError" in process.stderr.read()
        finally:
            process.kill()


def test_a_slow_batch_does_not_hold_up_the_exit():
    with serve_with("Service.answer = lambda *_: time.sleep(60)") as process:
        try:
            with wire(zmq.PUSH, await_ready(process)["in"]) as push:
                push.send(b"")
                time.sleep(0.5)
                process.terminate()
                assert process.wait(2) == 0
            assert "given up" in process.stderr.read()
        finally:
            process.kill()


def test_a_tcp_link_is_kept_alive(server):
    with zmq.Context() as context, context.socket(zmq.PULL) as sock:
        peers = Peers(sock)
        attach(sock, server[1]["out"], False)
        while not peers.count and peers.events.poll(5000):
            peers.update()
        with socket.fromfd(min(peers.descriptors), socket.AF_INET, socket.SOCK_STREAM) as link:
            options = link.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE), link.getsockopt(6, socket.TCP_KEEPIDLE)
        peers.close()
    assert options == (1, 10)
