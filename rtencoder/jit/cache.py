"""The disk cache of compiled kernels.

Numba's own cache checks only the file that defines a function, and trusts its index. This cache hashes all the source
that a kernel could reach, and stores each entry with a checksum, so that a damaged entry is compiled again.
"""

import hashlib
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import config, serialize
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from rtencoder.common.atomic import replacing
from rtencoder.common.errors import RtencoderError

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from ((?:rtencoder|offline)[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class KernelCache(FunctionCache):  # type: ignore[misc]
    """The disk cache for one of the project's kernels."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._name_start = f"{function.__module__}.{function.__name__}-"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba would load its whole compiler here, which takes a third of a command's start. Cached machine code needs
        # only the runtime that allocates arrays, and the compiler loads itself if it is ever used.
        rtsys.initialize(target_context)
        try:
            content = (path := self._path(sig, target_context.codegen())).read_bytes()
            if not self._is_sound(content):
                return None
            parts = pickle.loads(content[32:])
        except (OSError, ImportError):  # the same function may have been compiled in a module that is not here
            return None
        _log(f"loaded {path}")
        return self._impl.rebuild(target_context, parts)

    def has_entry(self) -> bool:
        """Whether the cache holds a valid entry, of any signature, for the kernel's current source."""
        with suppress(OSError):
            entries = (path.read_bytes() for path in Path(self.cache_path).glob(f"{self._name_start}*.nbc"))
            return any(map(self._is_sound, entries))
        return False

    def save_overload(self, sig: Any, data: Any) -> None:
        if data.library.has_dynamic_globals:
            return
        with suppress(OSError, RtencoderError):  # a full disk costs only time
            path, content = self._path(sig, data.codegen), serialize.dumps(self._impl.reduce(data))
            self._impl.locator.ensure_cache_path()
            with replacing(path) as file:
                file.write(self._seal(content) + content)
            _log(f"saved {path}")

    def _path(self, sig: Any, codegen: Any) -> Path:
        """Return the path of the cache entry for a signature. A new version of the kernel overwrites the same file."""
        variant = repr((sig, codegen.magic_tuple(), sys.version_info[:2]))
        return Path(self.cache_path, f"{self._name_start}{hashlib.sha256(variant.encode()).hexdigest()[:20]}.nbc")

    def _seal(self, content: bytes) -> bytes:
        settings = repr((numba.__version__, np.__version__, str(config.OPT), config.BOUNDSCHECK)).encode()
        ours = _stamp("rtencoder.jit.__init__") + _stamp("rtencoder.jit.internals")
        return hashlib.sha256(_stamp(self._py_func.__module__) + ours + settings + content).digest()

    def _is_sound(self, entry: bytes) -> bool:
        return entry[:32] == self._seal(entry[32:])


def _log(text: str) -> None:
    if config.DEBUG_CACHE:
        print(f"[cache] {text}")


@cache
def _source(module: str) -> tuple[bytes, list[str]]:
    """Return a module's source hash and the project modules that it imports. Both are empty if it is no module."""
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    if not path.is_file():
        return b"", []
    text = path.read_bytes()
    found = [(home.decode(), re.findall(r"\w+", names.decode())) for home, names in _IMPORT.findall(text)]
    inner = [f"{home}.{name}" for home, names in found if _ROOT.joinpath(*home.split(".")).is_dir() for name in names]
    return hashlib.sha256(text).digest(), [home for home, _ in found] + inner


@cache
def _stamp(module: str) -> bytes:
    if not _source(module)[0]:
        raise OSError(f"{module} has no source")
    reached, waiting = {module}, [module]
    while waiting:
        new = set(_source(waiting.pop())[1]) - reached
        reached, waiting = reached | new, waiting + list(new)
    return hashlib.sha256(b"".join(_source(name)[0] for name in sorted(reached))).digest()
