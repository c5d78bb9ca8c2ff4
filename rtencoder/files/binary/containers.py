"""Files of named arrays: MAT, HDF5 and TDMS."""

import logging
import math
import struct
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from rtencoder.files.binary.blocks import Block, Sliced, sliced
from rtencoder.files.compression import check_size
from rtencoder.files.extra import library

_RATES, _STEPS = ("fs", "rate", "sample_rate", "samplerate"), ("dt", "tinterval", "xinc", "wf_increment")
_UNWRITTEN, _SQUEEZED = (
    1 << 27,
    1100,
)  # a dataset with more values, and more bytes per stored byte, counts as empty: deflate reaches only 1032
_ALIASES = 4  # the most names under which a group is visited, since links may form a loop
_COMPRESSED = 15  # the type code of a compressed element in a MAT file


def is_mat4(start: bytes, size: int) -> bool:
    """Whether this is a version 4 MAT file. The format has no signature, so the first array's header is checked."""
    for order in "<>" if len(start) > 20 else "":
        kind, rows, width, imaginary, length = struct.unpack_from(f"{order}5I", start)
        name = start[20 : 20 + length]
        if kind // 100 == 10 * (order == ">") and kind % 100 < 53 and imaginary < 2 and 0 < rows * width < size:
            return name.endswith(b"\0") and name[:-1].decode("latin-1").isidentifier()
    return False


def mat_blocks(path: Path, say: Callable[[str], None]) -> list[Block]:
    """Return the arrays of a MAT file older than version 7.3, including those in structures and cells."""
    with library("scipy.io", "a MAT file") as io:
        check_size(_expanded(path), "save it with -v7.3")
        content = io.loadmat(path, appendmat=False, simplify_cells=True)
        return _with_rate([block for key, value in content.items() for block in _flattened(key, value)], ".")


def _expanded(path: Path) -> int:
    """Return the total size in bytes that a MAT file's compressed arrays claim to expand to."""
    total = 0
    with open(path, "rb") as file:
        order = {b"IM": "<II", b"MI": ">II"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            (kind, size), start = struct.unpack(order, tag), file.tell()
            if kind == _COMPRESSED:
                total += struct.unpack(order, zlib.decompressobj().decompress(file.read(1024), 8))[1]
            file.seek(start + size)
    return total


def _flattened(name: str, value: Any) -> Iterator[Block]:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.ravel())
    if isinstance(value, dict | list):
        for key, part in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _flattened(f"{name}.{key}", part)
    elif not name.startswith("__"):
        yield from sliced(np.atleast_1d(value), name, name.rpartition(".")[2])


def is_hdf5(path: Path) -> bool:
    """Whether the file has HDF5's signature, at its start or after a user block of 512 bytes times a power of two."""
    with open(path, "rb") as file:
        places = (0, *(512 << k for k in range(path.stat().st_size.bit_length() - 9)))
        return any(file.seek(place) == place and file.read(8) == b"\x89HDF\r\n\x1a\n" for place in places)


def hdf5_blocks(path: Path, say: Callable[[str], None]) -> list[Block]:
    """Return the datasets stored in the HDF5 file itself, each under every name that links give it."""
    blocks: list[Block] = []
    with library("h5py", "HDF5, or a MAT file of version 7.3") as h5py:
        for item, paths in _datasets(h5py, h5py.File(path, "r")).items():
            if (
                not item.size
                or item.external
                or item.is_virtual
                or item.attrs.get("MATLAB_class") in (b"char", b"logical")
            ):
                continue
            check_size(math.prod(item.chunks or ()) * item.dtype.itemsize, "save it in smaller chunks")
            if item.size > _UNWRITTEN and item.size * item.dtype.itemsize > _SQUEEZED * item.id.get_storage_size():
                say(f"warning: {paths[0]} is left out: it claims {item.size} values, but next to none were written")
                continue
            holders = (
                item.file[name] for name in ("/" + paths[0].rsplit("/", up)[0] for up in range(paths[0].count("/") + 1))
            )
            rate = next(filter(None, (_rate_among(dict(holder.attrs)) for holder in (*holders, item.file))), None)
            for field in item.dtype.names or ():
                blocks += sliced(_Field(item, field), f"{paths[0]}/{field}", field, *paths, rate=rate)
            names = (form for name in paths for form in (name, name.rpartition("/")[2], f"/{name}"))
            blocks += sliced(item if item.shape else np.atleast_1d(item[()]), *names, rate=rate)
        return _with_rate(blocks, "/")


