"""The server's start, memory and exit. `rtencoder bench` measures its latency."""

import re
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq
from helpers import LASER, batch, wire

import rtencoder
from rtencoder.bench import pipeline
from rtencoder.server.launch import local_server
from rtencoder.systems.free_run import attractor_points

POINTS = attractor_points(rtencoder.load(LASER), 65_536)


def megabytes(process):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1e3


def test_warm_start():
    """Beside a process that only imports the libraries which a server needs."""
    ratios = []
    for _ in range(3):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", "import numba, zmq"], check=True)
        imports = time.perf_counter() - start
        start = time.perf_counter()
        with local_server(LASER) as (process, endpoints):
            ratios.append((seconds := time.perf_counter() - start) / imports)
            print(
                f"\nready in {seconds:.2f} s, {ratios[-1]:.1f} times the imports; {megabytes(process):.0f} MB", end=""
            )
            assert "in" in endpoints
    assert min(ratios) < 5


@pytest.mark.xfail(reason="it passes 57 to 99% of the relay's batches; see docs/benchmarks.md")
def test_a_sender_that_does_not_wait():
    """Batches of one point, with 64 in flight."""
    frames, names = pipeline._of_points(POINTS, 1, 1).frames, ("relay", "serve", "serve --queue 64")
    with ExitStack() as stack:
        links = [stack.enter_context(pipeline._link(name, LASER, "tcp")) for name in names]
        rates = np.median([[link.throughput(frames, 0.2, 64) for link in links] for _ in range(11)], axis=0)
    print(
        "",
        *(f"{name}: {rate:.0f} a second, {rate / rates[0]:.0%}" for name, rate in zip(names, rates, strict=True)),
        sep="\n",
    )
    assert rates[1] >= rates[0]


def test_lowering_a_live_sockets_mark_can_stop_its_peer_for_good():
    """Which is why the server does not deepen its queues for small frames, and shorten them again for large ones."""
    with zmq.Context() as context, context.socket(zmq.PULL) as pull, context.socket(zmq.PUSH) as push:
        pull.rcvhwm, push.linger = 64, 0
        push.connect(f"tcp://127.0.0.1:{pull.bind_to_random_port('tcp://127.0.0.1')}")
        for _ in range(20):
            push.send(b"small")
            pull.recv()
        pull.rcvhwm = 8
        time.sleep(0.1)
        push.send(b"never read")
        assert not pull.poll(1000)
        pull.rcvhwm = 64
        assert not pull.poll(1000)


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
