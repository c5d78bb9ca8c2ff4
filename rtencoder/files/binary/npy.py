"""NumPy's .npy and .npz."""

import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from rtencoder.common.errors import RtencoderError
from rtencoder.files.binary.blocks import WIDEST, Block, Stored, as_far_as_it_goes


def npy_blocks(path: Path, say: Callable[[str], None]) -> list[Block]:
    """Return the array in a .npy file, as a list of one block."""
    return [as_far_as_it_goes(_array(lambda: open(path, "rb"), ()), path.stat().st_size, say)]


def npz_blocks(path: Path, say: Callable[[str], None]) -> list[Block]:
    """Return a block for each numeric array in a .npz file."""

    @contextmanager
    def member(name: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            yield file

    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
    blocks: list[Block] = []
    for name in names:
        try:
            blocks.append(_array(partial(member, name), (name[:-4],)))
        except RtencoderError as fault:  # such as a text note beside the data
            say(f"{name} is passed over: {fault}")
    return blocks


def _array(source: Callable[[], Any], names: tuple[str, ...]) -> Stored:
    with source() as file:
        try:
            old = np.lib.format.read_magic(file) == (1, 0)
            shape, by_column, dtype = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )(file)
        except Exception as error:  # the header is Python text, and fails in as many ways
            raise RtencoderError(f"the .npy header is damaged: {error}") from error
        offset = file.tell()
    if dtype.kind not in "fiuc":
        raise RtencoderError(f"the array holds {dtype} values, which are not plain numbers")
    rows, width = (*shape, 1, 1)[:2]
    if width > max(rows, WIDEST):
        rows, width, by_column = width, rows, not by_column
    if len(shape) > 2 or not 1 <= width <= 1024:
        raise RtencoderError(f"the array has the shape {shape}, but needs one row for each point or sample")
    return Stored(dtype=dtype, rows=rows, width=width, names=names, source=source, offset=offset, by_column=by_column)
