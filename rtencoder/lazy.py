"""Public names that are imported on first use, so that `rtencoder --help` does not wait for Numba."""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def exporter(package: str, homes: dict[str, list[str]]) -> Callable[[str], Any]:
    """A package's `__getattr__`, given the names that each of its modules provides."""

    def export(name: str) -> Any:
        for module, names in homes.items():
            if name in names:
                value = getattr(import_module(f"{package}.{module}"), name)
                setattr(sys.modules[package], name, value)
                return value
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return export
