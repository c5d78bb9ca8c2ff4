"""The build's own check: the entropy and the strays of runs of points with their symbols.

`rtencoder/partition/self_check.py` says what the two measures show, and holds their limits.
"""

import math

import numpy as np

from offline.attractor.survey import Attractor, effort, without_lost
from offline.attractor.tangents import carry_tangent, linearised
from offline.verify.cylinders import word_hashes
from offline.verify.entropy import conditional_entropies
from rtencoder.common.arrays import Bytes, Floats
from rtencoder.common.cores import side_by_side
from rtencoder.partition.model import Frame
from rtencoder.partition.self_check import STRAY_DISTANCE, STRAY_NATS, SelfCheck
from rtencoder.systems.flow import Flow

_CYCLES = 2048  # the length of each fresh run
_RUNS = 128

# A length of word is supported if its words are seen this many times on average. With fewer, undersampling biases h(l)
# low; with more, l is so short that h(l) is still well above its limit.
_MIN_MEAN_WORD_COUNT = 20
_SHORT_RUN = 90_000  # a little under the 10⁵ cycles on which the catalogue is judged


def self_check(unit: Floats, symbols: Bytes, exponent: float) -> SelfCheck:
    """Measure the entropy ratio and the share of strays, for the points `unit` (cycle, run, 2) in widths."""
    alphabet = max(2, int(symbols.max()) + 1)
    both = side_by_side(
        lambda: entropy_ratio(symbols, alphabet, exponent), lambda: stray_share(unit, symbols, exponent)
    )
    return SelfCheck(symbols.size, exponent, *both)


def entropy_ratio(symbols: Bytes, alphabet: int, exponent: float) -> float:
    """Return h(l) / λ₁ at the longest word length l that the `symbols` (cycle, run) support.

    The ratio at the length that 10⁵ symbols would support is returned instead, if it is worse. h(l) falls as l grows,
    so an excess may show only on the shorter run that a user would judge by.
    """
    longest = min(int(62 / math.log2(alphabet)), len(symbols) // 4, int(math.log(symbols.size) / exponent) + 1)
    times = {_MIN_MEAN_WORD_COUNT, max(_MIN_MEAN_WORD_COUNT, round(_MIN_MEAN_WORD_COUNT * symbols.size / _SHORT_RUN))}
    ratios = (conditional_entropies([symbols], alphabet, max(2, longest), n)[-1] / exponent for n in sorted(times))
    return max(ratios, key=lambda ratio: SelfCheck(symbols.size, exponent, ratio, 0.0).violation())


def stray_share(unit: Floats, symbols: Bytes, exponent: float) -> float:
    """The share of points (cycle, run, 2) that lie far from the last one with the same symbols before and after."""
    side = min(math.ceil(STRAY_NATS / exponent), len(symbols) // 4)
    hashes = word_hashes(np.ascontiguousarray(symbols.T), 2 * side).ravel()
    order = np.argsort(hashes, kind="stable")
    points = unit[side : len(unit) - side + 1].swapaxes(0, 1).reshape(-1, 2)[order]
    repeats = np.diff(hashes[order]) == 0
    return float(np.mean(np.hypot(*np.diff(points, axis=0)[repeats].T) > STRAY_DISTANCE)) if repeats.any() else 1.0


class FreshRun:
    """Runs that continue from the end of the sample, on which partitions are checked.

    No border is fitted to these runs, though they do decide between borders.
    """

    def __init__(self, flow: Flow, attractor: Attractor, share: float = 1.0) -> None:
        self.runs = without_lost(flow, flow.run(attractor.runs[-1, :_RUNS], _CYCLES))
        # The runs get their own frame, which is smaller than the sample's if far excursions are rare.
        self._frame = Frame.around(self.runs)
        jacobians = linearised(flow, self.runs[:, : max(32, round(_RUNS * share * effort(flow)))], self._frame)[1]
        self._exponent = float(np.log(carry_tangent(jacobians)[1][_CYCLES // 32 :]).mean())

    def self_check(self, symbols: Bytes) -> SelfCheck:
        """Return the check of a partition that gives the runs these `symbols` (cycle, run)."""
        return self_check(self._frame.to_unit(self.runs), symbols, self._exponent)
