"""What makes and checks a partition.

The names in `__all__` are the public API. The stages behind them, in the order that data flows, are
attractor, orbits, braid, invariants, template, search, names, refine, border, compaction and grammar.
"""

from typing import TYPE_CHECKING

from rtencoder.lazy import exporter

if TYPE_CHECKING:
    from offline.chain import Options, build

__all__ = ["Options", "build"]

if not TYPE_CHECKING:
    __getattr__ = exporter(__name__, {"chain": ["Options", "build"]})
