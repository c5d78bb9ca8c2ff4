"""A record from which the input's effect can be learned: each sample is answered with a random sign of one size.

A binary signal has the most power that its peak allows (L. Ljung, System Identification, 1999, section 13.3).
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.atomic import replacing
from rtencoder.common.errors import RtencoderError
from rtencoder.drive.links import as_singles

_RESTING = 4  # holds at the end in which the input is 0, so that no push is still on its way when the loop stops


class Probe:
    """A `Responder` for `count` samples of a `kind`. Each sign is kept for `hold` samples."""

    def __init__(
        self, size: float, count: int, hold: int, channels: int, kind: np.dtype[Any], say: Callable[[str], None]
    ) -> None:
        if not np.finfo("f4").tiny < size < np.finfo("f4").max:
            raise RtencoderError(f"a size of {size:g} does not fit the 32-bit numbers of the protocol")
        self.row, self.samples, self.rest, self.trouble, self.say = kind.itemsize * channels, 0, 0.0, "", say
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), -(-count // hold))
        self._inputs = signs[np.arange(count) // hold] * as_singles(np.array([size]), 0.0)
        self._inputs[count - min(_RESTING * hold, -(-count // 8)) :] = 0
        self._kind, self._record = kind, np.empty((count, channels))

    @property
    def going(self) -> bool:
        """Whether it wants more samples."""
        return self.samples < len(self._inputs)

    def inputs(self, data: bytes) -> bytes:
        """One for each whole sample. Those beyond the count are at rest."""
        samples: Floats = np.frombuffer(data, self._kind).reshape(-1, self._record.shape[1])
        wanted = self._inputs[self.samples :][: len(samples)]
        self._record[self.samples :][: len(wanted)] = samples[: len(wanted)]
        self.samples += len(wanted)
        return np.pad(wanted, (0, len(samples) - len(wanted))).astype("<f4").tobytes()

    def save(self, path: Path) -> None:
        """Write what has been recorded, if anything has."""
        if self.samples:
            names = ["signal", *(f"signal{number}" for number in range(2, self._record.shape[1] + 1)), "input"]
            rows = np.column_stack([self._record[: self.samples], self._inputs[: self.samples]])
            with replacing(path) as file:
                formats = ["%.9g"] * (len(names) - 1) + ["%.17g"]  # Fewer digits could round an input past the size.
                np.savetxt(file, rows, formats, ",", header=",".join(names), comments="")
            self.say(f"wrote {self.samples} samples to {path}")

    def conclude(self) -> None:
        """Raise unless the record is whole, and shows a signal."""
        if self.going:
            cause = self.trouble or "the samples ended"
            raise RtencoderError(f"{cause}, after {self.samples} of {len(self._inputs)} samples")
        if bad := np.count_nonzero(~np.isfinite(self._record)):
            raise RtencoderError(f"{bad} sample(s) are not finite, and `build` will refuse them")
        if len(self._record) > 1 and not np.ptp(self._record, axis=0).all():
            raise RtencoderError("the signal never changes; is the probe connected, and the oscillator running?")