def _datasets(h5py: Any, file: Any) -> dict[Any, list[str]]:
    """Return each dataset's paths, with those through no soft link first. Links to other files are not followed."""
    found: dict[Any, list[str]] = {}
    waiting, visits = [(False, "", file)], Counter[Any]()
    while waiting:
        soft, prefix, group = waiting.pop(min(range(len(waiting)), key=lambda k: waiting[k][0]))
        for name in (name for name in group if not name.startswith("#")):
            link = group.get(name, getlink=True)
            if isinstance(link, h5py.ExternalLink) or (item := group.get(name)) is None or item.file != file:
                continue
            linked = soft or isinstance(link, h5py.SoftLink)
            if isinstance(item, h5py.Dataset):
                paths = found.setdefault(item, [])
                paths.insert(len(paths) * linked, prefix + name)
            elif isinstance(item, h5py.Group) and visits[item] < _ALIASES and item != file:
                visits[item] += 1
                waiting.append((linked, f"{prefix}{name}/", item))
    return found


class _Field:
    """One field of a compound dataset."""

    def __init__(self, dataset: Any, name: str) -> None:
        self.shape, self.size, self.dtype = dataset.shape, dataset.size, dataset.dtype[name]
        self._values = dataset.fields(name)

    def __getitem__(self, part: Any) -> Any:
        return self._values[part]


def tdms_blocks(path: Path, say: Callable[[str], None]) -> list[Block]:
    """Return the numeric channels of a TDMS file, with their scaling applied."""
    with library("nptdms", "a TDMS file") as nptdms:
        nptdms.log.log_manager.console_handler.setLevel(logging.CRITICAL)
        complaints, logger = BufferingHandler(100), logging.getLogger("nptdms")
        logger.addHandler(complaints)
        try:
            channels = [one for group in nptdms.TdmsFile.open(path).groups() for one in group.channels()]
        finally:
            logger.removeHandler(complaints)
        for complaint in complaints.buffer[:1]:
            say(f"warning: {complaint.getMessage()}")
        return [
            Sliced(
                dtype=one.dtype,
                rows=len(one),
                names=(f"{one.group_name}/{one.name}", one.name),
                rate=_rate_among(one.properties),
                read=one.__getitem__,
            )
            for one in channels
            if len(one) and one.dtype.kind in "fiuc"
        ]


def _with_rate(blocks: list[Block], separator: str) -> list[Block]:
    """Give each block without a sample rate the one in a scalar, such as `fs`, of its nearest enclosing group."""
    scalars: dict[str, dict[str, Any]] = {}
    for block in (block for block in blocks if block.rows == 1):
        home, _, name = block.names[0].rpartition(separator)
        scalars.setdefault(home, {})[name] = next(block.chunks(1))

    def rate_for(name: str) -> float | None:
        home = name.rpartition(separator)[0]
        return _rate_among(scalars.get(home, {})) or (rate_for(home) if home else None)

    return [replace(block, rate=block.rate or rate_for(block.names[0])) for block in blocks]


def _rate_among(values: dict[str, Any]) -> float | None:
    for key, value in values.items():
        with suppress(TypeError, ValueError):
            if key.lower() in _RATES + _STEPS and 0 < (number := float(np.asarray(value).item())) < math.inf:
                return number if key.lower() in _RATES else 1 / number
    return None
