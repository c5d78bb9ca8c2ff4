"""The systems that can be named on the command line."""

import math
from dataclasses import replace

from rtencoder.equations.definition import Autonomous, Driven, Map, System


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


# The field is polynomial in the intensity, and so vectorises. Only the section uses the intensity's logarithm.
def _to_log(intensity: float, inversion: float) -> tuple[float, float]:
    return math.log(intensity), inversion


def _from_log(log_intensity: float, inversion: float) -> tuple[float, float]:
    return math.exp(log_intensity), inversion


def _intensity(intensity: float, inversion: float) -> float:
    return intensity


def _duffing(
    t: float, x: float, y: float, delta: float = 0.25, gamma: float = 0.4, f: float = 1.0
) -> tuple[float, float]:
    return y, -delta * y + x - x * x * x + gamma * math.cos(f * t)


def _rossler(
    x: float, y: float, z: float, a: float = 0.2, b: float = 0.2, c: float = 5.7
) -> tuple[float, float, float]:
    return -y - z, x + a * y, b + z * (x - c)


def _lorenz(
    x: float, y: float, z: float, sigma: float = 10.0, rho: float = 28.0, beta: float = 8 / 3
) -> tuple[float, float, float]:
    return sigma * (y - x), x * (rho - z) - y, x * y - beta * z


def _chua(
    x: float, y: float, z: float, alpha: float = 15.6, beta: float = 28.0, m0: float = -8 / 7, m1: float = -5 / 7
) -> tuple[float, float, float]:
    diode = m1 * x + (m0 - m1) * min(max(x, -1.0), 1.0)
    return alpha * (y - x - diode), x - y + z, -beta * y


def _colpitts(
    v_ce: float,
    v_be: float,
    i_l: float,
    L: float = 98.5e-6,
    C1: float = 54e-9,
    C2: float = 54e-9,
    R_L: float = 35.0,
    R_EE: float = 400.0,
    R_on: float = 100.0,
    V_th: float = 0.75,
    beta: float = 200.0,
    V_CC: float = 5.0,
    V_EE: float = -5.0,
) -> tuple[float, float, float]:
    i_b = max(0.0, (v_be - V_th) / R_on)
    return (i_l - beta * i_b) / C1, (-(V_EE + v_be) / R_EE - i_l - i_b) / C2, (V_CC - v_ce + v_be - i_l * R_L) / L


def _collector(v_ce: float, v_be: float, i_l: float) -> float:
    return v_ce - v_be  # the base is grounded


def _pendulum(
    t: float, angle: float, speed: float, q: float = 2.0, g: float = 1.5, omega: float = 2 / 3
) -> tuple[float, float]:
    return speed, -speed / q - math.sin(angle) + g * math.cos(omega * t)


def _henon(x: float, y: float, a: float = 1.4, b: float = 0.3) -> tuple[float, float]:
    return 1 - a * x * x + y, b * x


def _ikeda(x: float, y: float, a: float = 1.0, b: float = 0.9, k: float = 0.4, p: float = 6.0) -> tuple[float, float]:
    phase = k - p / (1 + x * x + y * y)
    cos, sin = math.cos(phase), math.sin(phase)
    return a + b * (x * cos - y * sin), b * (x * sin + y * cos)


_PENDULUM = Driven(
    field=_pendulum,
    period=lambda omega: math.pi / omega,
    steps=64,
    half_turn=True,
    start=(0.2, 0.0),
    labels=("angle", "speed"),
    wrap_x=(-math.pi, math.pi),
)
_LASER = Driven(
    field=_laser,
    period=lambda T: T,
    start=(-4.0, 0.895),
    to_section=_to_log,
    from_section=_from_log,
    labels=("ln I", "D"),
    signals={"I": _intensity},
)
_SPIRAL = {"m": 0.08125, "gamma": 1.5e-3, "T": 2 * math.pi / (0.923077 * math.sqrt(1.5e-3 * 0.1))}

# Each preset is a system and the parameters in which it departs from the field's defaults.
PRESETS: dict[str, tuple[System, dict[str, float]]] = {
    "laser": (_LASER, {}),
    "spiral-laser": (replace(_LASER, steps=384), _SPIRAL),
    "duffing": (Driven(field=_duffing, period=lambda f: math.pi / f, start=(0.5, 0.1), half_turn=True), {}),
    "rossler": (Autonomous(field=_rossler, start=(0.0, -6.0, 0.03), dt=0.01), {}),
    "lorenz": (Autonomous(field=_lorenz, start=(1.0, 1.0, 20.0), section="auto"), {}),
    # All three fixed points lie in y = 0, whatever the parameters.
    "chua": (Autonomous(field=_chua, start=(0.7, 0.0, 0.0), section="y"), {}),
    "colpitts": (Autonomous(field=_colpitts, start=(5.0, 0.7, 0.01), section="auto", signals={"v_c": _collector}), {}),
    "pendulum": (_PENDULUM, {}),
    "henon": (Map(step=_henon, start=(0.1, 0.1)), {}),
    "ikeda": (Map(step=_ikeda, start=(0.1, 0.1)), {}),
}
