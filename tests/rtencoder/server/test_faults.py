"""A real server, with peers that are slow, wrong, or killed."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import pytest
import zmq
from helpers import LASER, ROOT, assert_refused, batch, run, wire

from rtencoder import Client, RtencoderError
from rtencoder.server.control import MAX_BACKLOG
from rtencoder.server.launch import ANY_PORT, await_ready, child, local_server
from rtencoder.wire.endpoints import is_local
from rtencoder.wire.keys import read_keys


def client_of(endpoints, **options):
    return Client(endpoints["in"], endpoints["out"], endpoints["control"], **options)


def fill(push, message, limit=2000):
    """Send until back-pressure stops it, and return how many went."""
    push.sock.sndtimeo = 500
    for sent in range(limit):
        try:
            push.send(message)
        except zmq.Again:
            return sent
    pytest.fail("the pipeline never pushed back")


def test_each_message_gets_one_answer_in_order(server, points):
    _, endpoints = server
    with wire(zmq.PUSH, endpoints["in"]) as push, wire(zmq.PULL, endpoints["out"]) as pull:
        push.send(batch(points, tag=0))
        push.sock.send_multipart([b"key", b"data"])
        push.send(bytes(16))
        push.send(bytes(40 << 20))
        push.send(batch(points[:1], tag=1))
        answers = [pull.receive() for _ in range(5)]
    assert [answer.get("error") for answer in answers] == [None, "bad_frame", "bad_frame", "too_large", None]
    assert "multipart" in answers[1]["message"]
    assert answers[4]["seq"] == len(points)


def test_the_control_socket_serves_req_and_both_kinds_of_dealer(server, points):
    with wire(zmq.REQ, server[1]["control"]) as req, wire(zmq.DEALER, server[1]["control"]) as dealer:
        assert req.ask({"v": 1, "op": "info"})["alphabet"] == 2
        assert req.ask(b"")["error"] == dealer.ask(b"")["error"] == "bad_frame"
        assert len(dealer.ask(batch(points[:3]))["symbols"]) == 3
        dealer.sock.send(b"", zmq.SNDMORE)
        dealer.send({"v": 1, "op": "stats"})
        assert dealer.sock.recv() == b""
        assert dealer.receive()["points"] == 3


def test_the_client(server, encoder, points):
    with client_of(server[1], stream="mine") as client:
        client.send(np.asfortranarray(points[:20_000]), tag=np.int64(5))
        reply = client.receive()
        np.testing.assert_array_equal(reply.ahead, encoder.encode(points[:20_000]).ahead)
        assert (reply.stream, reply.tag) == ("mine", 5)
        client.send(points[19_990:20_010], seq=19_990)
        reply = client.receive()
        assert (reply.seq, reply.repeated, len(reply.symbols)) == (20_000, 10, 10)
        client.send(points[:5])
        overtaking, reply = client.encode(points[:7].astype(np.float32)), client.receive()
        assert (overtaking.seq, overtaking.lost, len(overtaking.symbols)) == (0, 0, 7)
        assert (reply.seq, reply.lost, len(reply.symbols)) == (20_010, 0, 5)
        assert client.stats()["points"] == 20_022
        with pytest.raises(RtencoderError, match="limit"):
            client.encode(np.zeros((client.info()["limits"]["points"] + 1, 2)))


@pytest.mark.parametrize("call", [Client.info, Client.receive, lambda client: client.send([[0, 0]])])
def test_the_client_times_out_with_a_message(tmp_path, call):
    with Client(*[f"ipc://{tmp_path}/nobody"] * 3, timeout=0.1) as client, pytest.raises(TimeoutError, match="nobody"):
        call(client)


def test_a_late_consumer_meets_back_pressure_and_loses_nothing(server, points):
    _, endpoints = server
    with wire(zmq.PUSH, endpoints["in"], sndhwm=2) as push, client_of(endpoints) as client:
        sent = fill(push, batch(points))
        assert sent < 100
        assert client.stats()["batches"] == 1
        assert [client.receive().seq for _ in range(sent)] == [i * len(points) for i in range(sent)]


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
def test_a_transmitter_that_finishes_before_the_consumer_starts_loses_nothing(tmp_path, transport):
    source = f"ipc://{tmp_path}/in" if transport == "ipc" else ANY_PORT
    with (
        local_server(LASER, "--in", source) as (_, endpoints),
        child("transmit", LASER, "--to", endpoints["in"], "--count", 5000, "--batch", 100) as transmitter,
    ):
        with suppress(subprocess.TimeoutExpired):
            transmitter.wait(3)
        done = run("receive", LASER, "--from", endpoints["out"], "--timeout", 5)
        assert done.returncode == transmitter.wait(10) == 0, done.stderr
        assert "5000 points" in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="the loss is peculiar to Linux")
def test_the_tail_that_zeromq_drops_on_ipc_is_reported(tmp_path, points):
    with local_server(LASER, "--in", f"ipc://{tmp_path}/in") as (_, endpoints), client_of(endpoints) as client:
        with wire(zmq.PUSH, endpoints["in"], linger=2000) as push:
            for _ in range(60):
                push.send(batch(points[:100]))
            assert any(client.stats()["batches"] for _ in range(10_000))
        with pytest.raises(RtencoderError, match=r"dropped its last \d+ bytes"):
            for _ in range(60):
                assert client.receive().lost == 0


def test_a_slow_control_client_is_refused_in_order_and_stalls_no_other(server, points):
    count = MAX_BACKLOG // (6 * len(points)) + 60
    with wire(zmq.DEALER, server[1]["control"], rcvhwm=1, rcvbuf=1 << 16) as slow, client_of(server[1]) as other:
        for tag in range(count):
            slow.send(batch(points, tag=tag))
        for _ in range(3000):
            if (stats := other.stats())["batches"] + stats["errors"] == count:
                break
            time.sleep(0.01)
        answers = [slow.receive() for _ in range(count)]
    assert [answer["tag"] for answer in answers] == list(range(count))
    assert "symbols" in answers[0]
    assert answers[-1]["error"] == "overloaded"


@pytest.mark.parametrize("options", [[], ["--spin"]])
def test_ctrl_c_when_idle(options):
    with local_server(LASER, *options) as (process, endpoints), client_of(endpoints) as client:
        client.send([[0, 0]])
        assert client.receive().flags[0] == 2
        process.send_signal(signal.SIGINT)
        assert process.wait(2) == 0
        assert "0 results not delivered" in process.stderr.read()


def test_sigterm_with_no_consumer_says_what_was_not_delivered(server, points):
    process, endpoints = server
    with client_of(endpoints) as client:
        for _ in range(3):
            client.send(points[:10])
        assert any(client.stats()["batches"] for _ in range(10_000))
    process.terminate()
    assert process.wait(2) == 0
    assert "3 results not delivered" in process.stderr.read()


def test_kills_and_restarts_lose_no_point_uncounted(tmp_path):
    ends = {role: f"ipc://{tmp_path}/{role}" for role in ("in", "out", "control")}
    options = [part for role, endpoint in ends.items() for part in (f"--{role}", endpoint)]
    transmit = "transmit", LASER, "--to", ends["in"], "--rate", 5000

    def follow(client, due, batches=30):
        for _ in range(batches):
            reply = client.receive()
            assert (reply.seq, reply.restart) == (due + reply.lost, False)
            due = reply.seq + len(reply.symbols)
        return due

    with child(*transmit) as transmitter, client_of(ends, timeout=60) as first, client_of(ends, timeout=60) as second:
        with local_server(LASER, *options) as (process, _):
            due = follow(first, 0)
            process.kill()
        with local_server(LASER, *options):  # over the dead server's socket files
            due = follow(first, due, 200)
            first.close()
            joined = second.receive()
            assert (joined.lost, joined.seq >= due) == (0, True)
            follow(second, joined.seq + len(joined.symbols))
            transmitter.kill()
            with child(*transmit):
                reply = next(reply for _ in range(5000) if (reply := second.receive()).restart)
                assert reply.seq == reply.lost == 0


def test_a_stalled_tap_never_holds_up_the_pipeline(points):
    with (
        local_server(LASER, "--tap", ANY_PORT) as (_, endpoints),
        wire(zmq.SUB, endpoints["tap"], subscribe=b"", rcvhwm=1) as tap,
        client_of(endpoints) as client,
    ):
        for _ in range(300):
            client.send(points)
            assert client.receive().lost == 0
        assert len(tap.receive()["symbols"]) == len(points)


def test_every_socket_can_connect_instead(tmp_path, points):
    ends = {role: f"ipc://{tmp_path}/{role}" for role in ("in", "out", "control")}
    options = [part for role, endpoint in ends.items() for part in (f"--{role}", endpoint, "--connect", role)]
    with local_server(LASER, *options), client_of(ends, bind=True) as client:
        client.send(points[:5])
        assert len(client.receive().symbols) == 5
        assert client.stats()["points"] == 5


def test_a_port_or_path_in_use_is_an_error(tmp_path):
    (tmp_path / "notes").write_text("precious")
    with local_server(LASER, "--control", f"ipc://{tmp_path}/live") as (_, endpoints):
        for taken in (endpoints["in"], endpoints["control"], f"ipc://{tmp_path}/notes"):
            assert_refused(run("serve", LASER, "--in", taken, "--out", ANY_PORT, "--control", ANY_PORT), "in use")
        with client_of(endpoints) as client:
            assert client.info()["horizon"] == 4
    assert (tmp_path / "notes").read_text() == "precious"


def test_which_endpoints_are_open_to_other_machines():
    assert all(map(is_local, ["tcp://127.0.0.1:1", "tcp://[::1]:1", "tcp://localhost:*", "ipc://x"]))
    assert not any(map(is_local, ["tcp://*:1", "tcp://0.0.0.0:1", "tcp://eth0:1", "tcp://[::]:1"]))


def test_curve_lets_in_only_allowed_keys(tmp_path, points):
    for name in ("server", "friend", "stranger"):
        assert run("keygen", tmp_path / name).returncode == 0
    assert_refused(run("keygen", tmp_path / "server"), "exists")
    assert (tmp_path / "server.key_secret").stat().st_mode & 0o077 == 0
    with local_server(LASER, "--key", tmp_path / "server.key_secret", "--allow", tmp_path / "friend.key") as (
        process,
        endpoints,
    ):
        keys = {
            name: {"key": tmp_path / f"{name}.key_secret", "server_key": tmp_path / "server.key"}
            for name in ("friend", "stranger")
        }
        for options, cause in (({}, "need --key"), (keys["stranger"], "refuses this client's key")):
            with client_of(endpoints, timeout=1, **options) as client, pytest.raises(TimeoutError, match=cause):
                client.info()
        with client_of(endpoints, **keys["friend"]) as client:
            client.send(points[:5])
            assert len(client.receive().symbols) == 5
        process.terminate()
        assert process.wait(2) == 0
        assert read_keys(tmp_path / "stranger.key")[0].decode() in process.stderr.read()


def test_nothing_compiles_or_loads_after_ready(points, tmp_path):
    log = tmp_path / "log"
    command = [sys.executable, "-u", "-X", "importtime", "-m", "rtencoder", "serve", LASER]
    command += ["--in", ANY_PORT, "--out", ANY_PORT, "--control", ANY_PORT]
    environment = {**os.environ, "NUMBA_DEBUG_CACHE": "1"}  # every kernel that is compiled or loaded is logged
    with (
        open(log, "w") as out,
        subprocess.Popen(command, stdout=out, stderr=subprocess.PIPE, text=True, env=environment) as process,
    ):
        try:
            with client_of(await_ready(process)) as client:
                at_ready = log.read_text()
                for batch_of in (points, points[:1], points[:0], points.astype(np.float32), [[np.nan, 1e200]]):
                    client.encode(batch_of)
                client.stats()
        finally:
            process.terminate()
        assert "import time" not in process.stderr.read()
    assert "[cache]" in at_ready
    assert log.read_text() == at_ready


def test_several_servers_share_streams(tmp_path, encoder, points):
    front, back = f"ipc://{tmp_path}/front", f"ipc://{tmp_path}/back"
    with local_server(LASER) as (_, one), local_server(LASER) as (_, two), wire(zmq.PUSH, front) as push:
        command = [sys.executable, ROOT / "examples" / "share_streams.py", front, back]
        with (
            subprocess.Popen(command + [f"{e['in']},{e['out']}" for e in (one, two)]) as sharer,
            Client(source=back) as client,
        ):
            try:
                for first in range(0, 1000, 100):
                    for name in "abcdef":
                        push.send(batch(points[first : first + 100], stream=name))
                replies = [client.receive() for _ in range(60)]
            finally:
                sharer.terminate()
        for endpoints in (one, two):
            with client_of(endpoints) as control:
                assert 0 < control.stats()["streams"] < 6
    for name in "abcdef":
        symbols = np.concatenate([reply.symbols for reply in replies if reply.stream == name])
        np.testing.assert_array_equal(symbols, encoder.encode(points[:1000]).symbols)


def test_the_small_client_example(server):
    command = [sys.executable, ROOT / "examples" / "client.py", server[1]["control"]]
    lines = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True).stdout.splitlines()
    assert "symbol 1 flags 0 next [1, 1, 1, 1]" in lines[0]
    assert "symbol 0 flags" in lines[1]
