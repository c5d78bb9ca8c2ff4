"""Every preset's header: that it equals the encoder, its size, its flags, and the time of a call."""

import timeit

import numpy as np
import pytest
from built import preset
from exported import Exported, compile_with

from rtencoder.systems.free_run import attractor_points
from rtencoder.systems.presets import PRESETS


@pytest.mark.parametrize("name", PRESETS)
def test_header(name, tmp_path):
    partition = preset(name)
    exported, points = Exported(partition, tmp_path), attractor_points(partition, 200_000)
    exported.check_everywhere()
    compile_with("c++", tmp_path, "-x", "c++", "-c")
    compile_with("arm-none-eabi-gcc", tmp_path, "-mcpu=cortex-m4", "-mthumb", "-ffreestanding", "-c")
    mine, theirs = exported.checked(points), exported.encoder.encode(points)
    flagged = " for ".join(f"{np.mean(result.flags != 0):.2%}" for result in (mine, theirs))
    marked = " for ".join(f"{np.mean(result.ahead >= 128):.1%}" for result in (mine, theirs))
    work = lambda: exported.encode(points, False), lambda: exported.encode(points), points.copy
    alone, predicting, copy = (min(timeit.repeat(call, number=1, repeat=20)) / len(points) * 1e9 for call in work)
    print(f"\n{name}: {exported.size / 1000:.1f} kB; flags {flagged}; marks {marked}; ", end="")
    print(f"{alone:.1f} ns ({alone / copy:.0f} copies of the point), or {predicting:.0f} ns with predictions")
    sure = mine.flags == 0
    assert (mine.symbols[sure] == theirs.symbols[sure]).all()
    assert np.mean(mine.flags != 0) < np.mean(theirs.flags != 0) + 0.05
