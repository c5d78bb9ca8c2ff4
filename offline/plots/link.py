"""Figures of a link's error rates: as a waveform, if the system has one, and as points."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.signal import welch
from scipy.stats import norm

from offline.plots.style import COLOURS, new_figure, plain
from offline.study.error_rates import ErrorRates, Rates, Trials, capacities
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.link.defaults import GUARD
from rtencoder.systems.signals import Signal

_LEVELS = *range(5, 14), *range(14, 41, 3)  # Eb/N0 in dB; the plot stops where the errors do
_KINDS = {"symbols": "symbols, before the code", "bits": "bits, after the block code", "frames": "frames lost"}


def link_figure(trials: Trials, detected: tuple[Signal, Cylinders] | None = None) -> Figure:
    """Plot the error rates of a link that sends points, and its capacity against the gap.

    With `detected`, a row above shows the error rates of that signal's waveform, and its spectrum.
    """
    figure = new_figure(10, 7.6 if detected else 3.8)
    panels = figure.subplots(2 if detected else 1, 2, squeeze=False)
    errors, capacity = panels[-1]
    if detected:
        _draw_waveform(panels[0, 0], panels[0, 1], trials, *detected)
    draw_error_rates(errors, trials.as_points(np.arange(0.01, 0.061, 0.005)))
    gaps = np.arange(0, 0.101, 0.01)
    for guard, marker, colour in zip((0, GUARD), "os", COLOURS, strict=False):
        curve = capacities(trials.partition, gaps, guard)
        capacity.plot(gaps, curve, marker=marker, color=colour, label=f"guard {guard:g}")
    capacity.set(xlabel="gap, widths", ylabel="capacity, bits a cycle", ylim=(0, None), title="capacity")
    for axes in panels.flat:
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


def error_rate_figure(rates: ErrorRates) -> Figure:
    """Plot the error rates against the noise, in a single panel."""
    figure = new_figure(6, 4.2)
    draw_error_rates(axes := figure.subplots(), rates)
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def draw_error_rates(axes: Axes, rates: ErrorRates) -> None:
    """Draw the symbol, bit and frame error rates with their intervals. For a waveform, add uncoded BPSK's curve."""
    for (kind, label), colour in zip(_KINDS.items(), COLOURS, strict=False):
        own: Rates = getattr(rates, kind)
        seen, bounds = own.errors > 0, np.abs([own.rate - own.low, own.high - own.rate])
        style = {"marker": "o", "markersize": 4, "capsize": 2, "color": colour, "label": label}
        axes.errorbar(rates.noise[seen], own.rate[seen], bounds[:, seen], **style)  # type: ignore[arg-type]
        axes.plot(rates.noise[~seen], own.high[~seen], "v", color=colour, fillstyle="none")
    if rates.signal:
        fine = np.linspace(rates.noise.min(), rates.noise.max())
        axes.plot(fine, norm.sf(np.sqrt(2 * 10 ** (fine / 10))), "k--", label="bits of uncoded BPSK")
    axes.set(
        xlabel="Eb/N0, dB" if rates.signal else "noise, widths",
        ylabel="error rate",
        yscale="log",
        ylim=(1e-6, 1.5),
        title=f"as {plain(rates.signal) or 'points'} (95% intervals; ▽ an upper bound)",
    )


def _draw_waveform(errors: Axes, spectrum: Axes, trials: Trials, signal: Signal, cylinders: Cylinders) -> None:
    draw_error_rates(errors, trials.as_waveform(signal, cylinders, np.array(_LEVELS), until_clean=True))
    samples = trials.samples(signal, cylinders.cycle)[0]
    frequencies, power = welch(samples / samples.std(), cylinders.cycle, nperseg=round(128 * cylinders.cycle))
    spectrum.plot(frequencies, 10 * np.log10(power + 1e-30), color=COLOURS[0], label=plain(signal.name))
    spectrum.set(xlabel="frequency, in cycle rates", ylabel="power density, dB", ylim=(-60, None))
    spectrum.set(title=f"spectrum, at {cylinders.cycle:g} samples a cycle", xlim=(0, min(8, frequencies[-1])))
