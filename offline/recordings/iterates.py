"""A list of a map's iterates as a recording: each sample is a cycle, and its point is it and the one before."""

import numpy as np

from offline.recordings.diagnosis import period_in
from offline.recordings.search import MappedSection
from offline.recordings.section import Section
from offline.recordings.signal import Recording
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import ITERATES
from rtencoder.partition.model import FrontEnd

_NOISE_FLOOR = 1e-3  # as a share of the range: as for a waveform, no value is trusted beyond 10 bits


def iterates_as_recording(samples: Floats, joins: tuple[int, ...]) -> Recording:
    """A `Recording` with one sample a cycle. Its noise is read from neighbours' images, where the map is flattest."""
    x = samples[:, 0]
    differences = np.abs(np.diff(x[1:][np.argsort(x[:-1])]))
    noise = min(np.median(part) for part in np.array_split(differences, 8))
    return Recording(samples, np.full(samples.shape[1], max(noise, _NOISE_FLOOR * np.ptp(x))), 1.0, joins)


def map_of_iterates(signal: Recording, columns: tuple[str, ...]) -> MappedSection:
    """The section whose points are pairs of successive iterates, with the map that fits the first channel."""
    if period := period_in(signal.samples[:500, :1] / signal.samples[:, 0].std(), 0.003):
        raise RtencoderError(f"the iterates are periodic, with period {period}. A partition needs chaos")
    taps = np.zeros((3, 2, len(columns)))
    taps[1, 1, 0] = taps[2, 0, 0] = 1
    section = Section(signal, "iterates", {"cycle": 1.0}, ITERATES, FrontEnd(taps, 0, columns, period=1.0))
    try:
        return MappedSection.with_own_coordinate(section)
    except RtencoderError as failure:
        raise RtencoderError(
            f"these are a map's iterates, but {failure}. For a map of the plane, give its equations as an rtencoder.Map"
        ) from None
