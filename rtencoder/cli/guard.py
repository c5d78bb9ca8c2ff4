"""The one place where a command is kept from writing over what it reads."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from rtencoder.common.errors import RtencoderError

_OUTPUTS = "output", "report", "log", "picture"  # the names of the options that are written to; any other file is read
_PAIR = ".sigmf-meta", ".sigmf-data"


def refuse_overwriting(given: dict[str, Any]) -> None:
    """`given` holds a command's options. Files are compared by identity, so no link or redirection hides one."""
    read = {key for name, value in given.items() if name not in _OUTPUTS for key in _identities(value, 0)}
    for output in filter(None, map(given.get, _OUTPUTS)):
        if read & set(_identities(output, 1)):
            raise RtencoderError(f"{output} is the input, and would be overwritten")


def _identities(value: Any, standard: int) -> Iterator[tuple[int, int]]:
    """Of the regular files that an option's value stands for. A dash is the `standard` descriptor."""
    places: list[Path | int] = []
    if isinstance(value, tuple):
        yield from (key for one in value for key in _identities(one, standard))
    elif isinstance(value, Path) or (isinstance(value, str) and value.endswith(".py")):
        path = Path(value)
        places = (
            [standard]
            if str(path) == "-"
            else [path, *(path.with_suffix(end) for end in _PAIR if path.suffix in _PAIR)]
        )
    elif hasattr(value, "fileno"):
        places = [value.fileno()]
    for place in places:
        with suppress(OSError, ValueError):
            if stat.S_ISREG((status := os.stat(place)).st_mode):
                yield status.st_dev, status.st_ino
