"""What makes and checks a partition.

The names in `__all__` are the public API. `chain.py` runs the steps behind them, a folder each: attractor, orbits,
topology and border.
"""

from typing import TYPE_CHECKING

from rtencoder.common.lazy import exporter

if TYPE_CHECKING:
    from offline.chain import build
    from offline.fitting.chain import build_fitted
    from offline.options import Options
    from offline.recordings.chain import build_recording
    from offline.recordings.choices import Choices

__all__ = ["Choices", "Options", "build", "build_fitted", "build_recording"]

if not TYPE_CHECKING:
    __getattr__ = exporter(
        __name__,
        {
            "offline.chain": ["build"],
            "offline.fitting.chain": ["build_fitted"],
            "offline.options": ["Options"],
            "offline.recordings.chain": ["build_recording"],
            "offline.recordings.choices": ["Choices"],
        },
    )
