"""SigMF recordings: a pair of files, or an archive of the pair."""

import json
import posixpath
import re
import tarfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from rtencoder.common.errors import RtencoderError
from rtencoder.files.binary.blocks import Block, Stored

META, DATA = ".sigmf-meta", ".sigmf-data"
_DATATYPE = re.compile(r"([rc])(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?")


def is_sigmf(path: Path, start: bytes) -> bool:
    """Whether the file may be SigMF: either file of a pair, or a tar archive."""
    return path.suffix in (META, DATA, ".sigmf") or start[257:262] == b"ustar"


def sigmf_blocks(path: Path, say: Callable[[str], None]) -> list[Block]:
    """Return the samples of a SigMF archive, or of the pair that `path` belongs to. Complex ones give two columns."""
    if path.suffix in (META, DATA):
        text = path.with_suffix(META).read_bytes()
        data = path.with_name(_dataset(text) or path.with_suffix(DATA).name)
        start, size = 0, data.stat().st_size
    else:
        data, (text, start, size) = path, _unpack(path)
    try:
        meta = json.loads(text)
        about, captures = meta["global"], meta.get("captures") or [{}]
        kind = _DATATYPE.fullmatch(about["core:datatype"])
        width, rate = int(about.get("core:num_channels", 1)), float(about.get("core:sample_rate", 0))
        headers = [int(capture.get("core:header_bytes", 0)) for capture in captures]
        size -= headers[0] + int(about.get("core:trailing_bytes", 0))
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise RtencoderError(f"the SigMF metadata is damaged: {error!r}") from None
    if kind is None or width < 1 or any(headers[1:]):
        raise RtencoderError(f"SigMF of {about['core:datatype']}, or with headers amid its samples, cannot be read")
    dtype = np.dtype(f"{'>' if kind[3] == 'b' else '<'}{kind[2][0]}{int(kind[2][1:]) // 8}")
    width *= 2 if kind[1] == "c" else 1
    rows, stray = divmod(max(0, size), width * dtype.itemsize)
    if stray:
        say(f"warning: the file is cut off amid a sample, and its last {stray} byte(s) are left out")
    if len(captures) > 1:
        say(f"warning: the recording has {len(captures)} captures, which are joined, and may have gaps between them")
    offset, stated = start + headers[0], rate if 0 < rate < np.inf else None
    return [Stored(dtype=dtype, rows=rows, width=width, rate=stated, source=lambda: open(data, "rb"), offset=offset)]


def _dataset(text: bytes) -> str | None:
    """The name that the metadata gives to the file of samples, which must lie beside it."""
    try:
        name = json.loads(text)["global"].get("core:dataset")
    except (ValueError, LookupError, TypeError, AttributeError):  # the caller reports damaged metadata
        return None
    if name is not None and not (isinstance(name, str) and re.fullmatch(r"[^/\\\0]*[^/\\\0.]", name)):
        raise RtencoderError(f"core:dataset must name a file in the metadata's own folder, not {name!r:.60}")
    return name


def _unpack(path: Path) -> tuple[bytes, int, int]:
    """An archive's metadata, and the offset and size of its samples."""
    try:
        with tarfile.open(path, "r:") as archive:
            members = {member.name: member for member in archive if member.isfile()}
            names = [name.removesuffix(META) for name in members if name.endswith(META)]
            if len(names) != 1:
                raise RtencoderError(f"the archive must hold one SigMF recording, and holds {len(names)}; unpack it")
            meta = archive.extractfile(members[names[0] + META])
            assert meta is not None
            named = _dataset(text := meta.read())
            if not (
                data := members.get(posixpath.join(posixpath.dirname(names[0]), named) if named else names[0] + DATA)
            ):
                raise RtencoderError("the archive must hold one SigMF recording, and holds no samples")
            return text, data.offset_data, data.size
    except tarfile.TarError as error:
        raise RtencoderError(f"the SigMF archive is damaged: {error}") from None
