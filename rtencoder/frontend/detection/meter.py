"""What a detector has met on its line."""

import math
from typing import Any

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.frontend.detection.cylinders import Cylinders


class Meter:
    """Adds up the cycles that proved to be the oscillator's."""

    def __init__(self, cylinders: Cylinders) -> None:
        self.locks = self.cycles = 0
        self._cylinders, self._inverted = cylinders, False
        self._energy = self._noise = self._taken = self._due = 0.0
        self._nominal = self._passed = 1.0

    def locked(self, nominal: float, taps: Floats, inverted: bool) -> None:
        """Note a lock on cycles of about `nominal` samples, through this filter."""
        self.locks += 1
        self._nominal, self._passed, self._inverted = nominal, float((taps**2).sum(axis=1).mean()), inverted

    def add(self, cycles: Array) -> None:
        """Count CYCLEs."""
        fit, cylinders = ~cycles["unproved"], self._cylinders
        words, residue = cycles["word"][fit], float(cycles["residue"][fit].sum())
        self.cycles += len(words)
        self._energy += float(cycles["energy"][fit].sum())
        self._noise += max(residue - float(cylinders.spreads[words].sum()), 0.0) / self._passed / self._nominal
        self._taken += float((cycles["end"] - cycles["start"])[fit].sum())
        self._due += float(cylinders.durations[words].sum()) / cylinders.rate * self._nominal

    def report(self) -> dict[str, Any]:
        """The `line` of a result; see docs/protocol.md."""
        report: dict[str, Any] = {"locks": self.locks, "cycles": self.cycles}
        if self.cycles:
            report["ecn0_db"] = 10 * math.log10(self._energy / (2 * max(self._noise, 1e-6 * self._energy)))
            report["drift_ppm"] = 1e6 * (self._taken / self._due - 1)
            report["inverted"] = self._inverted
        if self._cylinders.ambiguous:
            report["mirror"] = np.asarray(self._cylinders.mirror).tolist()
        return report
