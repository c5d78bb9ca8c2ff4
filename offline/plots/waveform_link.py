"""A waveform's error rates against Eb/N0, and its spectrum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.signal import welch
from scipy.stats import binomtest, norm

from offline.plots.style import COLOURS, plain
from rtencoder.common.arrays import Floats
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.detector import Detector
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.kernels.encoder import Encoder
from rtencoder.link.code import Code
from rtencoder.link.frames import PAYLOAD
from rtencoder.link.receiver import Receiver
from rtencoder.partition.model import Partition, points_of
from rtencoder.systems.signals import Signal, mean_cycle

_ENDS = 16  # cycles at each end of the signal that carry nothing, and that the detector reads only in part
_LEVELS = *range(5, 14), *range(14, 41, 3)  # dB, as far as there are errors
_PASSES = 3  # at each level


class Sent(NamedTuple):
    """A message, and the section states that carry it."""

    partition: Partition
    code: Code
    message: bytes
    states: Floats


def draw_waveform_link(panels: Sequence[Axes], sent: Sent, signal: Signal, cylinders: Cylinders) -> None:
    """Errors in white noise on the first panel, and the spectrum on the second."""
    parts = waveform(signal, [sent.states], cylinders.cycle, mean_cycle(signal.flow, sent.partition))
    samples, lengths = map(np.concatenate, zip(*parts, strict=True))
    counts, (errors, spectrum) = {}, panels
    for level in _LEVELS:
        counts[level] = _count_errors(sent, cylinders, samples, np.cumsum(lengths) - lengths / 2, level)
        if counts[level][0] * 1e5 < counts[level][1] and not counts[level][2]:
            break
    levels, table = np.array(list(counts)), np.array(list(counts.values()))
    _draw_rates(errors, levels, table[:, :2], "symbols, before the code", COLOURS[0])
    _draw_rates(errors, levels, table[:, 2:], "frames lost, after the code", COLOURS[1])
    fine = np.linspace(levels[0], levels[-1])
    errors.semilogy(fine, norm.sf(np.sqrt(2 * 10 ** (fine / 10))), "k--", label="bits of uncoded BPSK")
    title = f"as {plain(signal.name)}, {cylinders.cycle:g} samples a cycle (95% bounds; ▽ none seen)"
    errors.set(xlabel="Eb/N0, dB", ylabel="error rate", ylim=(1e-6, 1.5), title=title)
    frequencies, power = welch(samples / samples.std(), cylinders.cycle, nperseg=round(128 * cylinders.cycle))
    spectrum.plot(frequencies, 10 * np.log10(power + 1e-30), color=COLOURS[0], label=plain(signal.name))
    spectrum.set(xlabel="frequency, in cycle rates", ylabel="power density, dB", title="spectrum", ylim=(-60, None))
    spectrum.set_xlim(0, min(8, frequencies[-1]))


def _count_errors(sent: Sent, cylinders: Cylinders, samples: Floats, middles: Floats, ebn0: float) -> list[int]:
    """Symbols wrong and sent, and frames lost and sent. A cycle that is missed counts as wrong."""
    encoder, rng = Encoder(sent.partition, horizon=0), np.random.default_rng(round(ebn0))
    symbols, frames = encoder.encode(points_of(sent.states)).symbols, -(-len(sent.message) // PAYLOAD)
    deviation = np.sqrt(samples.var() * len(samples) / (16 * len(sent.message) * 10 ** (ebn0 / 10)))
    wrong = lost = 0
    for _ in range(_PASSES):
        noisy = samples + deviation * rng.standard_normal(len(samples))
        found, receiver = (
            Detector(cylinders, encoder, signs=(1,)).feed(noisy, True),
            Receiver(sent.partition, sent.code),
        )
        read = np.full(len(symbols) + 1, -1)
        read[np.searchsorted(middles, found.index)] = found.symbols
        wrong += int((read[:-1] != symbols)[_ENDS:-_ENDS].sum())
        receiver.feed(found, detected=True)
        receiver.flush()
        lost += sum(-(-len(span) // PAYLOAD) for span in receiver.message()[1]) if receiver.header else frames
    return [wrong, _PASSES * (len(symbols) - 2 * _ENDS), lost, _PASSES * frames]


def _draw_rates(axes: Axes, levels: Floats, counts: Floats, label: str, colour: str) -> None:
    """With Clopper and Pearson's bounds, which take the errors as independent."""
    rates, seen = counts[:, 0] / counts[:, 1], counts[:, 0] > 0
    low, high = np.array([binomtest(int(errors), int(trials)).proportion_ci() for errors, trials in counts]).T
    bounds = np.abs([rates - low, high - rates])[:, seen]
    axes.errorbar(levels[seen], rates[seen], bounds, marker="o", markersize=4, capsize=2, color=colour, label=label)
    axes.plot(levels[~seen], high[~seen], "v", color=colour, fillstyle="none")
