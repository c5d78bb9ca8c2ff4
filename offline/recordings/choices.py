"""What the user has chosen about a recording's section."""

from dataclasses import dataclass

from rtencoder.common.errors import RtencoderError

KINDS = ("max", "min", "rise", "fall", "lobes")


@dataclass(frozen=True, kw_only=True)
class Choices:
    """How to read a recording. Times are in samples; whatever is None is chosen from the data.

    Attributes:
        drive_period: For a driven system. The section is then stroboscopic, first at `phase` samples, and then
            wherever the drive has that phase.
        section: Otherwise "max", "min", "rise" or "fall", of the first channel; or "lobes", its outer extremes.
        level: The level that "rise" and "fall" cross.
        cycle: The typical length of a cycle.
        smooth: The window of the trigger's cubic smoothing filter. A point uses half of it after its own time.
        lag: How much further back than that window a point looks.
    """

    drive_period: float | None = None
    phase: float | None = None
    section: str | None = None
    level: float | None = None
    cycle: float | None = None
    smooth: int | None = None
    lag: int | None = None

    def __post_init__(self) -> None:
        if self.section not in (None, *KINDS):
            raise RtencoderError(f"the section must be one of {', '.join(KINDS)}, not {self.section!r}")
        if self.drive_period and (self.section or self.level is not None):
            raise RtencoderError("a drive period makes the section stroboscopic, so it takes no section or level")
        if self.phase is not None and not self.drive_period:
            raise RtencoderError("a phase needs a drive period")
