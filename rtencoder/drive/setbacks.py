"""Why a driver makes no progress. A cause is named only if the counts show it."""

from dataclasses import dataclass

from rtencoder.frontend.rails import clipped_phrase

# Clipping is reported above this share of the samples. With less, a few stray peaks would be blamed for a failure; with
# more, real clipping would be blamed on something else.
_CLIPPED_SHARE = 0.002


@dataclass
class Setbacks:
    """Counts since the last plan that was followed to its end."""

    samples: int = 0
    clipped: int = 0  # samples
    catches: int = 0
    declined: int = 0  # chances of a catch that would have taken too much input
    slips: int = 0  # catches or holds that ended too soon
    saturated: int = 0  # slips just before which the input was at its limit
    late: int = 0  # slips because the next plan was not ready
    demand: float = 0.0  # the largest input that the regulator has asked for

    @property
    def clipping(self) -> str:
        """A sentence that reports the clipping, or "" if there is too little."""
        return clipped_phrase(self.clipped / self.samples) if self.clipped > _CLIPPED_SHARE * self.samples else ""

    def cause(self, control: str, limit: float, tracked_share: float) -> str:
        """Return the likeliest cause, as a message.

        `tracked_share` is the share of recent samples that the filter tracked.
        """
        if 2 * self.late > self.slips:
            return (
                f"the plans come too late: {self.late} times the next was not ready. This computer is too slow or too "
                "busy for so fast an oscillator; let the loop block on its input, and not spin"
            )
        if self.clipping:
            return self.clipping
        if tracked_share < 0.5:
            return (
                "the samples do not follow the equations. Is the oscillator on its attractor, and measured as it was "
                "for the fit? If it has changed, fit it again"
            )
        small = f"the limit of {limit:g} on {control} is too small to"
        remedy = "Raise it; or shorten the delay, lessen the noise, or drive a parameter with more effect"
        if 2 * self.saturated > self.slips:
            return f"{small} hold the oscillator, which asked for up to {self.demand:.2g}. {remedy}"
        if self.declined and not self.catches:
            return f"{small} catch the oscillator. {remedy}"
        if not self.catches:
            return "the oscillator never comes near a run of the equations. If it has changed, fit it again"
        return (
            f"the oscillator strayed from the equations' run {self.slips} times, as a rule with the input well within "
            "its limit. The equations may miss too much, or the delay be other than stated; fit again, or measure it"
        )
