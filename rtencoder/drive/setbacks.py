"""Why a driver makes no headway. A cause is named only if what was counted shows it."""

from dataclasses import dataclass

from rtencoder.frontend.rails import clipped_phrase

_CLIPPED = 0.002  # the share of samples from which clipping is told of. Chosen


@dataclass
class Setbacks:
    """Counts since the last plan that was followed to its end."""

    samples: int = 0
    clipped: int = 0  # samples
    catches: int = 0
    declined: int = 0  # chances of a catch that would have taken too much input
    slips: int = 0  # catches or holds that ended too soon
    saturated: int = 0  # those before which the input was at its limit
    late: int = 0  # and those for want of a plan
    demand: float = 0.0  # the largest input that the regulator has asked for

    @property
    def clipping(self) -> str:
        """In words, if there is any."""
        return clipped_phrase(self.clipped / self.samples) if self.clipped > _CLIPPED * self.samples else ""

    def cause(self, control: str, limit: float, held: float) -> str:
        """The filter has lately followed the share `held` of the samples."""
        if 2 * self.late > self.slips:
            return (
                f"the plans come too late: {self.late} times the next was not ready. This computer is too slow or too "
                "busy for so fast an oscillator; let the loop block on its input, and not spin"
            )
        if self.clipping:
            return self.clipping
        if held < 0.5:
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
