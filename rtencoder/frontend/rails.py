"""Detecting a recorder's rails, the levels at which it clips; and the warnings about clipped or constant signals."""

from collections.abc import Sequence

import numpy as np

from rtencoder.common.arrays import Floats

# A level is a rail if the band next to it holds this many times the samples of the band before that. A sine's peak has
# a ratio of 2.4, and a noisy limit cycle's has no more, so a low threshold would take them for rails. A high one would
# miss light clipping.
_PILE_UP_RATIO = 5.0
_BAND_WIDTH = 0.015  # as a share of the signal's range
_MIN_CLIPPED_SHARE = 0.004  # with fewer samples at a rail, clipping does no harm
_MAX_CLIPPED_SHARE = 0.3  # with more, the level is the floor of a spiky signal

_STRETCHES_NAMED = 3  # the most that a warning lists


def no_rails(channels: int) -> Floats:
    """Return infinite rails [channel, low and high], for channels that are never clipped."""
    return np.tile([-np.inf, np.inf], (channels, 1))


def rails_of(samples: Floats) -> Floats:
    """Return the levels [channel, low and high] at or beyond which the samples (n, channels) are clipped."""
    rails = no_rails(samples.shape[1])
    for channel, values in enumerate(samples.T):
        for side, sign in enumerate((-1, 1)):
            if (level := _upper_rail(sign * values)) is not None:
                rails[channel, side] = sign * level
    return rails


def _upper_rail(values: Floats) -> float | None:
    """Return the level at which the values are clipped from above, or None if they are not.

    Samples pile up at a rail. A spiky signal piles up at its floor too, but it nears the floor smoothly, whereas it
    meets a rail at a slope.
    """
    top, band = np.quantile(values, 1 - _MIN_CLIPPED_SHARE / 2), _BAND_WIDTH * np.ptp(values)
    piled = values >= top - band
    beside = ~piled & (values >= top - 2 * band)
    if not _MIN_CLIPPED_SHARE < piled.mean() < _MAX_CLIPPED_SHARE or piled.sum() < _PILE_UP_RATIO * beside.sum():
        return None
    entries = np.flatnonzero(~piled[:-3] & ~piled[1:-2] & piled[2:-1] & piled[3:])
    if len(entries) < 8 or np.median(values[entries + 1] - values[entries]) < band / 2:
        return None
    level = np.median(values[piled])
    return float(level - 4 * np.median(np.abs(values[piled] - level)))


def share_clipped(samples: Floats, rails: Floats) -> float:
    """Return the share of the samples that lie at or beyond a rail, in the worst channel."""
    return float(((samples <= rails[:, 0]) | (samples >= rails[:, 1])).mean(axis=0).max())


def clipped_phrase(share: float) -> str:
    """Return the warning that this share of the samples is clipped."""
    return f"the signal is clipped: {share:.1%} of its samples are at a rail, and are passed over. Turn the gain down"


def constant_signal_warning(stretches: Sequence[Sequence[int]]) -> str:
    """Return the warning that the signal is constant in these stretches, each given by its first and last sample."""
    named = " and ".join(f"from about sample {first} to {stop}" for first, stop in stretches[:_STRETCHES_NAMED])
    more = f", and in {len(stretches) - _STRETCHES_NAMED} more stretches" * (len(stretches) > _STRETCHES_NAMED)
    return f"the signal is held at one level, as at a rail, {named}{more}"
