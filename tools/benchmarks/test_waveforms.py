"""The front end beside scipy.signal, and the reading of long files."""

import timeit

import numpy as np
import pytest
from helpers import LASER
from scipy.signal import find_peaks, lfilter, oaconvolve

import rtencoder
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.systems.catalogue import open_flow
from rtencoder.systems.signals import signal_of

SCOPE = LASER.parent / "recording-v1.msgpack"
FLOW = open_flow("rossler")
TRACE = np.concatenate(
    [part for part, _ in waveform(signal_of(FLOW), [FLOW.run(FLOW.start()[None], 2600)[100:, 0]], 80)]
)
TRACE = np.round(255 * (TRACE - TRACE.min()) / np.ptp(TRACE))


@pytest.mark.parametrize("kind", [np.int16, np.float32])
def test_front_end(kind):
    front, samples = rtencoder.load(SCOPE).front_end, np.tile(TRACE, 5).astype(kind)
    smoothing = np.trim_zeros(front.taps[1, ::-1, 0])

    def with_scipy(smooth):
        smoothed = smooth()
        peaks = find_peaks(smoothed, distance=40)[0]
        return smoothed[peaks], smoothed[peaks] - smoothed[peaks - 40]

    work = {
        "rtencoder": lambda: Sampler(front).points(samples),
        "lfilter": lambda: with_scipy(lambda: lfilter(smoothing, 1, samples)),
        "oaconvolve": lambda: with_scipy(lambda: oaconvolve(samples, smoothing, "same")),
    }
    assert len(work["rtencoder"]()[0]) == pytest.approx(len(work["lfilter"]()[0]), rel=0.01)
    rates = {name: len(samples) / min(timeit.repeat(call, number=1, repeat=15)) for name, call in work.items()}
    for name, rate in rates.items():
        print(f"\n{kind.__name__} {name}: {rate / 1e6:.0f} million samples a second", end="")
    assert max(rates, key=rates.get) == "rtencoder"


@pytest.mark.parametrize("rows", [10**6, 10**7])
def test_encoding_a_long_csv(measured, tmp_path, rows):
    with open(tmp_path / "scope.csv", "w") as file:
        file.write("Time (s),CH1 (V)\n")
        file.writelines(f"{i * 1e-6:.6f},{value}\n" for i, value in enumerate(np.resize(TRACE, rows).tolist()))
    done = measured("encode", SCOPE, tmp_path / "scope.csv", "-o", tmp_path / "out.csv")
    print(f"\n{rows:.0e} rows: {done.seconds:.1f} s, {done.megabytes:.0f} MB")
    assert len((tmp_path / "out.csv").read_text().splitlines()) == pytest.approx(rows / 80, rel=0.01)
