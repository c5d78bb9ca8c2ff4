"""Names that are imported on first use, so that `rtencoder --help` does not wait for Numba, nor a server for SciPy."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def exporter(package: str, homes: dict[str, list[str]]) -> Callable[[str], Any]:
    """Return a package's `__getattr__`, which imports each name on first use from its module in `homes`."""

    def export(name: str) -> Any:
        for module, names in homes.items():
            if name in names:
                setattr(sys.modules[package], name, value := later(module, name))
                return value
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return export


def later(module: str, name: str) -> Any:
    """Import `module` and return its attribute `name`. This lets a method call a later layer, loaded only on use."""
    return getattr(import_module(module), name)
