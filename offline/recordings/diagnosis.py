"""Why a recording has no partition.

A signal is periodic if the cycle one period earlier foretells each as well as its nearest neighbour's successor does.
It is quasi-periodic if a linear forecast from many cycles before does so. Under chaos, neither can.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial import cKDTree

from offline.recordings.faults import WRAPS, wraps
from offline.recordings.section import Section
from offline.recordings.signal import MIN_CYCLES, Recording
from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.rails import rails_of, share_clipped

NAME_THE_EQUATIONS = "If you know its equations, name them too, and they are fitted: build SYSTEM --recording FILE"

_MAX_PERIOD = 32
_MAX_CYCLES_EXAMINED = 500
_AMPLE_SAMPLES_PER_CYCLE = 10  # with fewer, a failure is blamed on the sampling rate


class NoReturnMap(RtencoderError):
    """The recording may well be chaotic, but no map of one number describes it."""


def _nearest(shapes: Floats) -> Ints:
    """For each cycle but the last, the index of its nearest neighbour among the others."""
    return np.asarray(cKDTree(shapes[:-1]).query(shapes[:-1], [2])[1][:, 0])


def _forecast_error(shapes: Floats) -> float:
    """How far apart the successors of nearest neighbours typically are."""
    return float(np.median(np.linalg.norm(shapes[1:] - shapes[_nearest(shapes) + 1], axis=1)))


def period_in(shapes: Floats, slack: float = 0.01) -> int | None:
    """The period, in rows, with which `shapes` repeat; or None.

    The repeat must be close, and the successor of a row's nearest neighbour must predict no better than it does.
    """
    forecast = _forecast_error(shapes)
    for period in range(1, min(_MAX_PERIOD, len(shapes) // 4) + 1):
        misses = np.linalg.norm(shapes[period:] - shapes[:-period], axis=1)
        close = np.quantile(misses, 0.95) < min(0.3, 4 * forecast + 3 * slack)
        if close and np.median(misses) < 1.6 * forecast + slack:
            return period
    return None


def section_period(section: Section) -> tuple[int, float] | None:
    """The period of the section's longest run, in section points and in samples; or None if it is not periodic."""
    longest = section.runs == np.bincount(section.runs).argmax()
    size, times = section.parameters["smooth"] + section.parameters["lag"], section.times[longest]
    period = period_in(section.shapes[longest][:_MAX_CYCLES_EXAMINED] / np.sqrt(size)) if len(times) >= 4 else None
    return (period, float(np.median(times[period:] - times[:-period]))) if period else None


def refuse_unless_chaotic(tried: list[Section], repeats: list[tuple[int, float] | None], stride: int = 1) -> None:
    """Raise if most of the sections `tried` are periodic, or most are quasi-periodic.

    They vote, because one section may see a part of the cycle that hardly varies, or miss small cycles at random.
    `repeats` holds each one's `section_period`. Each of their samples stands for `stride` of the user's.
    """
    found = [repeat for repeat in repeats if repeat]
    if 2 * len(found) > len(repeats):
        shortest = np.quantile([samples for _, samples in found], 0.25, method="lower")
        period = max(period for period, samples in found if abs(samples / shortest - 1) < 0.05)
        counted = "" if tried[0].kind == "drive" else " (with --drive-period, a drive's cycles are counted)"
        raise RtencoderError(
            f"the signal is periodic, with period {period}: as closely as its noise lets one see, it repeats every "
            f"{period} of its cycles, or {shortest * stride:.4g} samples{counted}. A partition needs chaos"
        )
    if 2 * sum(map(_is_sum_of_tones, tried)) > len(tried):
        raise RtencoderError("the signal is quasi-periodic, a sum of steady tones. A partition needs chaos")


def likeliest_cause(signal: Recording, tried: list[Section], nearest_miss: str) -> NoReturnMap:
    """The error to raise when no section has a usable return map, naming the likeliest cause."""
    first = signal.samples[:, 0]
    if wraps(first):
        cause = WRAPS
    elif clipped := share_clipped(signal.samples, rails_of(signal.samples)):
        cause = f"{clipped:.1%} of its samples are clipped at a rail; turn the gain down. {nearest_miss}"
    elif not tried:
        cause = f"it is too short: about {len(first) / signal.cycle:.0f} cycles, where {MIN_CYCLES} are needed"
    elif any(section.kind == "lobes" for section in tried):
        cause = f"it wanders between two lobes in a way that no map of one number describes. {nearest_miss}"
    elif signal.cycle < _AMPLE_SAMPLES_PER_CYCLE:
        cause = f"it has too few samples a cycle, {signal.cycle:.2g}, for a signal so sharp. {nearest_miss}"
    else:
        cause = f"it is too noisy, has more than three dimensions, or is too weakly damped. {nearest_miss}"
    return NoReturnMap(f"this recording has no sound partition: {cause}" + f". {NAME_THE_EQUATIONS}" * bool(tried))


def _is_sum_of_tones(section: Section) -> bool:
    """Whether a linear forecast from long before is about as good as a neighbour's from the last cycle."""
    centred = section.shapes[:_MAX_CYCLES_EXAMINED] - section.shapes[:_MAX_CYCLES_EXAMINED].mean(axis=0)
    main = centred @ np.linalg.svd(centred, full_matrices=False)[2][0]
    rows = sliding_window_view(main, 20)
    past, wanted = rows[:, :8], rows[:, -1]
    error = (wanted - past @ np.linalg.lstsq(past, wanted, rcond=None)[0]).std()
    return bool(error < min(0.15 * wanted.std(), 1.5 * (main[1:] - main[_nearest(centred) + 1]).std()))
