"""Measurements of the line: its signal-to-noise ratio, its clock's drift and its polarity."""

import math
from typing import Any

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.detection.cylinders import Cylinders


class Meter:
    """Accumulates the measurements over the cycles that proved to be the oscillator's."""

    def __init__(self, cylinders: Cylinders) -> None:
        self.locks = self.cycles = 0
        self._cylinders, self._inverted = cylinders, False
        self._energy = self._noise = self._actual_samples = self._nominal_samples = 0.0
        self._nominal_cycle = self._noise_gain = 1.0

    def locked(self, nominal: float, taps: Floats, inverted: bool) -> None:
        """Record a new lock on cycles of about `nominal` input samples, through the resampling filter `taps`."""
        self.locks += 1
        self._nominal_cycle = nominal
        self._noise_gain = float((taps**2).sum(axis=1).mean())
        self._inverted = inverted

    def add(self, cycles: Array) -> None:
        """Add the CYCLE records to the totals, except for those that are unproved."""
        proved, cylinders = ~cycles["unproved"], self._cylinders
        words, residual_energy = cycles["word"][proved], float(cycles["residual_energy"][proved].sum())
        self.cycles += len(words)
        self._energy += float(cycles["energy"][proved].sum())
        noise_energy = max(residual_energy - float(cylinders.spreads[words].sum()), 0.0)
        self._noise += noise_energy / self._noise_gain / self._nominal_cycle
        self._actual_samples += float((cycles["end"] - cycles["start"])[proved].sum())
        self._nominal_samples += float(cylinders.durations[words].sum()) / cylinders.rate * self._nominal_cycle

    def report(self) -> dict[str, Any]:
        """Return the field `line` of a server's result; see docs/protocol.md."""
        report: dict[str, Any] = {"locks": self.locks, "cycles": self.cycles}
        if self.cycles:
            report["ecn0_db"] = 10 * math.log10(self._energy / (2 * max(self._noise, 1e-6 * self._energy)))
            report["drift_ppm"] = 1e6 * (self._actual_samples / self._nominal_samples - 1)
            report["inverted"] = self._inverted
        if self._cylinders.ambiguous:
            report["mirror"] = np.asarray(self._cylinders.mirror).tolist()
        return report
