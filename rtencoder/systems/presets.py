"""The systems that can be named on the command line."""

import math
from dataclasses import replace

from rtencoder.systems.definition import Autonomous, Driven, System


def _laser(
    t: float,
    intensity: float,
    inversion: float,
    A: float = 1.1,
    m: float = 0.0334,
    gamma: float = 1 / 480,
    T: float = 300.0,
) -> tuple[float, float]:
    loss = 1 + m * math.cos(2 * math.pi * t / T)
    return intensity * (A * inversion - loss), gamma * (1 - inversion * (1 + intensity))


# In the intensity itself the laser is polynomial, and so vectorises; only the section takes the logarithm.
def _to_log(intensity: float, inversion: float) -> tuple[float, float]:
    return math.log(intensity), inversion


def _from_log(log_intensity: float, inversion: float) -> tuple[float, float]:
    return math.exp(log_intensity), inversion


def _duffing(
    t: float, x: float, y: float, delta: float = 0.25, gamma: float = 0.4, f: float = 1.0
) -> tuple[float, float]:
    return y, -delta * y + x - x * x * x + gamma * math.cos(f * t)


def _rossler(
    x: float, y: float, z: float, a: float = 0.2, b: float = 0.2, c: float = 5.7
) -> tuple[float, float, float]:
    return -y - z, x + a * y, b + z * (x - c)


_LASER = Driven(
    field=_laser,
    period=lambda T: T,
    start=(-4.0, 0.895),
    to_section=_to_log,
    from_section=_from_log,
    labels=("ln I", "D"),
)
_SPIRAL = {"m": 0.08125, "gamma": 1.5e-3, "T": 2 * math.pi / (0.923077 * math.sqrt(1.5e-3 * 0.1))}

# Each preset is a system and the parameters in which it departs from the field's defaults.
PRESETS: dict[str, tuple[System, dict[str, float]]] = {
    "laser": (_LASER, {}),
    "spiral-laser": (replace(_LASER, steps=384), _SPIRAL),
    "duffing": (Driven(field=_duffing, period=lambda f: math.pi / f, start=(0.5, 0.1), half_turn=True), {}),
    "rossler": (Autonomous(field=_rossler, start=(0.0, -6.0, 0.03), dt=0.01), {}),
}
