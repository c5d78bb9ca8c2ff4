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
        partition: A partition, as `rtencoder.load` returns it.
        horizon: How many symbols to predict; by default, as many as the partition can.
        system: The equations, if a trajectory or a signal needs them and the partition does not carry them.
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
        """Allocate a `Result` for `count` points, which can be reused as the `out` argument of `encode`."""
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
        """Encode the section crossings of an autonomous flow's trajectory, (n, variables) at equal time steps.

        The result's `index` gives the row of each crossing.
        """
        return cast(Located, later("rtencoder.library.signals", "encode_array")(self, states, None, None, True))

    def encode_samples(self, samples: ArrayLike, waveform: float | None = None, signal: str | None = None) -> Located:
        """Find and encode the cycles in a sampled signal.

        The samples must be like the partition's recording, or else be one `signal` at `waveform` samples a cycle.
        """
        return cast(Located, later("rtencoder.library.signals", "encode_array")(self, samples, waveform, signal, False))


def warm_up(partition: Partition) -> None:
    """Compile the kernels on two cores, if they are not cached. It forks, so call it only at a command's start."""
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
