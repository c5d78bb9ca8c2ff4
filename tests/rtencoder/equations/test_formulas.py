"""Random expressions give NumPy's values, in Python and as machine code, and slopes that agree with differences."""

import numpy as np
import pytest
from scipy import special

import rtencoder
from rtencoder.equations.operations import OPERATIONS
from rtencoder.frontend.observation.equations import bare_model
from rtencoder.frontend.observation.kalman import new_estimate, propagate, run_free
from rtencoder.systems.catalogue import open_flow
from rtencoder.systems.integrators import Stages, iterate, plain_program

pytestmark = pytest.mark.quick

XS, YS = np.linspace(-2, 3, 23) ** 3 / 9, np.random.default_rng(0).normal(size=23)
# Each keeps its arguments within its domain, and its value of modest size.
FORMS = [
    *("A + B", "A - B", "A * B", "A / (1.5 + B**2)", "-A", "abs(A)", "A**2", "(1 + A**2) ** -3", "0.7 * A + 2"),
    *("(0.1 + abs(A)) ** np.tanh(B)", "np.sqrt(0.1 + A * A)", "np.cbrt(2 + np.sin(A))", "np.hypot(A, 1 + B * B)"),
    *(f"np.{name}(A)" for name in ("sin", "cos", "tanh", "arctan", "arcsinh", "floor", "ceil", "rint", "sign", "sinc")),
    *(f"np.{name}(0.9 * np.sin(A))" for name in ("exp", "expm1", "tan", "sinh", "cosh", "arcsin", "arccos", "arctanh")),
    *(f"np.{name}(1.2 + A * A)" for name in ("log", "log2", "log10", "log1p", "arccosh")),
    *(f"special.{name}(A)" for name in ("erf", "erfc", "expit", "ndtr")),
    *("np.minimum(A, B)", "max(A, B)", "np.clip(A, -0.5, 0.8)", "np.logaddexp(A, B)", "np.arctan2(A, 0.1 + B * B)"),
    *("A % 1.37", "np.fmod(A, 0.77)", "np.copysign(A, B + 0.01)", "np.heaviside(A, 0.5)", "np.interp(A, XS, YS)"),
    *(
        "np.where(A < B, A * B, 0.3)",
        "(A if B >= 0.1 else 0.2)",
        "A * ((A <= B) & ~(B == 2))",
        "1.0 * ((A > 1) | (B != 0))",
    ),
    *("((A + 1j * B) ** 2 / (2 + np.exp(1j * B))).imag", "abs(np.exp(1j * A) + 2 + B * B)"),
]


def random_text(rng, depth):
    if not depth:
        return str(rng.choice(["x", "y", "z", "p", "q"]))
    form, one, other = rng.choice(FORMS), *(random_text(rng, rng.integers(depth)) for _ in range(2))
    return form.replace("A", f"({one})").replace("B", f"({other})")


def function_of(texts):
    return eval(
        f"lambda x, y, z, p=0.83, q=-1.21: ({', '.join(texts)})", {"np": np, "special": special, "XS": XS, "YS": YS}
    )


def assert_traced_rightly(texts, rng):
    function = function_of(texts)
    flow = open_flow(rtencoder.Autonomous(field=function, start=(0.3, -0.2, 0.7)))
    assert flow.field.is_traced, flow.field.notes
    states, values = rng.normal(size=(13, 3)), np.array(list(flow.parameters.values()))  # lanes of each width
    expected, found = np.array([function(*state, *values) for state in states], dtype=float), np.empty((1, 13, 3))
    iterate(Stages(0, plain_program(flow.field), 0), states, found, values, 1)
    np.testing.assert_allclose(found[0], expected, 1e-9, 1e-11, err_msg=str(texts))
    np.testing.assert_allclose([flow.field(*state) for state in states], expected, 1e-9, 1e-11, err_msg=str(texts))

    model = bare_model(flow, 0.1, 2, ["p", "q"])
    room, agreeing = new_estimate(model, 0), []
    for state in states:
        propagate(model, state, room, 1.0)
        ends = [
            run_free(model._replace(values=model.values + np.append(move[3:], 0)), state[None] + move[:3], 1)[0, 0]
            for move in 1e-6 * np.vstack([np.eye(5), -np.eye(5)])
        ]
        differences = (np.array(ends[:5]) - ends[5:]).T / 2e-6
        agreeing.append(np.allclose(room.slopes[:, :5], differences, 1e-5, 1e-7))
    assert sum(agreeing) >= len(states) - 1, texts  # a difference may straddle a jump
    return flow.field


def test_each_form_alone_and_so_every_operation():
    rng, used = np.random.default_rng(0), set()
    for first in range(0, len(FORMS), 3):
        forms = [*FORMS, *FORMS][first : first + 3]
        texts = [
            form.replace("A", f"({a} * p)").replace("B", f"({b} + q)")
            for form, a, b in zip(forms, "xyz", "yzx", strict=True)
        ]
        used |= {node.operation for node in assert_traced_rightly(texts, rng).nodes}
    assert used >= {*OPERATIONS, "table", "constant"}


@pytest.mark.parametrize("seed", range(25))
def test_random_expressions(seed):
    rng = np.random.default_rng(seed)
    assert_traced_rightly([random_text(rng, 3) for _ in range(3)], rng)
