import numpy as np
import pytest

import offline
import rtencoder
from rtencoder.systems.catalogue import open_flow
from rtencoder.systems.waveform import waveform


@pytest.fixture(scope="session")
def digitise():
    def digitise(flow, points, samples_a_cycle, noise, seed=0):
        """An 8-bit trace of the cycles that start at `points`."""
        trace = np.concatenate(list(waveform(flow, [points], samples_a_cycle)))
        trace += noise * np.ptp(trace) * np.random.default_rng(seed).standard_normal(len(trace))
        return np.round(255 * (trace - trace.min()) / np.ptp(trace)).astype(np.int16)

    return digitise


@pytest.fixture(scope="session")
def trace(digitise):
    """300 cycles of a simulated Rössler circuit."""
    flow = open_flow("rossler")
    return digitise(flow, flow.run(flow.start()[None], 400)[100:, 0], 80, 0.004)


@pytest.fixture(scope="session")
def scope(trace, tmp_path_factory):
    """That trace's partition file."""
    path = tmp_path_factory.mktemp("scope") / "scope.msgpack"
    rtencoder.save(offline.build_recording(trace, columns=("CH1",)), path)
    return path
