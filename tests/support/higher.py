"""Flows of over three dimensions, as a user would write them: a field and a start."""

import math
from pathlib import Path

from rtencoder import Autonomous, Driven

FITTED = Path(__file__).parents[1] / "data" / "lagged-v5.msgpack"  # `lagged_rossler`, fitted to 0.05 y + 0.3


def lagged_rossler(x, y, z, w, a=0.2, b=0.2, c=5.7, lag=0.05):
    """The wire that carries x to the multiplier has a first-order lag."""
    return -y - z, x + a * y, b + z * (w - c), (x - w) / lag


def lagged_chua(x, y, z, w, alpha=15.6, beta=28.0, m0=-8 / 7, m1=-5 / 7, lag=0.01):
    """The diode sees its voltage late."""
    return alpha * (y - x - m1 * w - (m0 - m1) * min(max(w, -1.0), 1.0)), x - y + z, -beta * y, (x - w) / lag


def filtered_duffing(t, x, y, z, delta=0.25, gamma=0.4, lag=0.3):
    """The friction acts through a low-pass filter."""
    return y, -delta * z + x - x**3 + gamma * math.cos(t), (y - z) / lag


def brusselator_with_store(t, x, y, z, a=0.4, b=1.2, force=0.05, rate=1.0, share=0.01):
    return a + x * x * y - (b + 1) * x + force * math.cos(0.8 * t) + share * (z - x), b * x - x * x * y, rate * (x - z)


def rossler_with_filters(x, y, z, p, q, r, s, v, a=0.2, b=0.2, c=6.5):
    """Five poles stand between x and the multiplier."""
    return -y - z, x + a * y, b + z * (v - c), 60 * (x - p), 70 * (p - q), 80 * (q - r), 90 * (r - s), 100 * (s - v)


def hyperchaotic_rossler(x, y, z, w):
    return -y - z, x + 0.25 * y + w, 3 + x * z, -0.5 * z + 0.05 * w


SYSTEMS = {
    "LaggedRossler": Autonomous(field=lagged_rossler, start=(1, 1, 0, 1)),
    "LaggedChua": Autonomous(field=lagged_chua, start=(0.7, 0, 0, 0.7)),
    "FilteredDuffing": Driven(field=filtered_duffing, period=math.pi, half_turn=True, start=(0.5, 0.1, 0.1)),
    "StoredBrusselator": Driven(field=brusselator_with_store, period=2 * math.pi / 0.8, start=(0.4, 2.8, 0.4)),
    "FivePoleRossler": Autonomous(field=rossler_with_filters, start=(1, 1, 0, 1, 1, 1, 1, 1)),
}
HYPERCHAOTIC = Autonomous(field=hyperchaotic_rossler, start=(-10, -6, 0, 10))
