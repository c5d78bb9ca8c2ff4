"""A message as a waveform: in one process, through files and pipes, and through the server."""

import re
import subprocess
import sys

import numpy as np
import pytest
import sigmf
import zmq
from helpers import LASER, assert_refused, call, run, send_message, wire
from lines import through_gnu_radio, through_sox
from scipy.io import wavfile
from scipy.signal import butter, lfilter, welch

from rtencoder import Client
from rtencoder.files.signal import read_signal
from rtencoder.files.table import Reading, Table
from rtencoder.files.writing.samples import write_rows
from rtencoder.link.frames import PAYLOAD
from rtencoder.link.line import Line
from rtencoder.link.listening import listen
from rtencoder.link.modem import message_cycles
from rtencoder.server.launch import child, local_server
from rtencoder.server.streams import MAX_DETECTORS
from rtencoder.systems.signals import mean_cycle

MESSAGE = np.random.default_rng(0).bytes(2 * PAYLOAD + 100)
INTENSITY = "--waveform", 32, "--signal", "I"


@pytest.mark.parametrize("ppm", [-500, 500])
def test_the_receiver_finds_and_reports_the_line(link, ppm):
    sent = link.send(MESSAGE, ppm=ppm)
    data, missing, line = link.receive(sent.impaired(14, link.cycle)[0])
    assert (data, missing, line["locks"], line["inverted"]) == (MESSAGE, [], 1, True)
    assert line["drift_ppm"] == pytest.approx(ppm, abs=150)
    assert message_cycles(link.code, len(MESSAGE)) == pytest.approx(len(sent.symbols), abs=50)
    assert line["ecn0_db"] + 10 * np.log10(len(sent.symbols) / sent.bits) == pytest.approx(14, abs=0.7)


