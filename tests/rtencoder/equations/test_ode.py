"""Equations as people write them."""

import math
from functools import partial
from math import sin

import numba
import numpy as np
import pytest
from scipy.special import j0

import rtencoder
from rtencoder import RtencoderError
from rtencoder.systems.catalogue import open_flow

MATRIX = np.array([[0, -1, -1], [1, 0.2, 0], [0, 0, -5.7]])


def lorenz(t, y, sigma, rho, beta=8 / 3):
    return [sigma * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - beta * y[2]]


def diode(x):
    if abs(x) < 1:
        return -8 / 7 * x
    return -5 / 7 * x - 3 / 7 * np.sign(x)


def filled(t, state, p):
    x, y, z = state
    slopes = np.zeros(3)
    slopes[0] = p["alpha"] * (y - x - diode(x))
    slopes[1:] = x - y + z, -28 * y
    return slopes


class Circuit:
    gain = 0.3

    def slopes(self, t, y):
        return np.array([max(y[1], 0.1) + float(y[2]), math.exp(-y[0]), np.where(y[0] > y[1], self.gain, y[2] ** 3.0)])


@pytest.mark.parametrize(
    ("f", "args"),
    [
        (lorenz, (10, 28)),
        (partial(lorenz, sigma=10, rho=28), ()),
        (numba.njit(lorenz), (10.0, 28.0)),
        (filled, ({"alpha": 15.6},)),
        (Circuit().slopes, ()),
        (lambda t, y: MATRIX @ y + [0, 0, 0.2 + y[0] * y[2]], ()),
        (lambda t, y, b: np.sin(np.roll(y, -1)) - b * y, 0.18),
        (lambda _, u, n: (sin(u[1]), np.clip(u[2], -1, 1), sum(np.tanh(u[0] / (k + 1)) for k in range(n))), (3,)),
        (lambda t, y, *k: [k[0] * y[1], np.arctan2(y[0], 2), np.abs(y).sum() - np.linalg.norm(y) * k[1]], (1.5, 2)),
    ],
)
def test_the_compiled_field_equals_the_given_one(f, args):
    flow = open_flow(rtencoder.ode(f, [0.3, 0.2, 0.1], args))
    states, args = 2 * np.random.default_rng(0).normal(size=(40, 3)), args if isinstance(args, tuple) else (args,)
    paths = flow.paths(states, 1e-7, 1)
    np.testing.assert_allclose((paths[:, 1] - states) / 1e-7, [f(0, y, *args) for y in states], rtol=1e-4, atol=1e-3)


def test_its_numbers_are_parameters_and_it_costs_what_ours_does():
    flow = open_flow(rtencoder.ode(lorenz, (1, 1, 20), args=(10, 28)), {"rho": 35})
    assert flow.parameters == {"sigma": 10, "rho": 35, "beta": 8 / 3}
    assert flow.step_cost == open_flow("lorenz").step_cost


@pytest.mark.parametrize(
    ("f", "start", "more", "cause"),
    [
        (lambda u, p, t: [u[1], u[2], -p[0]], (1, 1, 1), {"args": ([1.0],)}, r"time not first.*f\(t, y, \*args\)"),
        (lambda y, t: y, (1, 1, 1), {}, "time not first"),
        (lambda a, b: [a[0], a[1], a[2]], (1, 1, 1), {}, r"not subscriptable.*solve_ivp"),
        (lorenz, (1, 1, 1), {}, "missing a required argument: 'sigma'"),
        (lambda t, y: [j0(y[0]), 1, 1], (1, 1, 1), {}, r"cannot be compiled.*math or NumPy"),
        (lambda t, y: y + np.random.default_rng().random(), (1, 1, 1), {}, "more than its arguments"),
        (lambda t, y: y[:2], (1, 1, 1), {}, r"2 value\(s\) for 3"),
        (lambda t, y: y, [1] * 9, {}, "9 variables.*recording"),
        (lambda t, y: y, [1] * 9, {"period": 1}, "9 variables.*recording"),
        (lambda t, y: y * np.cos(t), (1, 1, 1), {}, "depends on t.*give its period"),
        (lambda t, y: y * np.cos(t), (1, 1), {}, "give its period"),
        (lambda t, y: y, (1, 1, 1), {"sextion": "x"}, "sextion"),
    ],
)
def test_another_form_is_told_the_right_one(f, start, more, cause):
    with pytest.raises(RtencoderError, match=cause):
        rtencoder.ode(f, start, **more)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (rtencoder.Autonomous(field=lambda t, y, a=1.0: [y[0], y[1], y[2]], start=(1, 1, 1)), r"rtencoder\.ode"),
        (rtencoder.Autonomous(field=lambda x, y, z: (j0(x), y, z), start=(1, 1, 1)), r"`j0` is not.*The form is"),
        (rtencoder.Autonomous(field=lambda *state: state, start=[1] * 9), "recording"),
        (lorenz, r"not a function.*rtencoder\.ode"),
    ],
)
def test_a_field_that_cannot_be_compiled_gets_our_words_and_not_numbas(system, cause):
    with pytest.raises(RtencoderError, match=cause) as error:
        open_flow(system)
    assert "nopython" not in str(error.value)
