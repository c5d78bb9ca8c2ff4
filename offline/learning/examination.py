"""Whether a learned field's partition is the oscillator's too.

A field can follow a record from cycle to cycle, and yet have another attractor. The chain's own check asks only the
field, so its tests are repeated here on the record's cycles: strays, forbidden words and λ₁.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import binom

from offline.attractor.tangents import carry_tangent
from offline.border.assembly import reader
from offline.fitting.calibration import Returns
from offline.verify.cylinders import word_hashes
from rtencoder.common.arrays import Bools, Floats
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import NO_SYMBOL
from rtencoder.partition.model import Partition, points_of
from rtencoder.partition.self_check import MOST_STRAYS, STRAY_DISTANCE
from rtencoder.systems.flow import Flow

_RUNS, _CYCLES = 64, 1024  # of the field's own run
_NATS = 3.5  # The symbols on each side of a point, times λ₁. With more, the field's run would lack most words.
_CHANCE = 0.01  # A count is a fault if it is less likely than this.

# The share by which λ₁ along the record may differ from that of the field's run, beyond three standard errors. The
# symbols' entropy is allowed about as much.
# An input moves the oscillator to other places, and that alone has changed λ₁ by up to 13%.
_EXPONENT_ERROR, _PUSHED_EXPONENT_ERROR = 0.05, 0.25
_MOST_FORBIDDEN = 0.01  # of the cycles. Words that the field only just forbids are harmless, and noise makes a few.


@dataclass(frozen=True)
class Examination:
    """Of the record's cycles, so many were `compared` with the field's own that have the same symbols round them."""

    cycles: int
    compared: int
    strays: int
    forbidden: int
    exponent: float  # λ₁ along the record, as a share of the field's own
    exponent_error: float
    free: bool = True

    def __str__(self) -> str:
        words = f"{self.strays} strays among {self.compared} points, {self.forbidden} forbidden words, and "
        return f"{words * self.free}a λ₁ of {self.exponent:.2f} ± {self.exponent_error:.2f} of the field's"

    @property
    def faults(self) -> list[str]:
        """In words."""
        allowed = (_EXPONENT_ERROR if self.free else _PUSHED_EXPONENT_ERROR) + 3 * self.exponent_error
        causes = {
            f"{self.strays} of {self.compared} of its points lie far from the field's with the same symbols": (
                _too_many(self.strays, self.compared, MOST_STRAYS / 2)
            ),
            f"{self.forbidden} of its {self.cycles} cycles end a word that the field forbids": (
                _too_many(self.forbidden, self.cycles, _MOST_FORBIDDEN)
            ),
            f"its λ₁ is {self.exponent:.0%} of the field's own": (not abs(self.exponent - 1) < allowed),
        }
        return [f"the recording differs from the field's run: {cause}" for cause, holds in causes.items() if holds]


def examined(partition: Partition, flow: Flow, returns: Returns, runs: Floats, free: bool) -> Examination:
    """`runs` are the field's. Unless the oscillator ran `free`, its symbols say nothing, since an input moved them."""
    assert partition.self_check
    exponent, states = partition.self_check.exponent, returns.states
    growth, error = _exponent_along(partition, flow, states)
    if not free:
        return Examination(len(states), 0, 0, 0, growth / exponent, error / exponent, free)
    seen = Encoder(partition, 0).encode(points_of(states))
    sure = np.where(seen.flags == 0, seen.symbols, NO_SYMBOL).astype(np.uint8).tobytes()
    forbidden = sum(sure.count(bytes(word)) for word in partition.forbidden if len(word) * exponent < _NATS)
    starts = runs[:, :: runs.shape[1] * len(runs) // _RUNS].reshape(-1, flow.size)[:_RUNS]
    own = flow.run(starts + 1e-4 * partition.frame.scale, _CYCLES).swapaxes(0, 1)
    far = _strays(partition, states, own[np.isfinite(own).all(axis=(1, 2))], math.ceil(_NATS / exponent))
    return Examination(len(states), len(far), int(far.sum()), forbidden, growth / exponent, error / exponent)


def _too_many(count: int, among: int, allowed: float) -> bool:
    return bool(binom.sf(count - 1, among, allowed) < _CHANCE)


def _exponent_along(partition: Partition, flow: Flow, states: Floats) -> tuple[float, float]:
    """The field's λ₁ at the record's states, and its standard error from batches of them."""
    jacobians = flow.linearise(states[np.isfinite(states).all(axis=1)], partition.frame.scale)[1]
    growth = np.log(carry_tangent(jacobians[np.isfinite(jacobians).all(axis=(1, 2)), None])[1][4:, 0])
    if len(growth) < 16:
        return math.nan, math.nan
    batches = [batch.mean() for batch in np.array_split(growth, round(math.sqrt(len(growth))))]
    return float(growth.mean()), float(np.std(batches, ddof=1) / math.sqrt(len(batches)))


def _strays(partition: Partition, states: Floats, runs: Floats, side: int) -> Bools:
    """For each of the record's points whose word the field's `runs` have too, whether it is far from theirs."""
    if len(states) < 2 * side or not len(runs) or runs.shape[1] < 2 * side:
        return np.zeros(0, dtype=bool)
    read, frame = reader(partition), partition.frame
    words, known = word_hashes(read(states)[None], 2 * side)[0], word_hashes(read(runs), 2 * side).ravel()
    points = frame.to_unit(states[side : len(states) - side + 1])
    places = frame.to_unit(runs[:, side : runs.shape[1] - side + 1]).reshape(-1, 2)
    order = np.argsort(known, kind="stable")
    spans = zip(*(np.searchsorted(known[order], words, end) for end in ("left", "right")), points, strict=True)
    distances = [np.hypot(*(places[order[low:high]] - point).T).min() for low, high, point in spans if high > low]
    return np.array(distances) > STRAY_DISTANCE
