"""A recorder's rails: peaks that are clipped at them, and stretches in which the signal is held still."""

from collections.abc import Sequence

import numpy as np

from rtencoder.common.arrays import Floats

# Tuned on the records of docs/fitting.md. A level is a rail if the band next to it holds so many times the samples of
# the band before that. A sine's peak has 2.4 times; and a limit cycle's, with its noise, no more.
_PILED, _BAND = 5.0, 0.015  # and the bands' width, as a share of the range
_FEWEST, _MOST = 0.004, 0.3  # of the samples. With fewer, clipping does no harm; more are a spiky signal's floor

_NAMED = 3  # stretches in a remark: the layout


def no_rails(channels: int) -> Floats:
    """[channel, low and high], for channels that are never clipped."""
    return np.tile([-np.inf, np.inf], (channels, 1))


def rails_of(samples: Floats) -> Floats:
    """[channel, low and high]: the levels at or beyond which the samples (n, channels) are clipped."""
    rails = no_rails(samples.shape[1])
    for channel, values in enumerate(samples.T):
        for side, sign in enumerate((-1, 1)):
            if (level := _upper_rail(sign * values)) is not None:
                rails[channel, side] = sign * level
    return rails


def _upper_rail(values: Floats) -> float | None:
    """A spiky signal piles up at its floor too, but nears it smoothly, and a rail is met at a slope."""
    top, band = np.quantile(values, 1 - _FEWEST / 2), _BAND * np.ptp(values)
    piled = values >= top - band
    beside = ~piled & (values >= top - 2 * band)
    if not _FEWEST < piled.mean() < _MOST or piled.sum() < _PILED * beside.sum():
        return None
    entries = np.flatnonzero(~piled[:-3] & ~piled[1:-2] & piled[2:-1] & piled[3:])
    if len(entries) < 8 or np.median(values[entries + 1] - values[entries]) < band / 2:
        return None
    level = np.median(values[piled])
    return float(level - 4 * np.median(np.abs(values[piled] - level)))


def share_clipped(samples: Floats, rails: Floats) -> float:
    """Of the samples, in the worst channel."""
    return float(((samples <= rails[:, 0]) | (samples >= rails[:, 1])).mean(axis=0).max())


def clipped_phrase(share: float) -> str:
    """For a person."""
    return f"the signal is clipped: {share:.1%} of its samples are at a rail, and are passed over. Turn the gain down"


def held_phrase(stretches: Sequence[Sequence[int]]) -> str:
    """For a person."""
    named = " and ".join(f"from about sample {first} to {stop}" for first, stop in stretches[:_NAMED])
    more = f", and in {len(stretches) - _NAMED} more stretches" * (len(stretches) > _NAMED)
    return f"the signal is held at one level, as at a rail, {named}{more}"
