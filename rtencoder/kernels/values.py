"""The encoder's input and result types. They are kept apart so that a client need not wait for Numba to load."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike

from rtencoder.common.arrays import Array, Bools, Bytes, Floats, Ints
from rtencoder.common.errors import RtencoderError


@dataclass(slots=True, eq=False)
class Result:
    """The encoding of n points.

    Attributes:
        symbols: (n,). The symbol of the nearest reference point, or 255 if the point is not finite.
        flags: (n,). Bits: 1 in the uncertain region, 2 off the attractor, 4 not finite.
        ahead: (n, horizon). `ahead[i, k] & 127` is the symbol predicted for point i + k + 1. The top bit
            marks a prediction that is uncertain.
    """

    symbols: Bytes
    flags: Bytes
    ahead: Bytes


@dataclass(slots=True, eq=False)
class Located(Result):
    """A result for points that were found in a trajectory or a signal, with each point and the sample nearest to it."""

    points: Floats
    index: Ints
    joined: Bools  # whether a point starts a new run, and so does not follow from the point before


def concatenated(parts: Iterable[Located]) -> Located:
    """Concatenate one or more results into one."""
    whole = list(parts)
    return Located(*(np.concatenate([getattr(part, field.name) for part in whole]) for field in fields(Located)))


def as_numbers(values: ArrayLike, what: str) -> Array:
    """`values` as an array of real numbers, with NaN for any that are masked."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise RtencoderError(f"{what} must be numbers, in rows of equal length") from error
    if array.dtype.kind not in "fiu":
        raise RtencoderError(f"{what} must be real numbers, not {array.dtype.name}")
    return np.where(values.mask, np.nan, array) if hasattr(values, "mask") and np.ma.isMA(values) else array


def as_points(points: ArrayLike) -> Floats:
    """`points` as a contiguous, aligned, native (n, 2) array of float64 or float32."""
    array = as_numbers(points, "points")
    if array.shape == (0,):
        array = array.reshape(0, 2)
    if array.ndim != 2 or array.shape[1] != 2:
        hint = (
            {1: "; one point is [[x, y]]", 2: "; transpose it"}.get(array.ndim, "") if array.shape[:1] == (2,) else ""
        )
        raise RtencoderError(f"points must have the shape (n, 2), not {array.shape}{hint}")
    array = np.ascontiguousarray(array, dtype=np.float32 if array.dtype == np.float32 else np.float64)
    return array if array.flags.aligned else array.copy()
