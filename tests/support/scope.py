"""Simulated recordings of a model, and how far a recording's partition agrees with the model's own."""

from dataclasses import dataclass

import numpy as np

from rtencoder import Encoder
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.systems.free_run import run_free
from rtencoder.systems.signals import signal_of


@dataclass
class Trace:
    """A clean signal; and where the model's cycles start, with their symbols, or -1 if the model is unsure."""

    samples: np.ndarray
    starts: np.ndarray
    symbols: np.ndarray

    @classmethod
    def of(cls, flow, partition, cycles, rate=50.3, signal=None, seed=0):
        points = np.concatenate(list(run_free(flow, partition, seed, cycles)))
        samples, lengths = map(np.concatenate, zip(*waveform(signal_of(flow, signal), [points], rate), strict=True))
        result = Encoder(partition, 0).encode(points)
        return cls(samples, np.cumsum(lengths) - lengths, np.where(result.flags == 0, result.symbols.astype(int), -1))

    def digitised(self, noise, seed=0):
        """In 8 bits, with noise as a share of the range."""
        x = self.samples + noise * np.ptp(self.samples) * np.random.default_rng(seed).standard_normal(len(self.samples))
        return Trace(np.round(255 * (x - x.min()) / np.ptp(x)), self.starts, self.symbols)

    def part(self, first, cycles):
        low, high = int(self.starts[first]), int(self.starts[first + cycles])
        return Trace(self.samples[low:high], self.starts[first:][:cycles] - low, self.symbols[first:][:cycles])

    def judge(self, partition, context=0):
        """The shares of points that are wrong without a flag, and flagged; up to a shift, and to the symbols' names.

        With a `context`, the model's symbol may depend on so many of the recording's on either side: a recoding.
        """
        points, index = Sampler(partition.front_end).points(self.samples)
        result, wrong = Encoder(partition, 0).encode(points), len(points)
        cycle, around = np.diff(self.starts).mean(), range(-context, context + 1)
        sure = np.all([np.roll(result.flags == 0, n) for n in around], axis=0)
        words = sum(np.roll(result.symbols, n).astype(int)[sure] * 8 ** (n + context) for n in around)
        for late in np.arange(0, 1, 0.125) * cycle:
            for shift in range(-4, 4):
                truth = self.symbols.take(np.searchsorted(self.starts, index[sure] + late) + shift, mode="clip")
                counts = np.zeros((8 ** len(around), 9), dtype=int)
                np.add.at(counts, (words, truth), 1)
                wrong = min(wrong, int(counts[:, :8].sum() - counts[:, :8].max(axis=1).sum()))
        return wrong / max(1, len(points)), float(1 - sure.mean()) if len(points) else 1.0
