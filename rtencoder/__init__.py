"""A real-time streaming encoder for chaos communication.

The names in `__all__` are the public API; the modules behind them may change.
"""

from typing import TYPE_CHECKING

from rtencoder.lazy import exporter

if TYPE_CHECKING:
    from rtencoder.client.client import Client
    from rtencoder.drive.driver import Driver
    from rtencoder.errors import RtencoderError
    from rtencoder.kernels.encoder import Encoder
    from rtencoder.kernels.values import Result
    from rtencoder.link.controller import Controller
    from rtencoder.partition.file import load, save
    from rtencoder.partition.model import Partition
    from rtencoder.systems.definition import Autonomous, Driven, Map

__version__ = "0.1.0"
__all__ = [
    "Autonomous",
    "Client",
    "Controller",
    "Driven",
    "Driver",
    "Encoder",
    "Map",
    "Partition",
    "Result",
    "RtencoderError",
    "load",
    "save",
]

if not TYPE_CHECKING:
    __getattr__ = exporter(
        __name__,
        {
            "errors": ["RtencoderError"],
            "kernels.encoder": ["Encoder"],
            "kernels.values": ["Result"],
            "link.controller": ["Controller"],
            "partition.file": ["load", "save"],
            "partition.model": ["Partition"],
            "drive.driver": ["Driver"],
            "client.client": ["Client"],
            "systems.definition": ["Autonomous", "Driven", "Map"],
        },
    )
