"""Arrays of numbers, stored plainly or held by a library, read side by side in chunks."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from rtencoder.common.arrays import Array, Floats
from rtencoder.common.errors import RtencoderError

HEAD = 2000  # the first rows, from which the kind of each column is judged
WIDEST = 64  # an array with more columns than this, and more columns than rows, is read transposed
_ROWS = 1 << 18


@dataclass(frozen=True, kw_only=True)
class Block:
    """An array of rows × columns. The first of its `names` is the one shown."""

    dtype: np.dtype[Any]
    rows: int
    width: int = 1
    names: tuple[str, ...] = ()
    rate: float | None = None  # rows a second

    @property
    def columns(self) -> int:
        """The number of real columns. A complex column counts as two."""
        return self.width * (2 if self.dtype.kind == "c" else 1)

    def chunks(self, size: int) -> Iterator[Array]:
        """Yield the block's rows in arrays of shape (size, columns). The last may be shorter."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Stored(Block):
    """A block stored as plain binary, `offset` bytes into the file that `source()` opens."""

    source: Callable[[], Any]
    offset: int = 0
    by_column: bool = False

    def chunks(self, size: int) -> Iterator[Array]:
        item = self.dtype.itemsize
        with ExitStack() as stack:
            files: list[IO[bytes]] = [
                stack.enter_context(self.source()) for _ in range(self.width if self.by_column else 1)
            ]
            for column, file in enumerate(files):
                file.seek(self.offset + column * self.rows * item)
            for first in range(0, self.rows, size):
                count = min(size, self.rows - first)
                wanted = count * item * self.width // len(files)
                parts = [file.read(wanted) for file in files]
                if any(len(part) < wanted for part in parts):
                    raise RtencoderError(f"the file is truncated: it should hold {self.rows} rows")
                yield np.hstack([numbers(part, self.dtype).reshape(count, -1) for part in parts])


@dataclass(frozen=True, kw_only=True)
class Sliced(Block):
    """A block whose rows come from the function `read`, which takes a slice."""

    read: Callable[[slice], Any]

    def chunks(self, size: int) -> Iterator[Array]:
        for first in range(0, self.rows, size):
            stop = min(first + size, self.rows)
            try:
                values = np.ascontiguousarray(self.read(slice(first, stop)), self.dtype).reshape(stop - first, -1)
            except Exception as error:  # each library fails in its own way
                raise RtencoderError(f"the file is damaged after row {first}: {error}") from error
            yield values.view(values.real.dtype)


def sliced(array: Any, *names: str, rate: float | None = None) -> list[Block]:
    """Return a list of one block for a numeric vector or matrix, with rows along its longest axis; or else []."""
    long = [axis for axis, length in enumerate(array.shape) if length != 1] or list(range(len(array.shape)))[:1]
    if array.dtype.kind not in "fiuc" or not 0 < len(long) <= 2 or not array.size:
        return []
    along = max(long, key=lambda axis: array.shape[axis])
    rows = array.shape[along]

    def read(part: slice) -> Array:
        return np.moveaxis(np.asarray(array[(slice(None),) * along + (part,)]), along, 0)

    block = Sliced(dtype=array.dtype, rows=rows, width=array.size // rows, names=names, rate=rate, read=read)
    return [block] * (block.width <= WIDEST)


def numbers(data: bytes, dtype: np.dtype[Any]) -> Array:
    """Decode stored bytes as real numbers. A complex value gives two, and 24-bit PCM is widened to int32."""
    if dtype.kind == "V":  # 24-bit PCM, in three bytes or in four
        stored = np.frombuffer(data, np.uint8).reshape(-1, dtype.itemsize)
        if dtype.itemsize == 4 and (stored[:, 3].any() or not stored[:, 0].any()):
            return np.frombuffer(data, "<i4")
        padded = np.zeros((len(stored), 4), dtype=np.uint8)
        padded[:, 1:] = stored[:, :3]
        return np.asarray(padded.view("<i4") >> 8)
    values = np.frombuffer(data, dtype)
    return values.view(values.real.dtype) if dtype.kind == "c" else values


class BinaryTable:
    """A table of the blocks that have as many rows as the `wanted` block or, by default, the longest."""

    def __init__(self, blocks: list[Block], wanted: Sequence[str], say: Callable[[str], None]) -> None:
        if not blocks:
            raise RtencoderError("it holds no vector or table of numbers")
        asked = set(map(str.casefold, wanted))
        rows = max(blocks, key=lambda block: (bool(asked & set(map(str.casefold, block.names))), block.rows)).rows
        if others := [block.names[0] for block in blocks if block.rows not in (1, rows) and block.names]:
            say(f"arrays of other lengths can be named with --column: {', '.join(others[:16])}")
        self._blocks = [block for block in blocks if block.rows == rows]
        self._places = [(k, c) for k, block in enumerate(self._blocks) for c in range(block.columns)]
        self.names = tuple(self._blocks[k].names for k, _ in self._places)
        self.numeric = tuple(range(len(self.names)))
        self.head: Floats = next(self._rows(list(self.numeric), HEAD), np.zeros((0, len(self.names))))

    def rate_of(self, column: int) -> float | None:
        """Rows a second, if the file states them for this column."""
        return self._blocks[self._places[column][0]].rate

    def own_names(self, column: int) -> tuple[str, ...]:
        """Return a column's names. A column of a matrix has none, since the matrix's name does not describe it."""
        block = self._blocks[self._places[column][0]]
        return block.names if block.width == 1 else ()

    def chunks(self, columns: list[int], finite: bool, time: int | None = None) -> Iterator[Floats]:
        """Yield chunks of `columns`, followed by the `time` column. With `finite`, NaN or infinity is an error."""
        row = 0
        for values in self._rows(columns if time is None else [*columns, time], _ROWS):
            if finite and not (sound := np.isfinite(values[:, : len(columns)])).all():
                raise RtencoderError(f"row {row + np.argwhere(~sound)[0, 0]} (from 0) is not a finite number")
            yield values
            row += len(values)

    def _rows(self, columns: list[int], size: int) -> Iterator[Floats]:
        places = [self._places[column] for column in columns]
        used = sorted({k for k, _ in places})
        for parts in zip(*(self._blocks[k].chunks(size) for k in used), strict=True):
            with np.errstate(invalid="ignore"):
                values = np.stack([parts[used.index(k)][:, c] for k, c in places], axis=1, dtype=float)
            yield values


def as_far_as_it_goes(block: Stored, size: int, say: Callable[[str], None]) -> Stored:
    """Return `block` cut to the whole rows that lie within a file of `size` bytes, with a warning if it was cut."""
    rows = max(0, size - block.offset) // (block.width * block.dtype.itemsize)
    if rows >= block.rows or (block.by_column and block.width > 1):
        return block
    say(f"warning: the file is truncated: it should hold {block.rows} rows, and {rows} are read")
    return replace(block, rows=rows)
