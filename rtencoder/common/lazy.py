"""Names that are imported on first use, so that `rtencoder --help` does not wait for Numba, nor a server for SciPy."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def exporter(package: str, homes: dict[str, list[str]]) -> Callable[[str], Any]:
    """A package's `__getattr__`, given the names that each module provides."""

    def export(name: str) -> Any:
        for module, names in homes.items():
            if name in names:
                setattr(sys.modules[package], name, value := later(module, name))
                return value
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return export


def later(module: str, name: str) -> Any:
    """For a public method whose work belongs to a later layer, which is loaded only if it is called."""
    return getattr(import_module(module), name)
