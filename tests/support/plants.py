"""Oscillators to drive, integrated apart from the product; and a run of the loop round one."""

import math
from collections import deque
from types import SimpleNamespace

import higher
import numba
import numpy as np

from rtencoder import Encoder
from rtencoder.frontend.observation.observer import Observer
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.listening import listen_to_observer
from rtencoder.systems.catalogue import flow_of


@numba.njit(cache=True)
def _slope(kind, x, y, z, p):
    if kind == 0:
        return p[0] * (y - x), x * (p[1] - z) - y, x * y - p[2] * z
    if kind == 1:  # in the logarithm of the intensity, with the time last
        return p[0] * y - 1 - p[1] * math.cos(2 * math.pi * z / p[3]), p[2] * (1 - y * (1 + math.exp(x))), 1.0
    if kind == 2:
        return -y - z, x + p[0] * y, p[1] + z * (x - p[2])
    return p[0] * (y - x - p[3] * x - (p[2] - p[3]) * min(max(x, -1.0), 1.0) + p[4]), x - y + z, -p[1] * y


@numba.njit(cache=True)
def _advance(kind, state, p, control, push, dt):
    own, (x, y, z), h = p[control], state, dt / 6
    p[control] += push
    for _ in range(6):
        a = _slope(kind, x, y, z, p)
        b = _slope(kind, x + h / 2 * a[0], y + h / 2 * a[1], z + h / 2 * a[2], p)
        c = _slope(kind, x + h / 2 * b[0], y + h / 2 * b[1], z + h / 2 * b[2], p)
        d = _slope(kind, x + h * c[0], y + h * c[1], z + h * c[2], p)
        x += h / 6 * (a[0] + 2 * b[0] + 2 * c[0] + d[0])
        y += h / 6 * (a[1] + 2 * b[1] + 2 * c[1] + d[1])
        z += h / 6 * (a[2] + 2 * b[2] + 2 * c[2] + d[2])
    state[0], state[1], state[2], p[control] = x, y, z, own
    return math.exp(x) if kind == 1 else x


# Each has its values, the place of its control among them, a start and a time step.
KINDS = {
    "lorenz": ((10, 28, 8 / 3), 1, (1, 1, 20), 0.02),
    "laser": ((1.1, 0.0334, 1 / 480, 300), 0, (-4, 0.895, 0), 7.1),
    "rossler": ((0.2, 0.2, 5.7), 0, (0, -6, 0.03), 0.12),
    "chua": ((6.963, 11.58, -1.3306, -0.6568, 0), 4, (0.5, 0, 0), 0.0696),
}


class Plant:
    """It shows `gain` × its first coordinate, or the laser's intensity, + `offset`."""

    def __init__(self, name, seed=0, gain=1.0, offset=0.0):
        values, self.control, start, self.dt = KINDS[name]
        self.kind, self.values, self.gain, self.offset = list(KINDS).index(name), np.array(values, float), gain, offset
        self.rng = np.random.default_rng(seed)
        self.state = start + np.array([0.01 * self.rng.normal(), 0, 0])
        self.deviation = self.free(8000)[3000:].std()

    def step(self, push):
        return self.gain * _advance(self.kind, self.state, self.values, self.control, push, self.dt) + self.offset

    def free(self, count):
        return np.array([self.step(0.0) for _ in range(count)])

    def noisy(self, samples, noise=0.005):
        return samples + noise * self.deviation * self.rng.normal(size=len(samples))


class LaggedPlant(Plant):
    """The flow `lagged_rossler`, which shows 0.05 y + 0.3. The input moves its parameter a."""

    def __init__(self, seed=0):
        self.rng, self.state = np.random.default_rng(seed), np.array([1.0, 1.0, 0.0, 1.0])
        self.deviation = self.free(8000)[3000:].std()

    def step(self, push):
        return 0.05 * _advance_lagged(self.state, 0.2 + push) + 0.3


_lagged = numba.njit(higher.lagged_rossler)


@numba.njit
def _advance_lagged(state, a):
    for _ in range(8):
        slope, total = np.zeros(4), np.zeros(4)
        for share, weight in ((0.0, 1), (0.5, 2), (0.5, 2), (1.0, 1)):
            x, y, z, w = state + 0.015 * share * slope
            slope = np.array(_lagged(x, y, z, w, a))
            total += weight * slope
        state += 0.015 / 6 * total
    return state[1]


def drive(driver, plant, most, delay=1, gain=1.0, noise=0.005, meddle=lambda n, sample: sample):
    """Run the loop until the driver is idle: the clean samples, and the inputs less their rest."""
    samples, inputs, line = [], [], deque([0.0] * delay)
    hiss, sample = plant.noisy(np.zeros(most), noise).tolist(), plant.step(0.0)
    while driver.busy and len(samples) < most:
        inputs.append(driver.step(meddle(len(samples), sample + hiss[len(samples)])) - driver.rest)
        samples.append(sample)
        line.append(inputs[-1])
        sample = plant.step(gain * line.popleft())
    return SimpleNamespace(samples=np.array(samples), inputs=np.array(inputs))


def received(partition, samples, system=None):
    """The message in noisy samples, or None unless it is called intact."""
    seen = Observer(Oscillator(Encoder(partition), flow_of(partition, system))).feed(samples[:, None], last=True)
    receiver = listen_to_observer(partition, Code(make_graph(partition)), [seen])
    data, missing = receiver.message() if receiver.header else (None, True)
    return None if missing else data


FAULTS = "dropped", "repeated", "probe", "input", "knock"


def drive_with_a_fault(driver, plant, seed, most):
    """One of FAULTS, once the first frame is under way. Returns its kind, and what the oscillator really gave."""
    rng, kind, cycle = np.random.default_rng(seed), FAULTS[seed % len(FAULTS)], 2 * math.pi / 1.075 / plant.dt
    size = round(cycle * rng.integers(1, 5)) if rng.random() < 0.5 else int(rng.integers(1, 2 * cycle))
    due, probe, strength, factor = int(rng.uniform(500, 2000) * cycle), 1.0, 1.0, 1 + rng.uniform(-1, 1) / 10
    samples, push, hiss = [plant.step(0.0)], 0.0, plant.noisy(np.zeros(most)).tolist()
    while driver.busy and not driver.fault and len(samples) < most:
        if (due := due - (driver.status == "holding")) == 0:
            due = -1
            if kind == "dropped":  # the input stays as it was
                samples += [plant.step(push) for _ in range(size)]
            for sample in samples[-size - 1 : -1] if kind == "repeated" else ():
                driver.step(sample + hiss[rng.integers(most)])
            probe, strength = factor if kind == "probe" else 1.0, factor**5 if kind == "input" else 1.0
            plant.state[:2] *= factor**2 if kind == "knock" else 1
        value = driver.step(probe * samples[-1] + hiss[len(samples) % most]) - driver.rest
        samples.append(plant.step(strength * push))
        push = value
    return kind, np.array(samples)
