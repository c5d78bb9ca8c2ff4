"""The encoder beside nearest-neighbour libraries, which find only the nearest σ⁰ point."""

import numpy as np
import pytest
from helpers import LASER

import rtencoder
from rtencoder.bench.peers import PEERS
from rtencoder.systems.free_run import attractor_points

PARTITION = rtencoder.load(LASER)
POINTS = attractor_points(PARTITION, 65_536)
SYMBOLS = rtencoder.Encoder(PARTITION).encode(POINTS).symbols
pytestmark = pytest.mark.parametrize("size", [65_536, 1])


@pytest.mark.parametrize("horizon", [0, 4])
def test_encoder(benchmark, size, horizon):
    benchmark.group = f"{size} points"
    encoder = rtencoder.Encoder(PARTITION, horizon)
    assert (benchmark(encoder.encode, POINTS[:size], encoder.empty(size)).symbols == SYMBOLS[:size]).all()


@pytest.mark.parametrize("peer", PEERS)
def test_peer(benchmark, size, peer):
    benchmark.group = f"{size} points"
    try:
        nearest = PEERS[peer](
            PARTITION.frame.to_unit(PARTITION.reference_points), PARTITION.frame.to_unit(POINTS[:size])
        )
    except ImportError:
        pytest.skip(f"{peer} is not installed")
    # In float32, a point on the border may fall on its other side.
    assert np.mean(PARTITION.reference_symbols[benchmark(nearest).ravel()] == SYMBOLS[:size]) > 0.999


def test_copy(benchmark, size):
    benchmark.group = f"{size} points"
    copy = np.empty((size, 2))
    benchmark(np.copyto, copy, POINTS[:size])
    assert (copy == POINTS[:size]).all()
