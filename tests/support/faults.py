"""What a sound card and its software do to a signal at 48 kHz, whose full scale is 1 and whose peaks are at 1/2."""

import io

import numpy as np
import soundfile
from scipy.signal import fftconvolve

RATE = 48_000


def levelled(samples):
    centred = samples - samples.mean()
    return centred / (2 * np.abs(centred).max())


def amplified(x, rng, db):
    return np.clip(x * 10 ** (db / 20), -1, 1)


def dropped(x, rng, every, count=1):
    return x[(np.arange(len(x)) + rng.integers(every)) % every >= count]


def padded(x, rng, every, count):
    return np.insert(x, np.arange(rng.integers(1, every), len(x), every).repeat(count), 0.0)


def clicked(x, rng, a_second, width=1):
    x, places = x.copy(), np.arange(rng.integers(RATE // a_second), len(x) - width, RATE // a_second)
    x[places[:, None] + np.arange(width)] = rng.choice([-1, 1], (len(places), 1))
    return x


def mp3(x, rng, kilobits):
    coded, level = io.BytesIO(), min(0.99, (320 - kilobits) / 288)
    soundfile.write(coded, x, RATE, format="MP3", compression_level=level, bitrate_mode="CONSTANT")
    return soundfile.read(io.BytesIO(coded.getvalue()))[0]


def reverberant(x, rng, seconds, strength=1.0):
    """With echoes that have this share of the signal's power, and die by 60 dB in so many seconds."""
    tail = rng.standard_normal(int(seconds * RATE)) * np.geomspace(1, 1e-3, int(seconds * RATE))
    echoes = fftconvolve(x, tail)[: len(x)]
    return (x + echoes * np.sqrt(strength * x.var() / echoes.var())) / 2


# Those that a message must survive.
MILD = {
    "8 dB too loud": (amplified, 8),
    "9 dB too loud": (amplified, 9),
    "10 dB too loud": (amplified, 10),
    "a sample dropped in 4096": (dropped, 4096),
    "two zeros after each 1920": (padded, 1920, 2),
    "three clicks a second": (clicked, 3),
    "MP3 at 128 kb/s": (mp3, 128),
}
# Other sizes of the same.
HARSHER = {
    "12 dB too loud": (amplified, 12),
    "14 dB too loud": (amplified, 14),
    "a sample dropped in 1000": (dropped, 1000),
    "two dropped in 4096": (dropped, 4096, 2),
    "four dropped in 8192": (dropped, 8192, 4),
    "four zeros after each 4096": (padded, 4096, 4),
    "ten clicks a second": (clicked, 10),
    "three clicks of 3 samples": (clicked, 3, 3),
    "MP3 at 64 kb/s": (mp3, 64),
}


def heard(sent, fault, seed, ebn0=None):
    """A `Run` after a fault, and then noise, in 16 bits."""
    (distort, *sizes), rng = fault, np.random.default_rng([seed, 7])
    x = distort(levelled(sent.samples), rng, *sizes)
    if ebn0 is not None:
        x = x + np.sqrt(x.var() * len(x) / (2 * sent.bits * 10 ** (ebn0 / 10))) * rng.standard_normal(len(x))
    return np.round(x * 32767)


def recorder_faults(spread, cycle):
    """Each kind's name, and a function of `record(clock=1)`, which gives clean samples (n, 1). Hum is 3% rms."""

    def humming(record, period):
        samples = record()
        return samples + 0.03 * 2**0.5 * spread * np.sin(2 * np.pi * np.arange(len(samples)) / cycle / period)[:, None]

    for sign in (1, -1):
        yield "gain", lambda record, sign=sign: (1 + 0.1 * sign) * record()
        yield "offset", lambda record, sign=sign: record() + 0.2 * sign * spread
        yield "clock", lambda record, sign=sign: record(1 + 0.01 * sign)
    for period in (0.37, 4.3, 60):  # in cycles
        yield "hum", lambda record, period=period: humming(record, period)
