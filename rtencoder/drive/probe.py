"""Recording the response to a random binary input, from which the input's effect can be learned.

A binary signal has the most power that its peak allows (L. Ljung, System Identification, 1999, section 13.3).
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.atomic import replacing
from rtencoder.common.errors import RtencoderError
from rtencoder.drive.links import to_float32

_RESTING_HOLDS = 4  # the input is 0 for this many holds at the end, so that none is on its way when the loop stops


class Probe:
    """A `Responder` that records `count` samples of dtype `kind`, and answers each with an input of ±`size`.

    Each random sign is kept for `hold` samples.
    """

    def __init__(
        self, size: float, count: int, hold: int, channels: int, kind: np.dtype[Any], say: Callable[[str], None]
    ) -> None:
        if not np.finfo("f4").tiny < size < np.finfo("f4").max:
            raise RtencoderError(f"a size of {size:g} does not fit the 32-bit numbers of the protocol")
        self.sample_bytes = kind.itemsize * channels
        self.samples = 0
        self.rest = 0.0
        self.stop_reason = ""
        self.say = say
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), -(-count // hold))
        self._inputs = signs[np.arange(count) // hold] * to_float32(np.array([size]), 0.0)
        self._inputs[count - min(_RESTING_HOLDS * hold, -(-count // 8)) :] = 0
        self._kind = kind
        self._record = np.empty((count, channels))

    @property
    def active(self) -> bool:
        """Whether it wants more samples."""
        return self.samples < len(self._inputs)

    def inputs(self, data: bytes) -> bytes:
        """Record the samples in `data`, and return a float32 input for each. Beyond the count, the inputs are 0."""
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
        """Raise an error unless the record is complete and finite, and its signal varies."""
        if self.active:
            cause = self.stop_reason or "the samples ended"
            raise RtencoderError(f"{cause}, after {self.samples} of {len(self._inputs)} samples")
        if bad := np.count_nonzero(~np.isfinite(self._record)):
            raise RtencoderError(f"{bad} sample(s) are not finite, and `build` will refuse them")
        if len(self._record) > 1 and not np.ptp(self._record, axis=0).all():
            raise RtencoderError("the signal never changes; is the probe connected, and the oscillator running?")
