"""The disk cache of compiled kernels.

Numba's own stamps only a function's own file, and trusts its index. This one stamps all the source that a kernel could
reach, and keeps each entry in a file with a checksum, so that a damaged one is simply compiled again.
"""

import hashlib
import pickle
import re
import sys
import types
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import config, serialize
from numba.core.caching import FunctionCache

from rtencoder.atomic import replacing
from rtencoder.errors import RtencoderError

_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from ((?:rtencoder|offline)[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_PLAIN = (type(None), bool, int, float, complex, str, bytes, type(...))
_LIBRARIES = ("math", "cmath", "numpy", "numba", "builtins", "operator", "_operator")

# Numba files the functions of a user's script under this name, and imports it on loading them.
sys.modules.setdefault("<dynamic>", types.ModuleType("<dynamic>"))


class KernelCache(FunctionCache):  # type: ignore[misc]
    """For `function`. If it is a closure, its `edition` must tell it from the others, as `edition_of` does."""

    def __init__(self, function: Callable[..., Any], edition: str) -> None:
        super().__init__(function)
        self._edition, self._name_start = edition, f"{function.__module__}.{function.__name__}-"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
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
        """Whether any signature of today's version is there."""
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
        """An entry's file. A new version of the kernel overwrites it."""
        variant = repr((sig, codegen.magic_tuple(), self._edition, sys.version_info[:2]))
        return Path(self.cache_path, f"{self._name_start}{hashlib.sha256(variant.encode()).hexdigest()[:20]}.nbc")

    def _seal(self, content: bytes) -> bytes:
        settings = repr((numba.__version__, np.__version__, str(config.OPT), config.BOUNDSCHECK)).encode()
        return hashlib.sha256(_stamp(self._py_func.__module__) + _stamp("rtencoder.jit") + settings + content).digest()

    def _is_sound(self, entry: bytes) -> bool:
        return entry[:32] == self._seal(entry[32:])


def _log(text: str) -> None:
    if config.DEBUG_CACHE:
        print(f"[cache] {text}")


@cache
def _source(module: str) -> tuple[bytes, list[str]]:
    """A module's digest, and what it imports of ours. Both are empty for a name that is no module."""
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


def edition_of(*functions: Callable[..., Any] | None) -> str | None:
    """A digest of these functions' code, and of every value that they read. None if one of those cannot be told."""
    try:
        return hashlib.sha256(repr(_described(functions, [], ())).encode()).hexdigest()
    except (TypeError, ValueError):
        return None


def _described(value: Any, seen: list[Any], names: tuple[str, ...]) -> Any:
    """`names` are those that the code in hand uses, and so may be a module's attributes."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return str(value.dtype), value.shape, value.tobytes()
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), [_described(item, seen, names) for item in value]
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, value.co_argcount, _described(value.co_consts, seen, names)
    home = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
    if isinstance(value, np.ufunc) and getattr(np, value.__name__, None) is value:
        home = "numpy"
    if isinstance(home, str) and home.partition(".")[0] in _LIBRARIES:
        return home, _name_of(value)
    if any(value is other for other in seen) and not isinstance(value, types.ModuleType):
        return [value is other for other in seen].index(True)
    seen.append(value)
    if isinstance(value, types.ModuleType) and len(seen) < 200:
        return [(name, _described(vars(value)[name], seen, names)) for name in names if name in vars(value)]
    if hasattr(value, "py_func"):
        return repr((value.targetoptions, value.locals)), _described(value.py_func, seen, names)
    if not isinstance(value, types.FunctionType):
        raise TypeError
    names = _names_in(value.__code__)
    read = [value.__globals__[name] for name in names if name in value.__globals__]
    cells = [cell.cell_contents for cell in value.__closure__ or ()]
    return _described((value.__code__, value.__defaults__, *read, *cells), seen, names)


def _name_of(value: Any) -> str:
    if not isinstance(name := getattr(value, "__name__", None), str):
        raise TypeError
    return name


def _names_in(code: types.CodeType) -> tuple[str, ...]:
    inner = (name for part in code.co_consts if isinstance(part, types.CodeType) for name in _names_in(part))
    return (*code.co_names, *inner)
