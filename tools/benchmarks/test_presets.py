"""The encoder on every preset, beside the laser's and a copy in the same run."""

import time
from functools import partial

import numpy as np
from built import preset
from helpers import CHUA

import rtencoder
from rtencoder.bench.kernel import best_of
from rtencoder.systems.free_run import attractor_points
from rtencoder.systems.presets import PRESETS

COUNT = 65_536


def test_every_preset():
    partitions = {name: (preset(name), preset(name, 8)) for name in PRESETS} | {"chua-v2": (rtencoder.load(CHUA),)}
    work, made = {}, {}
    rtencoder.Encoder(partitions["laser"][0])
    for name, (partition, *longer) in partitions.items():
        points = attractor_points(partition, COUNT)
        noisy = points + 0.01 * partition.frame.width * np.random.default_rng(0).standard_normal(points.shape)
        for source, horizon in [(partition, 0), (partition, 4), *((other, 8) for other in longer)]:
            start = time.perf_counter()
            encoder = rtencoder.Encoder(source, horizon)
            made[name, horizon] = time.perf_counter() - start, (encoder._cells.nbytes + encoder._items.nbytes) / 1e6
            work[name, horizon] = partial(encoder.encode, points, encoder.empty(COUNT))
            if horizon == 4:
                work[name, "noisy"] = partial(encoder.encode, noisy, encoder.empty(COUNT))
    work["copy"] = partial(np.copyto, points.copy(), points)
    ns = {key: whole / COUNT for key, whole in best_of(work, 60).items()}
    print(f"\nA copy takes {ns['copy']:.2f} ns a point.")
    print("| | Horizon 0 | 4 | 4, 1% noise | 8 | 4, times the laser's | Ready in, s: 4; 8 | MB: 4; 8 |")
    for name in partitions:
        cells = [f"{ns[name, key] / ns['copy']:.1f}" if (name, key) in ns else "" for key in (0, 4, "noisy", 8)]
        both = ["; ".join(f"{made[name, h][k]:.1f}" for h in (4, 8) if (name, h) in made) for k in (0, 1)]
        print(f"| `{name}` |", " | ".join([*cells, f"{ns[name, 4] / ns['laser', 4]:.1f}", *both]), "|")
    assert max(megabytes for (_, horizon), (_, megabytes) in made.items() if horizon <= 4) < 16
