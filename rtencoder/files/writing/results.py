"""Writing results to .csv or .npz, a chunk at a time."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import numpy as np

from rtencoder.common.arrays import Array
from rtencoder.common.atomic import replacing
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.flags import UNSURE

Columns = dict[
    str, Array
]  # `symbols`, `flags` and `ahead`, and perhaps `index` and `points`; a .csv leaves out the points


def write_results(path: Path, chunks: Iterable[Columns]) -> None:
    """Write at least one chunk, atomically, in the format that the suffix names."""
    if path.suffix.lower() not in (".csv", ".npz"):
        raise RtencoderError(f"{path}: the output must end in .csv or .npz")
    with replacing(path) as file:
        if path.suffix.lower() == ".csv":
            _write_csv(file, chunks)
        else:
            _write_npz(file, chunks, path.parent)


def _write_csv(file: BinaryIO, chunks: Iterable[Columns]) -> None:
    for number, chunk in enumerate(chunks):
        columns = {"index": chunk["index"]} if "index" in chunk else {}
        columns |= {"symbol": chunk["symbols"], "flags": chunk["flags"]}
        columns |= {f"ahead{k}": column & (UNSURE - 1) for k, column in enumerate(chunk["ahead"].T, 1)}
        columns |= {f"unsure{k}": column // UNSURE for k, column in enumerate(chunk["ahead"].T, 1)}
        if number == 0:
            file.write(",".join(columns).encode() + b"\n")
        table, row = np.column_stack(list(columns.values())), ",".join(["%d"] * len(columns)) + "\n"
        for first in range(0, len(table), 16384):
            part = table[first : first + 16384]
            file.write((row * len(part) % tuple(part.ravel().tolist())).encode())


def _write_npz(file: BinaryIO, chunks: Iterable[Columns], folder: Path) -> None:
    # An array's header holds its length, so each is spooled to disk until that is known.
    with ExitStack() as stack:
        spools, rows = {}, 0
        for chunk in chunks:
            for name, values in chunk.items():
                if name not in spools:
                    spools[name] = stack.enter_context(tempfile.TemporaryFile(dir=folder))
                spools[name].write(values.tobytes())
            rows += len(chunk["symbols"])
        with zipfile.ZipFile(file, "w") as archive:
            for name, spool in spools.items():
                header = {
                    "descr": chunk[name].dtype.str,
                    "fortran_order": False,
                    "shape": (rows, *chunk[name].shape[1:]),
                }
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    np.lib.format.write_array_header_1_0(member, header)
                    spool.seek(0)
                    shutil.copyfileobj(spool, member)
