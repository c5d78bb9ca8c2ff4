"""Averages over an attractor, from a complete list of its short periodic orbits.

The method is that of R. Artuso, E. Aurell and P. Cvitanović, "Recycling of strange sets", Nonlinearity 3, 325 (1990).
With n_p a prime orbit's period, Λ_p its multiplier and A_p the sum of a quantity along it, the traces of order n are

    C_n = Σ n_p |Λ_p|^−r,    D_n = Σ A_p |Λ_p|^−r,    over the orbits and repeats with r n_p = n

C_n tends to 1, since no trajectory escapes, and D_n to the quantity's mean in a cycle. An orbit that passes close to a
fold is hardly unstable, and upsets both at once. So we fit a line to D_n against C_n, and read it at C_n = 1.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyroots
from scipy.stats import t as student

from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError

# The line is fitted through this many of the highest orders. With fewer, one orbit beside a fold tilts it. With more,
# the lowest orders have not yet converged. Each order is weighted by this power of its number of periodic points.
_FITTED, _WEIGHTING = 14, 1 / 3
_COMPARED = 4  # The entropy's error is its largest difference from this many shorter truncations of the series.
_FEWEST_ORDERS, _FEWEST_ORBITS = 8, 20
_CONFIDENCE = 0.95


class Approximation(NamedTuple):
    """A `value` with its `error`, which is an estimate and not a rigorous bound."""

    value: float
    error: float

    def __str__(self) -> str:
        digits = int(np.clip(1 - np.floor(np.log10(self.error or 1e-99)), 0, 12))
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


class CycleExpansion:
    """The cycle expansion over prime orbits with these `periods` and unstable `multipliers`.

    The list of orbits must be complete up to the period `longest`.
    """

    def __init__(self, periods: Ints, multipliers: Floats, longest: int) -> None:
        # An attractor of several bands has only periods that are multiples of their number.
        self._bands = max(1, int(np.gcd.reduce(periods)))
        self._periods, self._orders = periods // self._bands, longest // self._bands
        self._weights = 1 / np.abs(multipliers)
        if self._orders < _FEWEST_ORDERS or len(periods) < _FEWEST_ORBITS:
            raise RtencoderError(
                f"a cycle expansion needs {_FEWEST_ORBITS} orbits and a list that is complete to period "
                f"{_FEWEST_ORDERS * self._bands}; this has {len(periods)}, and is complete to {longest}"
            )
        self._counts = self._traces(self._periods, np.ones(len(periods)))

    def topological_entropy(self) -> Approximation:
        """Return the topological entropy −ln |z|, in nats a cycle, where z is the least zero of Π (1 − z^n_p).

        The product is expanded as a power series, and truncated at the longest period.
        """
        counts, series = self._counts, [1.0]
        for order in range(1, self._orders + 1):
            series.append(-float(counts[:order] @ series[::-1]) / order)
        nearby = counts[-2:].max() ** (-1 / self._orders)
        zeros = [polyroots(series[: len(series) - cut]) for cut in range(_COMPARED + 1)]
        entropies = np.array([-np.log(np.abs(one[np.abs(one - nearby).argmin()])) for one in zeros]) / self._bands
        return Approximation(float(entropies[0]), float(np.abs(entropies - entropies[0]).max()))

    def mean(self, sums: Floats) -> Approximation:
        """Return the mean per cycle of a quantity, given its sum A_p along each orbit."""
        totals, traces = (self._traces(one, self._weights) for one in (self._periods, sums / self._bands))
        weights = self._counts**_WEIGHTING
        stops = range(self._orders, self._orders - self._orders // 3 - 1, -1)
        (value, error), *earlier = (_at_one(totals[:stop], traces[:stop], weights[:stop]) for stop in stops)
        # The fit's own interval knows nothing of a slow drift, which shows in the estimates from shorter lists.
        return Approximation(value, error + max(abs(value - one.value) for one in earlier))

    def ratio(self, sums: Floats, times: Floats) -> Approximation:
        """Return the mean of `sums` divided by the mean of `times`. Much of their error is common, and cancels."""
        time = self.mean(times).value
        value = self.mean(sums).value / time
        return Approximation(value, self.mean(sums - value * times).error / time)

    def _traces(self, sums: Floats | Ints, weights: Floats) -> Floats:
        """Return the traces Σ sums[p] weights[p]^r, over orbits p and repeats r with r n_p = n, for n = 1, 2, ..."""
        traces = np.zeros(self._orders + 1)
        for repeats in range(1, self._orders + 1):
            short = repeats * self._periods <= self._orders
            np.add.at(traces, repeats * self._periods[short], sums[short] * weights[short] ** repeats)
        return traces[1:]


def _at_one(totals: Floats, traces: Floats, weights: Floats) -> Approximation:
    """Fit a line to the `traces` D_n against the `totals` C_n, by weighted least squares.

    Returns the line's height at C_n = 1, with half the width of its confidence interval as the error.
    """
    count = min(_FITTED, len(totals) * 2 // 3)
    terms, heights = np.column_stack([weights, weights * (totals - 1)])[-count:], (weights * traces)[-count:]
    solver = np.linalg.pinv(terms)
    scatter = np.linalg.norm(heights - terms @ solver @ heights) / np.sqrt(count - 2)
    width = student.ppf((1 + _CONFIDENCE) / 2, count - 2) * scatter * np.linalg.norm(solver[0])
    return Approximation(float(solver[0] @ heights), float(width))
