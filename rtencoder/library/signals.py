"""Encoding a whole trajectory or signal, as `rtencoder encode` does a file of one."""

from warnings import warn

import numpy as np
from numpy.typing import ArrayLike

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.stream import UNBROKEN, SampleReader, cycles_in
from rtencoder.kernels.checks import Checker, new_memory
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.values import Located, as_numbers, concatenated
from rtencoder.library.readers import open_reader


def encode_array(
    encoder: Encoder, rows: ArrayLike, waveform: float | None, signal: str | None, states: bool
) -> Located:
    """Implement `Encoder.encode_samples` and `encode_states`. The result includes the flags of the stream checks."""
    found = read_array(open_reader(encoder, waveform, signal, states), rows)
    Checker(encoder.partition).check(found, new_memory())
    return found


def read_array(reader: SampleReader, values: ArrayLike) -> Located:
    """Pass a whole array through a reader as one unbroken stream, and return the cycles found."""
    rows = as_columns(values, len(reader.columns), "states" if reader.kind == "states" else "samples")
    return concatenated(cycles_in(reader.open(0, 1.0), [(rows, UNBROKEN)], rows.shape[1], _tell))


def as_columns(values: ArrayLike, count: int, what: str) -> Floats:
    """Return `values` as a float array of shape (n, count). `what` names the values in an error."""
    rows = as_numbers(values, what).astype(float)
    rows = rows[:, None] if rows.ndim == 1 and count == 1 else rows
    if rows.ndim != 2 or rows.shape[1] != count:
        hint = "; transpose it, as in solution.y.T" * (rows.ndim == 2 and len(rows) == count)
        raise RtencoderError(f"{what} must have the shape (n, {count}), not {rows.shape}{hint}")
    return np.ascontiguousarray(rows)


def _tell(note: str) -> None:
    warn(note.removeprefix("warning: "), RuntimeWarning, stacklevel=2)
