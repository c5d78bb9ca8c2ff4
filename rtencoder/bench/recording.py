"""A front end and a signal for it, so that samples can be timed with any partition."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.partition.file import save
from rtencoder.partition.model import FrontEnd, Partition

_CYCLE, _TAPS = 64, 48  # samples, as in a typical recording


def make_recording(partition: Partition, points: Floats, folder: Path) -> tuple[Path, Floats]:
    """The file of `partition` with a front end, and samples whose cycles give these `points` again."""
    taps, phase = np.zeros((3, _TAPS, 1)), np.arange(_CYCLE)
    taps[0, -1], taps[1, 8:16], taps[2, 24:32] = 1, 1 / 8, 1 / 8
    top = 2 * np.abs(points).max()
    cycles = np.where(phase < 36, points[:16_000, :1], points[:16_000, 1:])
    cycles[:, :8], cycles[:, 60:] = -2 * top, 2 * top
    front = FrontEnd(taps, 0, ("signal",), level=top, hysteresis=2 * top, stride=2)
    save(replace(partition, front_end=front), folder / "recording.msgpack")
    return folder / "recording.msgpack", cycles.ravel()
