"""Writing a file so that it appears whole or not at all."""

import os
import re
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from rtencoder.common.errors import RtencoderError

_DESCRIPTOR = re.compile(r"/(?:dev|proc/self)/fd/(\d+)")
_MOST_LINKS = 40


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise an error if `path` cannot be written, so that a command fails before long work and not after it."""
    path = Path(path)
    if path.is_dir():
        raise RtencoderError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise RtencoderError(f"cannot write {path}: there is no folder {path.parent}")
    if _descriptor(path) is None and not os.access(path if _is_special(path) else path.resolve().parent, os.W_OK):
        raise RtencoderError(f"cannot write {path}: permission denied")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a file that replaces `path`, keeping its permissions, only if the block ends without an error."""
    check_writable(path)
    with naming(path):
        # To rename onto /dev/null or a pipe would destroy it.
        if _descriptor(Path(path)) is not None or _is_special(Path(path)):
            with opened(Path(path)) as file:
                yield file
        else:
            with _draft_for(Path(path).resolve()) as draft:
                yield draft


def opened(path: Path) -> BinaryIO:
    """Open `path` for writing in place.

    A name such as /dev/stdout is opened by duplicating its descriptor, since reopening it would truncate a file to
    which the shell is appending.
    """
    return open(path if (descriptor := _descriptor(path)) is None else os.dup(descriptor), "wb")


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put `path` into any OSError from the block, such as a full disk, that names no file or a temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno and (error.filename is None or Path(str(error.filename)).name.startswith(".rtencoder-")):
            error.filename, error.filename2 = os.fspath(path), None
        raise


@contextmanager
def _draft_for(target: Path) -> Iterator[BinaryIO]:
    draft, old = target.with_name(f".rtencoder-{secrets.token_hex(6)}.tmp"), target.stat() if target.exists() else None
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if old else 0o666)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if old:
            with suppress(OSError, AttributeError):  # chown may be forbidden, or absent on this system
                os.chown(draft, old.st_uid if os.geteuid() == 0 else -1, old.st_gid)
            with suppress(OSError):
                draft.chmod(stat.S_IMODE(old.st_mode))
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _descriptor(path: Path) -> int | None:
    """Return this process's file descriptor to which a path such as /dev/stdout leads, or None."""
    for _ in range(_MOST_LINKS):
        if found := _DESCRIPTOR.fullmatch(os.path.abspath(path)):
            return int(found[1])
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _is_special(path: Path) -> bool:
    return path.exists() and not path.is_file()
