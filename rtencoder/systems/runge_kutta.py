"""The classical Runge-Kutta step, as a part of a formula. Every integrator of the project is made from it."""

from collections.abc import Callable, Sequence
from typing import Any

Field = Callable[[Any, Sequence[Any]], Sequence[Any]]  # from the time and the state to the derivatives


def runge_kutta(field: Field, t: Any, state: Sequence[Any], h: Any) -> list[Any]:
    """Return the state at time t + h, after one fourth-order Runge-Kutta step."""

    def moved(step: Any, slopes: Sequence[Any]) -> list[Any]:
        return [x + step * slope for x, slope in zip(state, slopes, strict=True)]

    k1 = field(t, state)
    k2 = field(t + 0.5 * h, moved(0.5 * h, k1))
    k3 = field(t + 0.5 * h, moved(0.5 * h, k2))
    k4 = field(t + h, moved(h, k3))
    # The last slope is added last, so that the rest of the sum need not wait for it.
    most = moved(h * (1 / 6), [a + 2 * (b + c) for a, b, c in zip(k1, k2, k3, strict=True)])
    return [x + h * (1 / 6) * slope for x, slope in zip(most, k4, strict=True)]
