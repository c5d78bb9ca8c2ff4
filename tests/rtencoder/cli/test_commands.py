"""The commands, as separate processes."""

import json
import os
import shutil
import signal

import numpy as np
import pytest
import zmq
from helpers import LASER, assert_refused, batch, run, wire

import rtencoder
from rtencoder.server.launch import child
from rtencoder.systems.catalogue import flow_of


@pytest.mark.quick
def test_symbols_go_from_transmit_through_serve_to_receive(server):
    _, endpoints = server
    with child("transmit", LASER, "--to", endpoints["in"], "--count", 100_000) as transmitter:
        done = run("receive", LASER, "--from", endpoints["out"])
        assert transmitter.wait(20) == done.returncode == 0
    symbols = done.stdout.replace("\n", "")
    assert len(symbols) == 100_000
    assert set(symbols) == {"0", "1"}
    assert "00" not in symbols
    assert "100000 points" in done.stderr
    assert "lost: 0" in done.stderr


def transmitted(*options):
    with wire(zmq.PULL, "tcp://127.0.0.1:*", bind=True) as pull:
        assert run("transmit", LASER, "--to", pull.sock.last_endpoint.decode(), *options).returncode == 0
        batches = [pull.receive()]
        while not batches[-1].get("end"):
            batches.append(pull.receive())
    return batches, np.concatenate([np.frombuffer(b["points"]).reshape(-1, 2) for b in batches])


def test_transmit_integrates_the_equations_and_adds_the_noise_asked_for(laser):
    batches, clean = transmitted("--count", 5000, "--seed", 3)
    assert [b["seq"] for b in batches] == list(range(0, 5000, 256))
    np.testing.assert_allclose(flow_of(laser).step(clean[:-1]), clean[1:], atol=1e-9)
    _, noisy = transmitted("--count", 5000, "--seed", 3, "--noise", 0.01, "--batch", 77)
    np.testing.assert_allclose(((noisy - clean) / laser.frame.width).std(axis=0), 0.01, rtol=0.05)


def test_a_receiver_does_not_wait_on_a_stream_whose_end_was_refused(server):
    with wire(zmq.PUSH, server[1]["in"]) as push:
        push.send({"v": 1, "samples": b"", "end": True})
        assert_refused(run("receive", LASER, "--from", server[1]["out"]), "its last batch was refused")


def test_a_paced_transmitter_is_never_early():
    batches, _ = transmitted("--count", 300, "--rate", 1000)
    assert len(batches) == 30
    assert batches[-1]["tag"] - batches[0]["tag"] > 0.28e9


def test_ctrl_c_ends_an_endless_transmission_cleanly():
    with (
        wire(zmq.PULL, "tcp://127.0.0.1:*", bind=True) as pull,
        child("transmit", LASER, "--to", pull.sock.last_endpoint.decode(), "--rate", 100) as transmitter,
    ):
        pull.receive()
        transmitter.send_signal(signal.SIGINT)
        assert any(pull.receive().get("end") for _ in range(1000))
        assert transmitter.wait(10) == 130
        assert "Traceback" not in transmitter.stderr.read()


@pytest.mark.parametrize("size", [1, 7, 960])
def test_a_stream_gives_the_same_bytes_as_its_file(server, noisy, tmp_path, size):
    np.save(tmp_path / "points.npy", noisy[:2000])
    assert run("encode", LASER, tmp_path / "points.npy", "-o", tmp_path / "out.npz").returncode == 0
    with wire(zmq.REQ, server[1]["control"]) as control:
        results = [control.ask(batch(noisy[:2000][i : i + size])) for i in range(0, 2000, size)]
    with np.load(tmp_path / "out.npz") as saved:
        assert saved["ahead"].shape == (2000, 4)
        assert (saved["flags"] >= 8).any()
        for key in ("symbols", "flags", "ahead"):
            assert b"".join(result[key] for result in results) == saved[key].tobytes()


@pytest.mark.quick
def test_encode_reads_and_writes_csv(encoder, points, tmp_path):
    rows = np.vstack([points[:50], [np.nan, 0]])
    np.savetxt(tmp_path / "in.csv", rows, delimiter=",", header="x,y", comments="")
    assert run("encode", LASER, tmp_path / "in.csv", "-o", tmp_path / "out.csv").returncode == 0
    table, expected = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True), encoder.encode(rows)
    np.testing.assert_array_equal(table["symbol"], expected.symbols)
    np.testing.assert_array_equal(table["flags"], expected.flags)
    np.testing.assert_array_equal(table["ahead4"] + 128 * table["unsure4"], expected.ahead[:, 3])


def test_bench_gives_every_figure():
    done = run("bench", LASER, "--transport", "ipc", "--seconds", 0.02, "--json")
    assert done.returncode == 0, done.stderr
    figures = json.loads(done.stdout)
    assert set(figures["kernel"]["ratios"]) == {"rtencoder, horizon 0", "rtencoder, horizon 4"}
    rows = [row for row in figures["pipeline"] if row["name"] == "serve"]
    assert [row["batch"] for row in rows] == [1, 16, 256, 4096, 65_536]
    names = {row["name"] for row in figures["pipeline"]}
    assert names >= {"serve, 8 streams", "serve --spin, 1000 streams", "serve, samples"}
    for row in rows:
        assert set(row["to_relay"]) == {"p50", "p99", "points_a_second"}
        assert list(row["closed_loop_us"]) == list(row["paced_us"]) == ["p50", "p99", "p99.9", "max"]


@pytest.mark.quick
def test_inspect(laser):
    summary = json.loads(run("inspect", LASER, "--json").stdout)
    assert (summary["alphabet"], summary["horizon"]) == (2, 4)
    assert summary["reference_points"] == laser.reference_points.tolist()
    assert summary["reference_symbols"] == laser.reference_symbols.tolist()
    assert "t = [[0, 0], [0, 1]]" in run("inspect", LASER).stdout


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["inspect", "missing.msgpack"], "No such file"),
        (["build", "lazer", "-o", "p"], "unknown system 'lazer'"),
        (["build", "laser", "-o", "no/folder/p"], "no folder"),
        (["build", "laser", "-o", "p", "--set", "q=1"], "no parameter 'q'"),
        (["build", "laser", "-o", "p", "--set", "m"], "NAME=NUMBER"),
        (["build", "laser", "-o", "p", "--horizon", "99"], "horizon must be from 0 to 16"),
        (["serve", LASER, "--in", "localhost:1"], "not an endpoint"),
        (["serve", LASER, "--in", "tcp://127.0.0.1:70000"], "needs a port"),
        (["transmit", LASER, "--noise", "nan"], "not a finite number"),
        (["transmit", LASER, "--to", "ipc://nobody", "--timeout", "0.2"], "Is the server running"),
        (["receive", LASER, "--from", "ipc://nobody", "--timeout", "0.2"], "nothing came"),
        (["frobnicate"], "No such command"),
    ],
)
def test_errors_are_short_and_name_the_cause(tmp_path, arguments, cause):
    done = run(*arguments, cwd=tmp_path)
    assert_refused(done, cause)
    assert len(done.stderr.splitlines()) <= 2


def test_the_demo_runs_from_its_kept_partition(tmp_path):
    (tmp_path / "rtencoder").mkdir()
    shutil.copy(LASER, tmp_path / "rtencoder" / f"laser-{rtencoder.__version__}.msgpack")
    done = run("demo", env={**os.environ, "XDG_CACHE_HOME": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    for part in (
        "as built last time",
        "predicted next",
        "3000 points",
        "lost: 0",
        "latency",
        "Order out of chaos",
        "intact",
    ):
        assert part in done.stdout
