"""The server's start, memory and exit. `rtencoder bench` measures its latency."""

import re
import time
from contextlib import suppress
from pathlib import Path

import msgpack
import zmq
from helpers import LASER, batch, wire

import rtencoder
from rtencoder.server.launch import local_server
from rtencoder.systems.free_run import attractor_points

POINTS = attractor_points(rtencoder.load(LASER), 65_536)


def megabytes(process):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1e3


def test_warm_start():
    for _ in range(3):
        start = time.perf_counter()
        with local_server(LASER) as (process, endpoints):
            print(f"\nready in {time.perf_counter() - start:.2f} s, {megabytes(process):.0f} MB", end="")
            assert "in" in endpoints


def test_memory_over_a_billion_points_and_under_a_stalled_consumer():
    frame, count = msgpack.packb(batch(POINTS)), 10**9 // len(POINTS) + 1
    with (
        local_server(LASER) as (process, ends),
        wire(zmq.PUSH, ends["in"], sndhwm=4) as push,
        wire(zmq.PULL, ends["out"], rcvhwm=4) as pull,
    ):
        for sent in range(count):
            push.send(frame)
            result = pull.receive()
            if sent % (count // 4) == 100:
                print(f"\n{result['seq']:.1e} points: {megabytes(process):.0f} MB", end="")
        assert result["seq"] + len(POINTS) >= 10**9
        print(f"\n{result['seq']:.1e} points: {megabytes(process):.0f} MB", end="")
        push.sock.sndtimeo = 100
        for attempt in range(150):
            with suppress(zmq.Again):
                push.send(frame)
            if attempt % 50 == 49:
                print(f"\nstalled: {megabytes(process):.0f} MB", end="")
        start = time.perf_counter()
        process.terminate()
        assert process.wait(10) == 0
        print(f"\nexit after SIGTERM in {time.perf_counter() - start:.2f} s: {process.stderr.read()}")
