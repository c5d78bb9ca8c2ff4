"""How a partition's equations were fitted to a recording: what the observer needs, and how well they fit."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.partition.fields import Fields

_MOST = 1 << 20  # the limit on a stride, or on the means in a cycle; more would only exhaust memory or time
_HUGE = 1e60  # larger than a value in any unit, but with a square that does not overflow
_KEYS = {"process_noise": "wander", "sigmas": "caution", "border_error": "doubt"}  # these fields' keys in a file


@dataclass(frozen=True)
class Channel:
    """A column of the recording, which shows `gain` × `signal` + `offset`, with white `noise` on each mean."""

    column: str
    signal: str
    gain: float
    offset: float
    noise: float


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The result of fitting equations to a recording. The fitted parameters themselves are in `Origin`.

    docs/file-format.md describes each field.
    """

    recording: str
    channels: tuple[Channel, ...]
    rate: float  # samples a second, or 0
    lapse: float  # the duration of a sample, in the equations' unit of time, or in periods if they are driven
    cycle: float  # samples from one section point to the next, on average
    longest: float  # the most samples from one section point to the next
    stride: int  # the number of samples that the observer averages into one measurement
    steps: int  # integration steps for each such measurement
    process_noise: float  # per cycle, as a fraction of the state's standard deviation (the root of `spread`)
    centre: tuple[float, ...]
    spread: tuple[float, ...]
    positive: tuple[bool, ...]
    misfit: float
    sigmas: float  # standard deviations round a point, within which its symbol must not change
    border_error: float  # how far the real oscillator's border may lie from that of the equations, in widths
    errors: Mapping[str, float]
    unfixed: tuple[str, ...]
    innovations: float
    forecast: float
    grazing: tuple[int, ...] = ()
    learned: str = ""  # what was learned, in words, if the equations or a part of them were
    delay: int | None = None  # samples from a measurement to its input, if the recording had an input
    # The least delay that the loop itself may have. The rest of `delay` is a lag that the equations leave out.
    shortest_delay: int | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        """The channels' names in the recording."""
        return tuple(channel.column for channel in self.channels)


def fit_values(fit: Fit) -> dict[str, Any]:
    """Return a fit as plain values under the file's keys, leaving out the optional fields that are unused."""
    values = {key: list(value) if isinstance(value, tuple) else value for key, value in asdict(fit).items()}
    unused = {key for key in ("grazing", "learned", "delay", "shortest_delay") if values[key] in ([], "", None)}
    return {_KEYS.get(key, key): value for key, value in values.items() if key not in unused}


def read_fit(fit: Fields, points: int, size: int) -> Fit:
    """Read and validate a fit, for a partition with `points` periodic points and a state of dimension `size`."""
    channels = tuple(
        Channel(
            c.get("column", str),
            c.get("signal", str),
            c.number("gain", -_HUGE, _HUGE),
            c.number("offset", -_HUGE, _HUGE),
            c.number("noise", 1 / _HUGE, _HUGE),
        )
        for c in fit.maps("channels")
    )
    fit.require("channels", 1 <= len(channels) <= 8, "must have from 1 to 8 items")
    fit.require("channels", all(abs(c.gain) > 1 / _HUGE for c in channels), "must each have a gain")
    centre, spread, errors = fit.items("centre", float, size), fit.items("spread", float, size**2), fit.map("errors")
    fit.require("centre", (np.abs(centre) < _HUGE).all(), "is out of range")
    fit.require("spread", _is_covariance(np.reshape(spread, (size, size))), "must be a covariance")
    fit.require("errors", all(type(name) is str for name in errors.values), "must be named by strings")
    grazing = fit.items("grazing", int) if "grazing" in fit.values else []
    fit.require("grazing", all(0 <= point < points for point in grazing), "must be numbers of periodic points")
    delay = fit.count("delay", 0, _MOST) if "delay" in fit.values else None
    stride = fit.count("stride", 1, _MOST)
    cycle = fit.number("cycle", 2 * stride, stride * _MOST / 256)
    return Fit(
        recording=fit.get("recording", str),
        channels=channels,
        rate=fit.number("rate", 0),
        lapse=fit.number("lapse", 1 / _HUGE, _HUGE),
        cycle=cycle,
        longest=fit.number("longest", cycle, cycle * _MOST),
        stride=stride,
        steps=fit.count("steps", 1, 4096),
        process_noise=fit.number("wander", 0, 100),
        centre=tuple(centre),
        spread=tuple(spread),
        positive=tuple(fit.items("positive", bool, size)),
        misfit=fit.number("misfit", 1, _HUGE),
        sigmas=fit.number("caution", 0, 100),
        border_error=fit.number("doubt", 0, 1),
        errors={name: errors.number(name, 0) for name in errors.values},
        unfixed=tuple(fit.items("unfixed", str)),
        innovations=fit.number("innovations", 0),
        forecast=fit.number("forecast", 0),
        grazing=tuple(grazing),
        learned=fit.get("learned", str) if "learned" in fit.values else "",
        delay=delay,
        shortest_delay=None if delay is None else fit.count("shortest_delay", 0, delay),
    )


def _is_covariance(matrix: Floats) -> bool:
    variances = np.diagonal(matrix)
    if not ((np.abs(matrix) < _HUGE**2).all() and (variances > _HUGE**-2).all()):
        return False
    return bool((np.abs(matrix) <= 1.001 * np.sqrt(np.outer(variances, variances))).all())
