"""Messages of 10 kB as waveforms: twenty seeds through each channel, the receiver's speed, and other oscillators."""

import time
from collections import Counter

import numpy as np
import pytest
from built import preset
from helpers import LASER
from lines import Link, through_gnu_radio, through_sox
from scipy.signal import resample_poly

import rtencoder
from rtencoder.files.signal import read_signal
from rtencoder.files.table import Reading
from rtencoder.files.writing.samples import write_rows
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.listening import listen
from rtencoder.link.receiver import Receiver
from rtencoder.systems.presets import PRESETS

SEEDS = range(100, 120)


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    lorenz = tmp_path_factory.mktemp("lorenz") / "lorenz.msgpack"
    rtencoder.save(preset("lorenz"), lorenz)
    return {"laser": (LASER, "I", 32), "lorenz": (lorenz, "x", 24)}


def open_link(paths, name):
    return Link(rtencoder.load(paths[name][0]), *paths[name][1:])


def intact(message, data, missing):
    """Whatever is not listed as missing must be right."""
    expected = bytearray(message)
    for span in missing:
        expected[span.start : span.stop] = bytes(len(span))
    assert data in (None, expected)
    return data is not None and not missing


def through_files(link, sent, ebn0, seed, folder):
    write_rows(folder / "sent.wav", [sent.noisy(ebn0, seed)[:, None]], 1, None, print)
    through_sox(folder / "sent.wav", folder / "heard.wav", (44100, 96000)[seed % 2])
    chunks, resampled = read_signal(folder / "heard.wav", Reading(), "x", print)
    receiver = listen(link.partition, link.code, link.steered, chunks, resampled)[0]
    yield "sox", receiver.message() if receiver.header else (None, [])
    sent.samples.astype(np.float32).tofile(folder / "sent")
    through_gnu_radio(folder / "sent", folder / "heard", sent.deviation(ebn0), (-400, 400)[seed % 2], seed)
    yield "GNU Radio", link.receive(np.fromfile(folder / "heard", np.float32).astype(float))[:2]


@pytest.mark.parametrize(
    ("name", "guard", "white", "impaired", "foreign"),
    [
        ("laser", 0.07, (12, 11, 10, 9), (14, 12, 11, 10), 14),
        ("laser", 0.2, (10, 9), (10, 9), None),
        ("lorenz", 0.07, (10, 9), (16, 11, 10, 9), 16),
    ],
)
def test_twenty_seeds(paths, tmp_path, name, guard, white, impaired, foreign):
    link, good, errors, cycles = open_link(paths, name), Counter(), Counter(), 0
    link.code = Code(make_graph(link.partition, guard=guard))
    for seed in SEEDS:
        message = np.random.default_rng(seed).bytes(10_000)
        sent = link.send(message, seed)
        cycles += len(sent.symbols)
        for ebn0 in white:
            good[f"white, {ebn0} dB"] += intact(message, *link.receive(sent.noisy(ebn0, seed))[:2])
        found = link.detect(sent.noisy(10, seed), link.steered)
        errors.update(wrong=sent.wrong(found).sum(), unflagged=(sent.wrong(found) & (found.flags == 0)).sum())
        for tool, outcome in through_files(link, sent, foreign, seed, tmp_path) if foreign else ():
            good[f"{tool}, {foreign} dB"] += intact(message, *outcome)
        sent = link.send(message, seed, (-500, 500)[seed % 2])
        for ebn0 in impaired:
            good[f"impaired, {ebn0} dB"] += intact(message, *link.receive(sent.impaired(ebn0, link.cycle, seed)[0])[:2])
        if foreign:
            receiver, samples = Receiver(link.partition, link.code), sent.impaired(foreign, link.cycle, seed)[0]
            receiver.feed(link.detect(-samples if link.free.ambiguous else samples), detected=True)
            receiver.flush()
            good[f"impaired, the server's detector, {foreign} dB"] += receiver.complete
    print(f"\n{name}, guard {guard}: {len(SEEDS) * 80_000 / cycles:.3f} bits a cycle; intact: {dict(good)}")
    print(f"at 10 dB, {errors['wrong'] / cycles:.1e} of symbols are wrong, {errors['unflagged']} of them unflagged")
    assert good[f"white, {white[0]} dB"] == good[f"impaired, {impaired[0]} dB"] == len(SEEDS)
    assert all(count == len(SEEDS) for line, count in good.items() if line.endswith(f", {foreign} dB"))


@pytest.mark.parametrize("name", ["laser", "lorenz"])
def test_speed_and_memory(paths, measured, tmp_path, name):
    link = open_link(paths, name)
    for size in (10_000, 100_000):
        message = np.random.default_rng(0).bytes(size)
        samples = link.send(message).noisy(14)
        write_rows(tmp_path / "s.wav", [samples[:, None]], 1, None, print)
        options = "--waveform", link.cycle, "--signal", link.signal.name, "--input", tmp_path / "s.wav"
        done = measured("receive", paths[name][0], *options, "-o", tmp_path / "copy")
        assert (tmp_path / "copy").read_bytes() == message
        print(f"\n{name}, {len(samples)} samples: `receive` takes {done.seconds:.1f} s and {done.megabytes:.0f} MB")
    for who, work in (("receiver", link.receive), ("resample_poly", lambda x: resample_poly(x, 147, 160))):
        work(samples[:100_000])
        start = time.perf_counter()
        work(samples)
        print(f"{who}: {len(samples) / (time.perf_counter() - start) / 1e6:.1f} million samples a second")


@pytest.mark.parametrize(
    ("name", "signal"), [("laser", "I"), *((n, None) for n in PRESETS if n not in ("henon", "ikeda"))]
)
def test_free_runs(name, signal, request):
    link = Link(preset(name), signal, 32)
    run, message = link.run_free(50_000, 300, 200), np.random.default_rng(100).bytes(2000)
    for ebn0 in (None, 20):
        found = link.detect(run.noisy(ebn0) if ebn0 else run.samples)
        wrong, flagged = run.wrong(found), found.flags != 0
        print(f"\n{name} {link.signal.name}, {ebn0} dB: {flagged.mean():.1%} flagged, {(wrong & ~flagged).sum()} wrong")
        assert np.mean(wrong & ~flagged) < 0.001
        assert flagged.mean() < 0.5
    sent = link.send(message, 100, 200)
    levels = [ebn0 for ebn0 in range(12, 41, 4) if intact(message, *link.receive(sent.noisy(ebn0))[:2])]
    print(f"2 kB intact at {levels} dB")
    if name == "colpitts":
        request.applymarker(pytest.mark.xfail(reason="a graze may be read as one more cycle; see docs/benchmarks.md"))
    assert levels[-3:] == [32, 36, 40]
