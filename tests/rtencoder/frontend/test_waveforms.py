import naive
import numpy as np
import pytest
import zmq
from helpers import LASER, call, run, wire
from hypothesis import given, settings
from hypothesis import strategies as st

from rtencoder import Client, RtencoderError
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.partition.file import dumps, loads
from rtencoder.partition.model import FrontEnd
from rtencoder.server.launch import child, local_server


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    period=st.sampled_from([0.0, 0.0, 2.0, 17.3]),
    stride=st.integers(1, 4),
    channels=st.integers(1, 2),
    cuts=st.lists(st.integers(0, 600)),
)
def test_the_sampler_equals_naive_and_ignores_the_cuts(seed, period, stride, channels, cuts):
    rng = np.random.default_rng(seed)
    samples = np.sin(np.arange(600) / 5)[:, None] + 0.1 * rng.normal(size=(600, channels))
    front = FrontEnd(rng.random((3, 9, channels)), 4, ("a", "b")[:channels], period, period / 3, 0.1, 0.5, stride)
    points, index = Sampler(front).points(samples)
    expected = naive.section(front, samples)
    assert len(expected) > 10
    np.testing.assert_allclose(np.column_stack([points, index]), expected, atol=1e-9)
    sampler = Sampler(front)
    parts = [sampler.points(part) for part in np.split(samples, sorted(cuts))]
    assert b"".join(part.tobytes() for part, _ in parts) == points.tobytes()
    np.testing.assert_array_equal(np.concatenate([part for _, part in parts]), index)


def test_a_start_on_the_section_chatter_and_nan():
    sampler = Sampler(FrontEnd(np.ones((3, 1, 1)), 0, ("x",), hysteresis=0.5))
    points, index = sampler.points([0, 0, 1, -1, 0.1, -0.1, 0.1, 1, -1, np.nan, np.nan, 1, -1, 3])
    assert index.tolist() == [4, 9, 12]
    assert np.isnan(points[:, 0]).tolist() == [False, True, False]


def test_a_version_1_file_with_a_front_end_opens_whole():
    data = (LASER.parent / "recording-v1.msgpack").read_bytes()
    assert loads(data).front_end.columns == ("CH1",)
    assert dumps(loads(data)) == data


def test_served_samples_equal_the_encoded_file(scope, trace, tmp_path):
    np.save(tmp_path / "trace.npy", trace)
    assert call("encode", scope, tmp_path / "trace.npy", "-o", tmp_path / "out.npz").returncode == 0
    with (
        local_server(scope) as (_, ends),
        Client(ends["in"], ends["out"]) as client,
        np.load(tmp_path / "out.npz") as saved,
    ):
        for size, kind in ((7, np.int16), (960, np.float32)):
            replies = []
            for first in range(0, len(trace), size):
                client.send_samples(trace[first : first + size].astype(kind), end=first + size >= len(trace))
                replies.append(client.receive())
            for key in ("symbols", "flags", "ahead", "index"):
                np.testing.assert_array_equal(np.concatenate([getattr(reply, key) for reply in replies]), saved[key])
        client.send_samples(trace[1000:], seq=1000, end=True)
        reply = client.receive()
        assert reply.lost_samples == 1000
        np.testing.assert_array_equal(reply.index[-200:], saved["index"][-200:])
        with child("transmit", scope, "--to", ends["in"], "--replay", tmp_path / "trace.npy"):
            replies = [client.receive(), client.receive()]
        np.testing.assert_array_equal(np.concatenate([reply.symbols for reply in replies]), saved["symbols"])


def test_a_models_partition_takes_no_samples(server):
    with Client(server[1]["in"], server[1]["out"]) as client:
        client.send_samples([1.0, 2.0])
        with pytest.raises(RtencoderError, match="takes points"):
            client.receive()


def test_transmit_simulates_a_waveform(laser):
    with wire(zmq.PULL, "tcp://127.0.0.1:*", bind=True) as pull:
        for options in ([], ["--waveform", 32]):
            assert (
                run("transmit", LASER, "--to", pull.sock.last_endpoint.decode(), "--count", 50, *options).returncode
                == 0
            )
        points, samples = np.frombuffer(pull.receive()["points"]), np.frombuffer(pull.receive()["samples"])
    np.testing.assert_allclose(samples[::32], points[::2], atol=1e-6)