@pytest.mark.parametrize("fault", ["dropout", "cycle cut", "third of a cycle cut", "level falls"])
def test_a_fault_loses_at_most_the_frame_that_it_touches(link, fault):
    samples, cycle = link.send(MESSAGE).noisy(16), link.cycle
    place = int(0.65 * len(samples))
    if fault == "dropout":
        samples[place : place + 2000 * cycle] = 0
    elif fault == "level falls":
        samples[place:] *= 0.2
    else:
        samples = np.delete(samples, slice(place, place + (cycle if fault == "cycle cut" else cycle // 3)))
    data, missing, _ = link.receive(samples)
    assert missing in ([], [range(PAYLOAD, 2 * PAYLOAD)])
    assert data == (MESSAGE[:PAYLOAD] + bytes(PAYLOAD) + MESSAGE[2 * PAYLOAD :] if missing else MESSAGE)


def test_below_the_threshold_no_byte_is_wrong_unless_it_is_listed(laser_link):
    sent, outcomes = laser_link.send(MESSAGE), set()
    for seed, ebn0 in enumerate([3, 6, 8, 9, 9.5, 9.5, 10, 10, 13]):
        data, missing, _ = laser_link.receive(sent.noisy(ebn0, seed))
        outcomes.add("none" if data is None else "part" if missing else "all")
        for place in np.flatnonzero(np.frombuffer(data or MESSAGE, np.uint8) != np.frombuffer(MESSAGE, np.uint8)):
            assert any(place in span for span in missing)
    assert outcomes == {"none", "part", "all"}


def carried(link, points, **impairments):
    cycle = mean_cycle(link.signal.flow, link.partition)
    return np.concatenate(list(Line(**impairments).carry(link.signal, [points], link.cycle, cycle, 2.0, 0)))


def test_the_line_does_what_its_options_say(laser_link, points):
    clean = carried(laser_link, points[:8000])
    noise = carried(laser_link, points[:8000], ebn0=10) - clean
    assert clean.var() * len(clean) / (2 * noise.var() * 4000) == pytest.approx(10, rel=0.02)
    assert len(carried(laser_link, points[:8000], clock_error=500)) == len(clean) + 128
    echoed = carried(laser_link, points[:8000], echo=0.3, echo_delay=1.5)
    np.testing.assert_allclose(echoed[48:], clean[48:] + 0.3 * clean[:-48], atol=1e-12)
    limited, whole = (welch(x, 32, nperseg=512)[1] for x in (carried(laser_link, points[:8000], band=2), clean))
    np.testing.assert_allclose((limited / whole)[[16, 32]], [1, 0.5], rtol=0.05)
    assert (limited / whole)[64] < 0.005


def test_an_echo_and_a_band_limit_are_equalised(link):
    samples = link.send(MESSAGE).samples
    heard = lfilter(*butter(4, 2.5, fs=link.cycle), lfilter([1, *[0] * (link.cycle // 2), 0.4], 1, samples))
    noise = 0.3 * heard.std() * np.random.default_rng(0).standard_normal(len(heard))
    assert link.receive(heard + noise)[:2] == (MESSAGE, [])


def test_through_sox(link, tmp_path):
    write_rows(tmp_path / "sent.wav", [link.send(MESSAGE).noisy(18)[:, None]], 1, None, print)
    through_sox(tmp_path / "sent.wav", tmp_path / "heard.wav")
    chunks, resampled = read_signal(tmp_path / "heard.wav", Reading(), "x", print)
    assert listen(link.partition, link.code, link.steered, chunks, resampled)[0].message() == (MESSAGE, [])


def test_through_gnu_radios_channel_model(link, tmp_path):
    sent = link.send(MESSAGE)
    sent.samples.astype(np.float32).tofile(tmp_path / "sent")
    through_gnu_radio(tmp_path / "sent", tmp_path / "heard", sent.deviation(16), 400)
    assert link.receive(np.fromfile(tmp_path / "heard", np.float32).astype(float))[:2] == (MESSAGE, [])


@pytest.mark.parametrize("name", ["a.wav", "a.npy", "a.sigmf", "a.sigmf-meta"])
def test_others_read_what_is_written_and_so_do_we(tmp_path, name):
    values, path = 5 + np.sin(np.arange(1000.0))[:, None], tmp_path / name
    assert write_rows(path, np.split(values, [0, 300]), 1, 8000, print) == 1000
    if name == "a.wav":
        rate, theirs = wavfile.read(path)
        np.testing.assert_allclose(theirs / 2**14, values[:, 0] - 5, atol=1e-3)
    elif name == "a.npy":
        rate, theirs = None, np.load(path)
        np.testing.assert_array_equal(theirs, values[:, 0])
    else:
        recording = sigmf.fromfile(str(path))
        recording.validate()
        rate, theirs = recording.get_global_field("core:sample_rate"), recording.read_samples()
        np.testing.assert_allclose(theirs, values[:, 0], rtol=1e-6)
    table = Table(path, Reading(), 1)
    assert table.rate == rate == (None if name == "a.npy" else 8000)
    np.testing.assert_array_equal(table.read()[:, 0], theirs)


def test_a_file_there_and_back(lorenz_path, tmp_path):
    (tmp_path / "message").write_bytes(b"over one wire")
    options = lorenz_path, "--waveform", 24
    done = call("transmit", *options, "--message", tmp_path / "message", "--ebn0", 24, "-o", tmp_path / "s.wav")
    assert done.returncode == 0, done.stderr
    done = call("receive", *options, "--input", tmp_path / "s.wav", "-o", tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == b"over one wire"
    assert float(re.search(r"Eb/N0 ([\d.]+)", done.stderr)[1]) == pytest.approx(24, abs=1)
    wavfile.write(tmp_path / "s.wav", 48000, np.random.default_rng(0).standard_normal(50_000))
    assert_refused(call("receive", *options, "--input", tmp_path / "s.wav", "-o", tmp_path / "none"), "no signal")
    assert not (tmp_path / "none").exists()


def test_a_second_message_in_a_file_is_named(laser_link, tmp_path):
    parts = laser_link.send(b"first").samples, np.zeros(300_000), laser_link.send(b"the second", 1).samples
    np.save(tmp_path / "two.npy", np.concatenate(parts))
    done = call("receive", LASER, *INTENSITY, "--input", tmp_path / "two.npy", "-o", tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == b"first"
    assert "1 more came, of 10 bytes" in done.stderr


def test_a_pipe(tmp_path):
    command = [sys.executable, "-m", "rtencoder", "transmit", LASER, *map(str, INTENSITY), "--message", "-", "-o", "-"]
    wave = subprocess.run(command, input=b"piped", capture_output=True, check=True, timeout=120).stdout
    command[3:] = ["receive", LASER, *map(str, INTENSITY), "--input", "-", "-o", tmp_path / "copy"]
    subprocess.run(command, input=wave, capture_output=True, check=True, timeout=120)
    assert (tmp_path / "copy").read_bytes() == b"piped"


def test_encode_reads_a_signal(laser_link, tmp_path):
    sent = laser_link.run_free(1000)
    np.save(tmp_path / "in.npy", sent.samples)
    done = call("encode", LASER, tmp_path / "in.npy", *INTENSITY, "-o", tmp_path / "out.npz")
    assert done.returncode == 0, done.stderr
    saved, found = np.load(tmp_path / "out.npz"), laser_link.detect(sent.samples)
    for name in ("symbols", "flags", "ahead", "index", "points"):
        np.testing.assert_array_equal(saved[name], getattr(found, name))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["transmit", "--count", 9, "--ebn0", 9], "need --waveform"),
        (["transmit", "--waveform", 32, "-o", "a.wav"], "never ends"),
        (["transmit", "--count", 9, "-o", "a.wav"], "give --waveform"),
        (["transmit", "--count", 9, "--waveform", 32, "-o", "a.mp3"], "must end in"),
        (["transmit", "--count", 9, "--waveform", 32, "--signal", "V"], "it has: ln I, D, I"),
        (["transmit", "--count", 9, "--waveform", 8, "--band", 5], "below 4"),
        (["receive", "--input", "a.wav"], "needs --waveform"),
        (["receive", "--input", "a.wav", "--waveform", 32, "-o", "b"], "cannot read a.wav"),
        (["serve", "--waveform", 3], "needs 4 to"),
        (["serve", "--signal", "I"], "needs --waveform"),
    ],
)
def test_wrong_options_are_named(tmp_path, arguments, cause):
    assert_refused(call(arguments[0], LASER, *arguments[1:], cwd=tmp_path), cause)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def listening():
    with local_server(LASER, *INTENSITY) as (_, endpoints):
        yield endpoints


def test_live(listening, tmp_path):
    done, report = send_message(LASER, listening, tmp_path, MESSAGE, *INTENSITY, "--ebn0", 14, "--clock-error", -500)
    assert done.returncode == 0, done.stderr + report
    assert (tmp_path / "received").read_bytes() == MESSAGE
    assert "drift -500 ppm" in done.stderr


def test_live_through_a_line_that_mirrors_the_symbols(lorenz_path, lorenz_link, tmp_path):
    with (
        local_server(lorenz_path, "--waveform", 24) as (_, ends),
        Client(ends["in"]) as client,
        child("receive", lorenz_path, "--from", ends["out"], "-o", tmp_path / "copy") as receiver,
    ):
        client.send_samples(-lorenz_link.send(b"upside down").noisy(24), end=True)
        assert "inverted" in receiver.communicate(timeout=90)[1]
    assert (tmp_path / "copy").read_bytes() == b"upside down"


@pytest.mark.parametrize("hole", [5 * 32, 3000 * 32])
def test_the_server_counts_on_across_lost_samples(listening, laser_link, hole):
    sent = laser_link.run_free(5000)
    with Client(listening["in"], listening["out"], timeout=60) as client:
        client.send_samples(sent.samples[:32_000])
        client.send_samples(sent.samples[32_000 + hole :], seq=32_000 + hole, end=True)
        first, second = client.receive(), client.receive()
    assert (second.lost_samples, second.lost) == (hole, 0)
    for reply in (first, second):
        assert (reply.flags == 0).sum() > 850
        assert not (sent.wrong(reply) & (reply.flags == 0)).any()


def test_the_server_limits_its_detectors(listening):
    with wire(zmq.DEALER, listening["control"]) as control:
        assert control.ask({"v": 1, "op": "info"})["waveform"] == {"signal": "I", "samples_a_cycle": 32}
        for end in (False, True):
            replies = [
                control.ask({"v": 1, "stream": str(n), "samples": [], "end": end}) for n in range(MAX_DETECTORS + 1)
            ]
            assert [reply.get("error") for reply in replies] == [None] * MAX_DETECTORS + [
                None if end else "too_many_streams"
            ]


def test_receive_does_not_wait_out_a_refused_stream(server, tmp_path):
    with Client(server[1]["in"]) as client:
        client.send_samples([1.0, 2.0])
        client.send_samples([1.0, 2.0], end=True)
        done = run("receive", LASER, "--from", server[1]["out"], "-o", tmp_path / "copy", "--timeout", 10_000)
    assert_refused(done, "start it with --waveform")
    assert "last batch was refused" in done.stderr
