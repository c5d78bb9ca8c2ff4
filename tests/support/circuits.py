"""Oscillators as a lab would record them, integrated apart from the fit's own stepper."""

import numpy as np

from rtencoder import Autonomous
from rtencoder.systems.catalogue import open_flow


def _jerk(x, y, z, A=0.6, k=6.0):
    return y, z, -A * z - y - k * min(x, 0.0) - 1


JERK = Autonomous(field=_jerk, start=(-0.1, 0.0, 0.0))
LAPSE = {"rossler": 0.12, "lorenz": 0.016}  # about 48 samples a cycle


def states(name, cycles, seed=0, **parameters):
    """An evenly sampled run of a preset, once it has settled."""
    flow = open_flow(name, parameters)
    start = np.array([flow.system.start]) + 0.01 * np.random.default_rng(seed).normal(size=3)
    return flow.paths(start, LAPSE[name] / 8, 48 * (cycles + 100), 8)[0, -48 * cycles :]


def measured(signal, noise=0.01, seed=0, gain=0.05, offset=0.3):
    """In volts, with noise as a share of the signal's standard deviation."""
    return gain * (signal + noise * signal.std(axis=0) * np.random.default_rng(seed).normal(size=signal.shape)) + offset
