"""A link over one wire, in one process, with impairments that do not use the product's channel."""

import shutil
import subprocess
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytest
from scipy.signal import butter, lfilter

from rtencoder import Encoder
from rtencoder.frontend.detection.detector import Detector
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.listening import listen
from rtencoder.link.training import learn_any_run, learn_steered_run
from rtencoder.link.transmitter import Transmitter
from rtencoder.systems.free_run import run_free
from rtencoder.systems.signals import mean_cycle, open_signal

_GNU_RADIO_CHANNEL = """
import sys
from gnuradio import blocks, channels, gr
source, sink, noise, epsilon, seed = sys.argv[1], sys.argv[2], *map(float, sys.argv[3:])
model = channels.channel_model(noise * 2**0.5, 0.0, epsilon, [1.0, 0, 0, 0, 0, 0.3], int(seed))
graph, out = gr.top_block(), blocks.file_sink(4, sink)
graph.connect(blocks.file_source(4, source), blocks.float_to_complex(), model, blocks.complex_to_real(), out)
graph.run()
out.close()
"""


@dataclass
class Run:
    samples: np.ndarray
    starts: np.ndarray
    symbols: np.ndarray
    bits: int

    def deviation(self, ebn0):
        return np.sqrt(self.samples.var() * len(self.samples) / (2 * self.bits * 10 ** (ebn0 / 10)))

    def noisy(self, ebn0, seed=0):
        return self.samples + self.deviation(ebn0) * np.random.default_rng(seed).standard_normal(len(self.samples))

    def impaired(self, ebn0, cycle, seed=0):
        """Inverted, AC coupled at a fiftieth of the cycle rate, late, and in 16 bits; and how late."""
        rng = np.random.default_rng([seed, 1])
        late = int(rng.integers(1, 2000 * cycle))
        x = lfilter(*butter(1, 0.02, "high", fs=cycle), np.concatenate([np.zeros(late), -self.samples, np.zeros(999)]))
        x += self.deviation(ebn0) * rng.standard_normal(len(x))
        return np.round(x / np.abs(x).max() * rng.uniform(3000, 30000) + rng.uniform(-1000, 1000)), late

    def places(self, found, late=0):
        """Which cycle that was sent each found one is, or -1."""
        middles = (self.starts[1:] + self.starts[:-1]) / 2
        places = np.searchsorted(middles, found.index - late)
        return np.where(np.abs(self.starts[places] - (found.index - late)) < 2 * self.starts[1], places, -1)

    def wrong(self, found, late=0):
        places = self.places(found, late)
        return (found.symbols != self.symbols[places]) | (places < 0)


class Link:
    def __init__(self, partition, signal, cycle):
        self.partition, self.signal, self.cycle = partition, open_signal(partition, signal), cycle
        self.encoder = Encoder(partition)

    @cached_property
    def code(self):
        return Code(make_graph(self.partition))

    @cached_property
    def steered(self):
        return learn_steered_run(self.signal, self.partition, self.code, self.cycle)

    @cached_property
    def free(self):
        return learn_any_run(self.signal, self.partition, self.cycle)

    def send(self, message, seed=0, ppm=0):
        chunks = Transmitter(self.signal.flow, self.partition, self.code, seed).send(message)
        return self._sample(chunks, ppm, 8 * len(message))

    def run_free(self, count, seed=0, ppm=0):
        return self._sample(run_free(self.signal.flow, self.partition, seed, count), ppm, count)

    def _sample(self, chunks, ppm, bits):
        points, cycle = np.concatenate(list(chunks)), mean_cycle(self.signal.flow, self.partition)
        parts = waveform(self.signal, [points], self.cycle * (1 + 1e-6 * ppm), cycle)
        samples, lengths = map(np.concatenate, zip(*parts, strict=True))
        return Run(samples, np.cumsum(lengths) - lengths, self.encoder.encode(points).symbols, bits)

    def detect(self, samples, cylinders=None):
        return Detector(cylinders or self.free, self.encoder).feed(samples, last=True)

    def receive(self, samples):
        """The message and its missing spans, or None and []; and the line's report."""
        chunks = np.array_split(samples, 1 + len(samples) // (1 << 18))
        receiver, line = listen(self.partition, self.code, self.steered, chunks)
        return (*(receiver.message() if receiver.header else (None, [])), line)


def gnu_radio_python():
    python = shutil.which("python3", path="/usr/bin")
    if not python or subprocess.run([python, "-c", "import gnuradio.zeromq"], capture_output=True).returncode:
        pytest.skip("GNU Radio is not installed for the system's Python")
    return python


def through_gnu_radio(source, sink, noise, ppm, seed=0):
    """Its channel model, on files of float32: noise of this deviation, a clock error, and an echo."""
    command = [gnu_radio_python(), "-c", _GNU_RADIO_CHANNEL, source, sink, noise, 1 + 1e-6 * ppm, seed + 1]
    subprocess.run(list(map(str, command)), check=True, timeout=120)


def through_sox(source, sink, rate=44100):
    """To another rate, through a band filter, and quieter."""
    if not shutil.which("sox"):
        pytest.skip("sox is not installed")
    effects = ["highpass", 20, "lowpass", 6000, "vol", 0.3, "rate", rate]
    subprocess.run(list(map(str, ["sox", "-R", source, sink, *effects])), check=True, timeout=120)
