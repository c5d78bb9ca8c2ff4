"""Validation of a learned field's partition on the recording: is it the oscillator's partition too?

A field can follow a recording from cycle to cycle, and yet have another attractor. The build's self-check tests only
the field, so its tests are repeated here on the recorded cycles. They count the strays, which are points that lie far
from the field's points with the same symbols before and after them. They count the words that the field forbids. And
they compare the largest Lyapunov exponent, λ₁.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.stats import binom

from offline.attractor.tangents import carry_tangent
from offline.border.assembly import reader
from offline.fitting.calibration import ReturnMapSamples
from offline.verify.cylinders import word_hashes
from rtencoder.common.arrays import Bools, Floats
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import NO_SYMBOL
from rtencoder.partition.model import Partition, points_of
from rtencoder.partition.self_check import MOST_STRAYS, STRAY_DISTANCE
from rtencoder.systems.flow import Flow

_FIELD_RUNS = 64
_FIELD_RUN_CYCLES = 1024
# The number of symbols on each side of a point that are compared, times λ₁. With more, the field's run would lack most
# words; with fewer, a word's points would lie so widely that a stray would not show.
_HALF_WORD_NATS = 3.5
_SIGNIFICANCE_LEVEL = 0.01

# The fraction by which λ₁ along the recording may differ from that of the field's run, beyond two standard errors.
# With less, good fields are warned of. With more, a field passes whose symbols lack some of the oscillator's entropy.
_EXPONENT_TOLERANCE = 0.02
# An input moves the oscillator to other states, and that alone can change λ₁ by 13%.
_FORCED_EXPONENT_TOLERANCE = 0.25
# The fraction of the cycles that may end a forbidden word. Noise makes a few, and words that the field only just
# forbids are harmless, so a lower limit would fault good fields. A higher one would pass a wrong grammar.
_MAX_FORBIDDEN_RATE = 0.01


@dataclass(frozen=True)
class ValidationReport:
    """The results of comparing the recorded cycles with a free run of the learned field."""

    cycles: int  # in the recording
    compared: int  # the recorded points whose surrounding word occurs in the field's run too
    strays: int  # the compared points that lie far from all of the field's points with that word
    forbidden: int  # occurrences of words that the field forbids
    exponent_ratio: float  # λ₁ along the recording, divided by the field's own
    exponent_error: float  # the standard error of that ratio
    free_running: bool = True  # whether the oscillator ran with no input

    def __str__(self) -> str:
        words = f"{self.strays} strays among {self.compared} points, {self.forbidden} forbidden words, and "
        return (
            f"{words * self.free_running}a λ₁ of {self.exponent_ratio:.2f} ± {self.exponent_error:.2f} of the field's"
        )

    @property
    def faults(self) -> list[str]:
        """A sentence for each test that failed."""
        allowed = (_EXPONENT_TOLERANCE if self.free_running else _FORCED_EXPONENT_TOLERANCE) + 2 * self.exponent_error
        causes = {
            f"{self.strays} of {self.compared} of its points lie far from the field's with the same symbols": (
                _too_many(self.strays, self.compared, MOST_STRAYS / 2)
            ),
            f"{self.forbidden} of its {self.cycles} cycles end a word that the field forbids": (
                _too_many(self.forbidden, self.cycles, _MAX_FORBIDDEN_RATE)
            ),
            f"its λ₁ is {self.exponent_ratio:.0%} of the field's own": abs(self.exponent_ratio - 1) >= allowed,
            "too few of its cycles could be followed to compare its λ₁": math.isnan(self.exponent_ratio + allowed),
        }
        return [f"the recording differs from the field's run: {cause}" for cause, holds in causes.items() if holds]


def validate_on_recording(
    partition: Partition, flow: Flow, returns: ReturnMapSamples, runs: Floats, free_running: bool
) -> ValidationReport:
    """Compare the recorded section states with the field, whose free runs [run, cycle, coordinate] are `runs`.

    If the oscillator had an input, only λ₁ is compared, since the input has changed its symbols.
    """
    assert partition.self_check
    exponent = partition.self_check.exponent
    states = returns.states
    recorded_exponent, error = _exponent_along(partition, flow, states)
    if not free_running:
        return ValidationReport(len(states), 0, 0, 0, recorded_exponent / exponent, error / exponent, free_running)
    encoded = Encoder(partition, 0).encode(points_of(states))
    unflagged_symbols = np.where(encoded.flags == 0, encoded.symbols, NO_SYMBOL).astype(np.uint8).tobytes()
    forbidden = sum(
        unflagged_symbols.count(bytes(word)) for word in partition.forbidden if len(word) * exponent < _HALF_WORD_NATS
    )
    starts = runs[:, :: runs.shape[1] * len(runs) // _FIELD_RUNS].reshape(-1, flow.size)[:_FIELD_RUNS]
    field_runs = flow.run(starts + 1e-4 * partition.frame.scale, _FIELD_RUN_CYCLES).swapaxes(0, 1)
    is_stray = _strays(
        partition, states, field_runs[np.isfinite(field_runs).all(axis=(1, 2))], math.ceil(_HALF_WORD_NATS / exponent)
    )
    return ValidationReport(
        len(states), len(is_stray), int(is_stray.sum()), forbidden, recorded_exponent / exponent, error / exponent
    )


def _too_many(count: int, total: int, allowed_rate: float) -> bool:
    """Whether `count` events in `total` are significantly more than `allowed_rate` explains, by a binomial test."""
    return bool(binom.sf(count - 1, total, allowed_rate) < _SIGNIFICANCE_LEVEL)


def _exponent_along(partition: Partition, flow: Flow, states: Floats) -> tuple[float, float]:
    """The field's λ₁ along the recorded states, and its standard error by the method of batch means."""
    jacobians = flow.linearise(states[np.isfinite(states).all(axis=1)], partition.frame.scale)[1]
    growth = np.log(carry_tangent(jacobians[np.isfinite(jacobians).all(axis=(1, 2)), None])[1][4:, 0])
    if len(growth) < 16:
        return math.nan, math.nan
    batches = [batch.mean() for batch in np.array_split(growth, round(math.sqrt(len(growth))))]
    return float(growth.mean()), float(np.std(batches, ddof=1) / math.sqrt(len(batches)))


def _strays(partition: Partition, states: Floats, runs: Floats, half_length: int) -> Bools:
    """For each recorded point whose word occurs in the field's `runs`, whether it is far from all their points with it.

    A point's word is the `half_length` symbols on each side of it.
    """
    if len(states) < 2 * half_length or not len(runs) or runs.shape[1] < 2 * half_length:
        return np.zeros(0, dtype=bool)
    read, frame = reader(partition), partition.frame
    words = word_hashes(read(states)[None], 2 * half_length)[0]
    field_words = word_hashes(read(runs), 2 * half_length).ravel()
    points = frame.to_unit(states[half_length : len(states) - half_length + 1])
    field_points = frame.to_unit(runs[:, half_length : runs.shape[1] - half_length + 1]).reshape(-1, 2)
    order = np.argsort(field_words, kind="stable")
    spans = zip(*(np.searchsorted(field_words[order], words, end) for end in ("left", "right")), points, strict=True)
    distances = [np.hypot(*(field_points[order[low:high]] - point).T).min() for low, high, point in spans if high > low]
    return np.array(distances) > STRAY_DISTANCE
