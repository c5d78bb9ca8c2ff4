"""What the recorder has done to a signal: held it at a rail, clipped it, or wrapped an angle."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from offline.progress import Progress
from offline.recordings.signal import measure_recording
from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.rails import constant_signal_warning

# A cycle is still if it is only white noise, with under this share of an active cycle's standard deviation. A larger
# share would discard quiet but real cycles; a smaller one would miss a noisy rail.
_STILL_RATIO = 0.2
# The signal counts as held after this many still cycles in a row. With fewer, the rests of a spiky signal would be cut
# out; with more, short dropouts would stay in.
_MIN_HELD_CYCLES = 4
_STEP_CLIP_QUANTILE = 0.99  # steps beyond this quantile are clipped while the cycle's length is measured

# A jump across this share of the range may be an angle that wraps. A smaller share would count ordinary sharp edges; a
# larger one would miss a wrap that filtering has smeared.
_WRAP_JUMP = 0.75
_MIN_WRAPS = 10
_SLOPE_SAMPLES = 3  # on each side of a jump

WRAPS = "it jumps from one end of its range to the other, as an angle that wraps does; record its rate, or its sine"


def without_held_stretches(
    samples: Floats, joins: Sequence[int], progress: Progress, channels: int | None = None
) -> tuple[Floats, tuple[int, ...]]:
    """Cut out each stretch in which one of the first `channels` is held at one level.

    Returns the remaining samples, and their joins with one more at each cut.
    """
    stretches: Ints = np.zeros((0, 2), np.int64)
    with suppress(RtencoderError):  # the next stage reports what is wrong with the signal
        stretches = held_stretches(samples[:, :channels])
    kept = np.ones(len(samples), dtype=bool)
    for first, stop in stretches:
        kept[first:stop] = False
    if kept.all() or not kept.any():
        return samples, tuple(joins)
    progress.notes.append(f"{constant_signal_warning(stretches.tolist())}; that is skipped")
    places = np.append(0, np.cumsum(kept))[[*joins, *stretches[:, 0]]]
    return samples[kept], tuple(sorted(set(places.tolist()) - {0, int(kept.sum())}))


def held_stretches(samples: Floats) -> Ints:
    """The stretches in which a channel is held, as rows (first sample, stop), widened by a cycle on either side."""
    steps = np.diff(samples, axis=0)
    steepest = np.quantile(np.abs(steps), _STEP_CLIP_QUANTILE, axis=0)
    cycle = round(measure_recording(steps.clip(-steepest, steepest), None).cycle)
    blocks = samples[: len(samples) // cycle * cycle].reshape(-1, cycle, samples.shape[1])
    variances = blocks.var(axis=1)
    white = variances <= np.mean(np.diff(blocks, axis=1) ** 2, axis=1) + 1e-24 * blocks[:, 0] ** 2
    still = (white & (variances < _STILL_RATIO**2 * np.quantile(variances, 0.9, axis=0))).any(axis=1)
    runs = np.flatnonzero(np.diff(still, prepend=False, append=False)).reshape(-1, 2)
    levels = blocks.mean(axis=1)
    runs = runs[runs[:, 1] - runs[:, 0] >= _MIN_HELD_CYCLES]
    # A spiky signal rests at a level that it also has between the spikes of an active cycle.
    usual = np.median(blocks[~still], axis=(0, 1)) if not still.all() else levels[0]
    resting = [
        variances[a:b].all()
        and (np.abs(levels[a] - usual) < _STILL_RATIO * samples.std(axis=0)).all()
        and b - a < 8 * _MIN_HELD_CYCLES
        for a, b in runs
    ]
    runs = runs[~np.array(resting, dtype=bool)]
    stretches: Ints = ((runs + np.array([-1, 1])) * cycle).clip(0, len(samples))
    stretches[runs >= len(blocks)] = len(samples)
    return stretches


def wraps(signal: Floats) -> bool:
    """Whether the signal is an angle that wraps.

    Such a signal jumps across its range, against its slope just before and after the jump. A sharp edge does not.
    """
    size = np.ptp(np.quantile(signal, [0.002, 0.998]))
    jumps = signal[2:] - signal[:-2]  # one may be smeared over two samples
    large = np.abs(jumps) > _WRAP_JUMP * size
    leaps = 1 + np.flatnonzero(large[1:] & ~large[:-1])
    leaps = leaps[(leaps > _SLOPE_SAMPLES) & (leaps < len(signal) - _SLOPE_SAMPLES - 4)]
    lesser = np.abs(jumps) > _WRAP_JUMP * size / 2  # an angle has no such edges but its leaps
    edges = np.count_nonzero(lesser[1:] & ~lesser[:-1])
    if not max(_MIN_WRAPS, 0.85 * edges) <= len(leaps) < len(signal) / 16:
        return False
    ways = np.sign(jumps[leaps])
    before = ways * (signal[leaps - 1] - signal[leaps - 1 - _SLOPE_SAMPLES])
    after = ways * (signal[leaps + 3 + _SLOPE_SAMPLES] - signal[leaps + 3])
    alike = np.median(np.abs(before - after)) < np.median(np.abs(before + after)) / 2
    return bool(np.mean((before < 0) & (after < 0)) > 0.6 and alike)
