"""Counts of symbols and flags, for the summary that ends a run."""

import numpy as np

from rtencoder.kernels.flags import CONTRADICTED, FLAG_NAMES, NO_SYMBOL, OFF_ATTRACTOR
from rtencoder.kernels.values import Result


class Tally:
    """Running counts of the symbols and flags in a series of results."""

    def __init__(self) -> None:
        self.points = 0
        self._symbols, self._flags = np.zeros((2, 256), dtype=np.int64)

    def add(self, result: Result) -> None:
        """Count one more batch."""
        self.points += len(result.symbols)
        self._symbols += np.bincount(result.symbols, minlength=256)
        self._flags += np.bincount(result.flags, minlength=256)

    def share(self, mask: int) -> float:
        """The share of points with any of these flags."""
        return float(self._flags[np.arange(256) & mask != 0].sum() / max(1, self.points))

    def summary(self) -> str:
        """Return a few lines of text with the shares of each symbol and flag, and a warning if they look wrong."""
        if not self.points:
            return "0 points"
        symbols = [f"{s}: {count / self.points:.1%}" for s, count in enumerate(self._symbols[:NO_SYMBOL]) if count]
        flags = [
            f"{name.replace('_', ' ')} {self.share(1 << bit):.3%}"
            for bit, name in enumerate(FLAG_NAMES)
            if self.share(1 << bit)
        ]
        lines = [
            f"{self.points} points; symbols {', '.join(symbols) or 'none'}",
            f"flagged: {', '.join(flags) or 'none'}",
        ]
        if self.share(OFF_ATTRACTOR) > 0.5:
            lines.append(
                "warning: most points are off the attractor. Check the partition, the units and the order of x and y."
            )
        elif self.share(CONTRADICTED) > 0.1:
            lines.append(
                "warning: many points contradict their predictions, so unflagged symbols may be wrong too. "
                "Check the noise, the gain and the offset."
            )
        return "\n".join(lines)
