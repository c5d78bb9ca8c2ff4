"""A real-time streaming encoder for chaos communication.

The names in `__all__` are the public API; the modules behind them may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtencoder.errors import RtencoderError
    from rtencoder.kernels.encoder import Encoder
    from rtencoder.kernels.values import Result
    from rtencoder.partition.file import load, save
    from rtencoder.partition.model import Partition
    from rtencoder.stream.client import Client
    from rtencoder.systems.definition import Autonomous, Driven

__version__ = "0.1.0"
__all__ = [
    "Autonomous",
    "Client",
    "Driven",
    "Encoder",
    "Partition",
    "Result",
    "RtencoderError",
    "load",
    "save",
]

# Imported on first use, so that `rtencoder --help` does not wait for Numba.
_HOMES = {
    "Autonomous": "systems.definition",
    "Client": "stream.client",
    "Driven": "systems.definition",
    "Encoder": "kernels.encoder",
    "Partition": "partition.model",
    "Result": "kernels.values",
    "RtencoderError": "errors",
    "load": "partition.file",
    "save": "partition.file",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rtencoder' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"rtencoder.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
