"""What makes and checks a partition.

The names in `__all__` are the public API. The stages behind them, in the order that data flows, are
attractor, orbits, braid, invariants, template, search, names, refine, border, compaction and grammar.
"""

from typing import TYPE_CHECKING

from rtencoder.lazy import exporter

if TYPE_CHECKING:
    from offline.chain import Options, build
    from offline.recordings.chain import build_recording
    from offline.recordings.choices import Choices

__all__ = ["Choices", "Options", "build", "build_recording"]

if not TYPE_CHECKING:
    __getattr__ = exporter(
        __name__,
        {"chain": ["Options", "build"], "recordings.chain": ["build_recording"], "recordings.choices": ["Choices"]},
    )
