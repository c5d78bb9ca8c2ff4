"""The sign of an orbit's unstable multiplier, as its name foretells it.

Each step from one symbol to the next either keeps the unstable direction or reverses it, so the sign is the parity
of the reversing steps. Which those are is learnt from the orbits, by elimination modulo 2.
"""

from collections.abc import Sequence

import numpy as np

from rtencoder.common.arrays import Bytes
from rtencoder.partition.model import MAX_ALPHABET

# The rule holds if this share of the orbits obey it. If fewer do, some symbol spans a fold; a higher limit would let a
# few misnamed orbits discard a true rule.
_MIN_AGREEMENT = 0.9


class ParityRule:
    """The steps that reverse the unstable direction, as learnt from the orbits' `words`, the surest first.

    `odd` is true for an orbit with a negative multiplier. `holds` says whether nearly all the orbits obey the rule.
    """

    def __init__(self, words: Sequence[Bytes], odd: Sequence[bool]) -> None:
        self._basis: dict[int, tuple[int, bool]] = {}  # by leading bit: a set of steps, and its parity
        for word, parity in zip(words, odd, strict=True):
            steps, rest = self._reduced(word)
            if steps:
                self._basis[steps.bit_length()] = steps, parity ^ rest
        self.holds = bool(np.mean(list(map(self.allows, words, odd))) >= _MIN_AGREEMENT)

    def allows(self, word: Bytes, odd: bool) -> bool:
        """Return whether `word` may have the parity `odd`: the rule either predicts that parity, or predicts none."""
        steps, parity = self._reduced(word)
        return bool(steps) or parity == odd

    def _reduced(self, word: Bytes) -> tuple[int, bool]:
        """The steps of `word` that the basis cannot account for, as bits, and the parity of the rest."""
        steps, parity, symbols = 0, False, word.tolist()
        for symbol, following in zip(symbols, symbols[1:] + symbols[:1], strict=True):
            steps ^= 1 << symbol * MAX_ALPHABET + following
        while steps.bit_length() in self._basis:
            known, its_parity = self._basis[steps.bit_length()]
            steps, parity = steps ^ known, parity ^ its_parity
        return steps, parity
