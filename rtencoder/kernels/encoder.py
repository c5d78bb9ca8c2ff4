"""The encoder: section points in; symbols, flags and predictions out."""

from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from rtencoder.common.arrays import Bytes
from rtencoder.common.cores import meanwhile
from rtencoder.common.errors import RtencoderError
from rtencoder.common.lazy import later
from rtencoder.jit import is_cached
from rtencoder.kernels import lookup
from rtencoder.kernels.checks import Checker, new_memory
from rtencoder.kernels.grid import make_grid
from rtencoder.kernels.values import Located, Result, as_points
from rtencoder.partition.model import Partition


class Encoder:
    """Encodes points with a partition. It keeps no state between calls, so threads may share it.

    Args:
        partition: As `rtencoder.load` returns it.
        horizon: How many symbols to predict; by default, as many as the partition can.
        system: Its equations, where a trajectory or a signal needs them and the partition does not know them.
    """

    def __init__(self, partition: Partition, horizon: int | None = None, *, system: Any = None) -> None:
        if not isinstance(partition, Partition):
            raise RtencoderError(f"expected a partition from rtencoder.load(), not a {type(partition).__name__}")
        self.partition, self.system = partition, system
        self._cells, self._items, self._horizon = make_grid(partition, partition.checked_horizon(horizon))
        lookup.prepare(8)

    @property
    def horizon(self) -> int:
        """How many symbols it predicts."""
        return self._horizon

    def empty(self, count: int) -> Result:
        """Buffers for `count` points, to pass to `encode` as `out` again and again."""
        return Result(np.empty(count, np.uint8), np.empty(count, np.uint8), np.empty((count, self._horizon), np.uint8))

    def encode(self, points: ArrayLike, out: Result | None = None) -> Result:
        """Encode `points`, (n, 2) in the section's own coordinates, into `out` or into new arrays."""
        if out is not None:
            # The kernel's own dispatch checks the types, faster than Python could.
            try:
                if type(points) is np.ndarray and lookup.encode(
                    self._cells, self._items, self._horizon, points, out.symbols, out.flags, out.ahead
                ):
                    return out
            except TypeError:
                pass
        clean = as_points(points)
        lookup.prepare(clean.itemsize)
        if out is None:
            out = self.empty(len(clean))
        else:
            _check_buffer("symbols", out.symbols, (len(clean),))
            _check_buffer("flags", out.flags, (len(clean),))
            _check_buffer("ahead", out.ahead, (len(clean), self._horizon))
        lookup.encode(self._cells, self._items, self._horizon, clean, out.symbols, out.flags, out.ahead)
        return out

    def encode_states(self, states: ArrayLike) -> Located:
        """The crossings of an autonomous flow's trajectory, (n, variables) at even times; `index` has their rows."""
        return cast(Located, later("rtencoder.library.signals", "encode_array")(self, states, None, None, True))

    def encode_samples(self, samples: ArrayLike, waveform: float | None = None, signal: str | None = None) -> Located:
        """The cycles in samples like the partition's recording; or in a `signal` of `waveform` samples a cycle."""
        return cast(Located, later("rtencoder.library.signals", "encode_array")(self, samples, waveform, signal, False))


def warm_up(partition: Partition) -> None:
    """On a first run, compile on two cores. It is for a command's start, since it forks."""
    if is_cached(lookup.encode) is not False:
        return

    def the_rest() -> None:
        make_grid(partition, 0)
        nothing = np.zeros(0, np.uint8)
        Checker(partition).check(Result(nothing, nothing, nothing.reshape(0, 0)), new_memory())

    with meanwhile(the_rest):
        lookup.prepare(8)


def _check_buffer(name: str, buffer: Bytes, shape: tuple[int, ...]) -> None:
    if not (
        isinstance(buffer, np.ndarray) and buffer.shape == shape and buffer.dtype == np.uint8 and buffer.flags.carray
    ):
        raise RtencoderError(f"out.{name} must be a writable, contiguous uint8 array of shape {shape}")
