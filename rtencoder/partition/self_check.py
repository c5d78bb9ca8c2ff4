"""The criteria for a generating partition, and the result of a build's own check against them.

Two things must hold on a fresh run. The symbols carry all the entropy: h(l) ≈ λ₁ (Plumecoq and Lefranc II, section
VII). And points with the same symbols lie together (section VI). The paper takes the largest cylinder for that. We
count strays, the points that lie far from their cylinder's last visitor, since a short run can estimate a share.
"""

from dataclasses import asdict, dataclass

# Every test of a partition takes these limits; the paper states none.
# The range of h(l) / λ₁ is wider above, since h(l) falls slowly with l. A narrower range would fail generating
# partitions on a finite run; a wider one would pass a partition that lacks a symbol.
ENTROPY_RANGE = 0.95, 1.10
# At most this share of the points may be strays, this many widths from their cylinder's last visitor. Looser limits
# would pass a partition that gives two places the same symbols; tighter ones would fail any border of finite
# resolution.
MOST_STRAYS = 0.002
STRAY_DISTANCE = 0.1
STRAY_NATS = 5  # the symbols on each side that must agree, times λ₁. A cylinder is then about e⁻⁵ = 0.007 widths long

# A build is a little stricter, so that another sample will agree.
_LEAST_ENTROPY = round(ENTROPY_RANGE[0] + 0.01, 2)
_MOST_ENTROPY = round(ENTROPY_RANGE[1] - 0.01, 2)
_BUILD_STRAYS = 0.75 * MOST_STRAYS
# Beyond this share, whole leaves lie on each other in the picture, and the test of strays cannot see what they hide. A
# much lower limit would fail pictures whose leaves only cross, at points that are flagged.
_MOST_CONFUSED = 0.05


@dataclass(frozen=True)
class SelfCheck:
    """The result of checking a partition on a fresh run of `cycles` cycles.

    Attributes:
        exponent: λ₁, from the equations.
        entropy_ratio: h(l) / λ₁, at the longest l that the run supports, or that a run of 10⁵ would.
        strays: The share of points that lie far from the last one with the same symbols.
        confused: The share of points that stand for two states, with over three dimensions. Those are flagged.
    """

    cycles: int
    exponent: float
    entropy_ratio: float
    strays: float
    confused: float = 0.0

    def __str__(self) -> str:
        return (
            f"h/λ₁ = {self.entropy_ratio:.3f} with λ₁ = {self.exponent:.3f} nats a cycle, and {self.strays:.3%} strays"
            + f", with {self.confused:.2%} of points confused by the picture" * bool(self.confused)
        )

    def values(self) -> dict[str, float]:
        """The fields as a partition file stores them: `confused` is left out if it is 0."""
        return {key: value for key, value in asdict(self).items() if key != "confused" or value}

    def violation(self, slack: float = 0.0) -> float:
        """The worst ratio of a fault to its limit; above 1, the check fails. `slack` allows more entropy."""
        lack, excess = 1 - self.entropy_ratio, self.entropy_ratio - 1
        entropy = max(lack / (1 - _LEAST_ENTROPY), excess / (_MOST_ENTROPY + slack - 1))
        return max(entropy, self.strays / _BUILD_STRAYS, self.confused / _MOST_CONFUSED)

    @property
    def warning(self) -> str:
        """A sentence that says why the check failed, or an empty string if it passed."""
        causes = {
            f"its symbols carry only {self.entropy_ratio:.0%} of the entropy": self.entropy_ratio < _LEAST_ENTROPY,
            f"its words' entropy stays {self.entropy_ratio - 1:.0%} above λ₁": self.entropy_ratio > _MOST_ENTROPY,
            f"{self.strays:.2%} of points lie far from others with the same symbols": self.strays > _BUILD_STRAYS,
            f"its plane picture confuses {self.confused:.0%} of the states": self.confused > _MOST_CONFUSED,
        }
        found = ", and ".join(cause for cause, holds in causes.items() if holds)
        return found and f"this partition failed its own check, and may not be generating: {found}"
