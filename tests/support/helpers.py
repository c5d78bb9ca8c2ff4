"""Small tools that many tests share."""

import io
import os
import signal
import subprocess
import sys
from contextlib import chdir, contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import msgpack
import numpy as np
import pytest
import zmq
from hypothesis import strategies as st

import rtencoder
from offline.verify.cylinders import diameters
from rtencoder.cli import main
from rtencoder.partition.model import SUPPORT_SIDE, Frame, Orbits, Origin, Partition, Shift, Template
from rtencoder.server.launch import child, local_server

ROOT = Path(__file__).parents[2]
RECORDINGS = Path(os.environ.get("RTENCODER_RECORDINGS", ROOT.parent / "shared" / "recordings"))
ORBITS = RECORDINGS.parent / "orbits"
LASER = ROOT / "tests" / "data" / "laser-v1.msgpack"
CHUA = ROOT / "tests" / "data" / "chua-v2.msgpack"
DRIVEN = ROOT / "tests" / "data" / "driven-v3.msgpack"
FITTED = ROOT / "tests" / "data" / "fitted-v4.msgpack"
LEARNED = ROOT / "tests" / "data" / "learned-v5.msgpack"  # of examples/spice/chua.cir

ROUGH = "--horizon", 1, "--max-period", 12, "--resolution", 0.012

anything = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=4) | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=5,
)


def run(*arguments, **options):
    """A command, as a process of its own."""
    command = [sys.executable, "-m", "rtencoder", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def call(*arguments, cwd="."):
    """The same in this process, which saves a second. It is for commands that only read and write files."""
    line, out, err = ["rtencoder", *map(str, arguments)], *(io.TextIOWrapper(io.BytesIO(), "utf-8") for _ in range(2))
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
    try:
        with chdir(cwd), patch.multiple(sys, argv=line, stdout=out, stderr=err), pytest.raises(SystemExit) as ending:
            main()
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return subprocess.CompletedProcess(
        line, ending.value.code or 0, *(text.detach().getvalue().decode() for text in (out, err))
    )


def assert_refused(done, cause):
    assert done.returncode != 0
    assert cause in done.stderr, done.stderr
    assert "Traceback" not in done.stderr


def send_message(partition, endpoints, folder, message, *options):
    """Send `message` through a server into folder/received: the finished receiver, and the transmitter's report."""
    (folder / "message").write_bytes(message)
    with child("transmit", partition, "--to", endpoints["in"], "--message", folder / "message", *options) as sender:
        done = run("receive", partition, "--from", endpoints["out"], "-o", folder / "received", "--timeout", 90)
        return done, sender.communicate(timeout=60)[1]


def carries_a_message(path, folder, *options):
    with local_server(path) as (_, endpoints):
        done, report = send_message(path, endpoints, folder, b"any attractor" * 20, "--noise", 0.003, *options)
    assert done.returncode == 0, done.stderr + report
    return (folder / "received").read_bytes() == b"any attractor" * 20


def batch(points, **fields):
    return {"v": 1, "points": np.ascontiguousarray(points, dtype="<f8").tobytes(), **fields}


class Wire:
    """A bare socket that speaks msgpack, as an outside program would."""

    def __init__(self, sock):
        self.sock = sock

    def send(self, message):
        self.sock.send(message if isinstance(message, bytes) else msgpack.packb(message))

    def receive(self):
        return msgpack.unpackb(self.sock.recv(), strict_map_key=False)

    def ask(self, message):
        self.send(message)
        return self.receive()


@contextmanager
def wire(kind, endpoint, bind=False, **options):
    with zmq.Context() as context, context.socket(kind) as sock:
        for name, value in {"linger": 0, "rcvtimeo": 20_000, "sndtimeo": 20_000, **options}.items():
            setattr(sock, name, value)
        (sock.bind if bind else sock.connect)(endpoint)
        yield Wire(sock)


def random_partition(rng, references, horizon, alphabet=3, lattice=None):
    """An arbitrary partition. On a `lattice`, its borders are full of ties and fall on the table's cell edges."""

    def points(count):
        unit = rng.random((count, 2))
        return frame.from_unit(np.round(unit * lattice) / lattice if lattice else unit)

    def symbols(count):
        return rng.integers(0, alphabet, count).astype(np.uint8)

    frame = (
        Frame(np.array([-2.0, 0.0]), np.array([4.0, 0.5]))
        if lattice
        else Frame(rng.normal(size=2), 0.1 + rng.random(2))
    )
    shifts = []
    for _ in range(horizon + 1):
        circles = np.column_stack([frame.to_unit(points(4)), rng.integers(0, 8, 4) / 64])
        shifts.append(Shift(points(references), symbols(references), circles))
    support = np.kron(rng.random((24, 24)) < 0.3, np.ones((SUPPORT_SIDE // 24,) * 2)).astype(bool)
    support = np.pad(support[1:-1, 1:-1], 1)
    template = Template(tuple(map(tuple, np.eye(alphabet, dtype=int).tolist())), tuple(range(alphabet)))
    orbits = Orbits(points(21), np.arange(1, 7))
    origin = Origin("orbits", "random", {}, ("x", "y"))
    return Partition(origin, frame, template, orbits, symbols(21), tuple(shifts), support, (), 0.1)


def logistic_level(error, runs=2000):
    """ρ(45) of the paper's logistic map, when its border is misplaced by `error` widths. Less error needs more runs."""
    x = np.empty((600, runs))
    x[0] = np.random.default_rng(0).uniform(0.2, 0.9, runs)
    for k in range(599):
        x[k + 1] = 4 * 0.955 * x[k] * (1 - x[k])
    x = np.ascontiguousarray(x[100:].T)
    return diameters(np.dstack([x / np.ptp(x), 0 * x]), (x > 0.5 + error * np.ptp(x)).astype(np.uint8), 45, 0.0)[0]


def moved(partition, widths):
    """The whole partition, names and uncertain region too, slid along the leaves."""
    shift = partition.shifts[0]
    step = np.array([widths, 0])
    slid = replace(
        shift, points=shift.points + step * partition.frame.width, circles=shift.circles + np.append(step, 0)
    )
    compact_only = replace(partition, shifts=(slid,), forbidden=())
    return replace(compact_only, symbols=rtencoder.Encoder(compact_only).encode(partition.orbits.points).symbols)
