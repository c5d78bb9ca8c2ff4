"""A real-time streaming encoder for chaos communication.

The names in `__all__` are the public API; the modules behind them may change.
"""

from typing import TYPE_CHECKING

from rtencoder.common.lazy import exporter

if TYPE_CHECKING:
    from offline.library.building import build
    from offline.library.plotting import plot
    from offline.library.verifying import Report, verify
    from offline.options import Options
    from offline.recordings.choices import Choices
    from offline.study.error_rates import capacities, error_rates
    from offline.study.orbit_list import find_orbits
    from offline.study.sweeping import sweep
    from rtencoder.client.client import Client
    from rtencoder.common.errors import RtencoderError
    from rtencoder.drive.driver import Driver
    from rtencoder.equations.definition import Autonomous, Driven, Map
    from rtencoder.equations.ode import ode
    from rtencoder.kernels.encoder import Encoder
    from rtencoder.kernels.values import Result
    from rtencoder.library.modem import Modem
    from rtencoder.link.controller import Controller
    from rtencoder.partition.file import load, save
    from rtencoder.partition.model import Partition
    from rtencoder.partition.orbit import Orbit

__version__ = "0.1.0"
__all__ = [
    "Autonomous",
    "Choices",
    "Client",
    "Controller",
    "Driven",
    "Driver",
    "Encoder",
    "Map",
    "Modem",
    "Options",
    "Orbit",
    "Partition",
    "Report",
    "Result",
    "RtencoderError",
    "build",
    "capacities",
    "error_rates",
    "find_orbits",
    "load",
    "ode",
    "plot",
    "save",
    "sweep",
    "verify",
]

if not TYPE_CHECKING:
    __getattr__ = exporter(
        __name__,
        {
            "rtencoder.common.errors": ["RtencoderError"],
            "rtencoder.kernels.encoder": ["Encoder"],
            "rtencoder.kernels.values": ["Result"],
            "rtencoder.link.controller": ["Controller"],
            "rtencoder.partition.file": ["load", "save"],
            "rtencoder.partition.model": ["Partition"],
            "rtencoder.drive.driver": ["Driver"],
            "rtencoder.client.client": ["Client"],
            "rtencoder.equations.definition": ["Autonomous", "Driven", "Map"],
            "rtencoder.equations.ode": ["ode"],
            "rtencoder.partition.orbit": ["Orbit"],
            "rtencoder.library.modem": ["Modem"],
            "offline.library.building": ["build"],
            "offline.library.plotting": ["plot"],
            "offline.library.verifying": ["Report", "verify"],
            "offline.study.error_rates": ["capacities", "error_rates"],
            "offline.study.orbit_list": ["find_orbits"],
            "offline.study.sweeping": ["sweep"],
            "offline.options": ["Options"],
            "offline.recordings.choices": ["Choices"],
        },
    )

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
