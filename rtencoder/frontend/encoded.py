"""Points that were found in a trajectory or a recording, encoded; for files and for arrays alike."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, product

import numpy as np

from rtencoder.common.arrays import Bools, Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.states_to_points import CrossingFinder, Found
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import UNCERTAIN, UNSURE
from rtencoder.kernels.values import Located, Result
from rtencoder.partition.plane import Plane

# Tuned on sampled runs of Lorenz's flow.
_MARGIN = 2  # times a crossing's estimated error, within which its symbol must not change
_COARSE = 0.01  # widths of error that earn a warning


def encode_crossings(
    encoder: Encoder, plane: Plane, chunks: Iterable[Floats], say: Callable[[str], None]
) -> Iterator[Located]:
    """Those of a trajectory that comes in chunks of states. It is an error at the end if there were none."""
    finder, count, coarse = CrossingFinder(plane), 0, 0
    for states in chain(chunks, [None]):
        found = finder.feed(np.zeros((0, 3)) if states is None else states, last=states is None)
        count += len(found.points)
        coarse += int((found.errors > _COARSE * encoder.partition.frame.width).any(axis=1).sum())
        result = _encode_roughly_known(encoder, found)
        yield Located(result.symbols, result.flags, result.ahead, found.points, found.samples)
    if not count:
        raise RtencoderError(f"the trajectory never crosses the section ({plane}); is it x, y, z in order?")
    if coarse:
        say(f"warning: {coarse} of {count} crossings are placed only roughly; sample more finely, and evenly")


def encode_sampled(encoder: Encoder, chunks: Iterable[tuple[Floats, Ints, Bools]]) -> Iterator[Located]:
    """The same for a front end's points, their samples, and which of them span a break."""
    count = 0
    for points, index, broken in chunks:
        result, count = encoder.encode(points), count + int(np.isfinite(points[:, 0]).sum())
        result.flags[broken] |= UNCERTAIN
        result.ahead[broken] |= UNSURE
        yield Located(result.symbols, result.flags, result.ahead, points, index)
    if not count:
        raise RtencoderError("no cycles were found; is the signal constant, or in other units than the recording?")


def _encode_roughly_known(encoder: Encoder, found: Found) -> Result:
    """Flag each symbol, and mark each prediction, that is not the same all round the point's box of error."""
    result, width = encoder.encode(found.points), encoder.partition.frame.width
    reach = _MARGIN * np.minimum(found.errors, width)
    for corner in product((-1, 1), repeat=2):
        other = encoder.encode(found.points + corner * reach)
        uncertain = (other.symbols != result.symbols) | (other.flags != 0)
        result.flags[uncertain & (result.flags == 0)] = UNCERTAIN
        result.ahead[other.ahead != result.ahead] |= UNSURE
    return result
