"""The encoder in process, beside a plain copy and the nearest-neighbour libraries."""

import timeit
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from rtencoder.bench.peers import PEERS
from rtencoder.common.arrays import Floats
from rtencoder.kernels.encoder import Encoder
from rtencoder.partition.model import Partition


def measure_kernel(partition: Partition, points: Floats, rounds: int) -> dict[str, Any]:
    """Nanoseconds a point for a batch and for one point, and the ratios between them."""
    horizons = sorted({0, min(4, partition.horizon)})
    encoders = {f"rtencoder, horizon {horizon}": Encoder(partition, horizon) for horizon in horizons}
    references, figures = partition.frame.to_unit(partition.reference_points), {}
    for label, batch in (("batch", points), ("one", points[:1])):
        work: dict[str, Callable[[], Any]] = {
            name: partial(encoder.encode, batch, encoder.empty(len(batch))) for name, encoder in encoders.items()
        }
        work["copy"] = partial(np.copyto, batch.copy(), batch)
        for name, peer in PEERS.items():
            with suppress(ImportError):
                work[name] = peer(references, partition.frame.to_unit(batch))
        figures[label] = {name: ns / len(batch) for name, ns in best_of(work, rounds).items()}
    batch_ns, one_ns = figures["batch"], figures["one"]
    fastest = min(batch_ns[name] for name in PEERS if name in batch_ns)
    ratios = {
        name: {
            "times_faster_than_best_peer": fastest / batch_ns[name],
            "times_the_copy": batch_ns[name] / batch_ns["copy"],
            "one_point_times_faster_than_vq": one_ns["scipy vq"] / one_ns[name],
        }
        for name in encoders
    }
    return {"points": len(points), "ns_a_point": batch_ns, "ns_for_one_point": one_ns, "ratios": ratios}


def best_of(work: dict[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """The least time of each, in ns. They take turns, so that a busy spell cannot favour one."""
    calls = {name: max(1, int(0.004 * 3 / min(timeit.repeat(call, number=3, repeat=2)))) for name, call in work.items()}
    times = [
        {name: timeit.timeit(call, number=calls[name]) / calls[name] for name, call in work.items()}
        for _ in range(rounds)
    ]
    return {name: 1e9 * min(turn[name] for turn in times) for name in work}
