"""What a user's function may do, and what it is told where it does more."""

import cmath
import math
import pickle
from collections import namedtuple
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from scipy.special import erf, expit, j0

import offline
import rtencoder
from offline.progress import Progress
from rtencoder import Autonomous, Driven, Map, RtencoderError, ode
from rtencoder.equations.traced_system import notes_on
from rtencoder.frontend.observation.equations import bare_model
from rtencoder.frontend.observation.kalman import new_estimate, propagate
from rtencoder.systems.catalogue import flow_of, open_flow
from rtencoder.systems.periodicity import keeping_the_period, refuse_unless_periodic

ROUGH = rtencoder.Options(horizon=0, max_period=8, resolution=1)
A = 1.4


def henon(x, y):
    return 1 - A * x * x + y, 0.3 * x


def test_a_changed_global_changes_the_next_build_and_no_earlier_partition(monkeypatch, light_build):
    system = Map(step=henon, start=(0.1, 0.1))
    first = rtencoder.build(system, options=ROUGH)
    monkeypatch.setitem(globals(), "A", 1.37)
    second = rtencoder.build(system, options=ROUGH)
    assert [one.periodic_orbits[0].points[0, 0] for one in (first, second)] == pytest.approx(
        [0.63135, 0.63626], abs=1e-5
    )
    assert flow_of(first).step(np.array([1.0, 0.0]))[0] == pytest.approx(-0.4)


def settled_root(x):
    root = 1.0 + abs(x)
    while abs(root * root - 1 - x * x) > 1e-12 * root * root:
        root = (root + (1 + x * x) / root) / 2
    return A * root


@pytest.mark.parametrize(
    "system",
    [
        ode(lambda t, y: [A * math.sqrt(1 + y[0] ** 2), y[2], -y[1]], (0, 1, 0)),
        ode(lambda t, y, k: np.array([k * settled_root(y[0]), y[2], -y[1]]), (0, 1, 0), (1.0,)),
        Autonomous(field=lambda x, y, z, k=1.0: (k * settled_root(x), z, -y), start=(0, 1, 0)),
    ],
    ids=["traced", "ode compiled directly", "compiled directly"],
)
@pytest.mark.quick
def test_every_form_follows_a_global_and_has_slopes(system, monkeypatch):
    for value in (1.4, 0.5):
        monkeypatch.setitem(globals(), "A", value)
        flow = open_flow(system)
        assert flow.paths(np.zeros((9, 3)), 0.001, 1, 1000)[:, 1, 0] == pytest.approx(math.sinh(value))
    room = new_estimate(model := bare_model(flow, 1.0, 100), 0)
    propagate(model, np.zeros(3), room, 1.0)
    assert room.slopes[0, 0] == pytest.approx(math.cosh(0.5), rel=1e-5)
    assert ["--system" in note for note in notes_on(flow.system)] == [True] * ("k" in flow.parameters)


def rossler(u, a, b, c):
    return [-u[1] - u[2], u[0] + a * u[1], b + u[2] * (u[0] - c)]


@dataclass(frozen=True)
class Parts:
    a: float = 0.18
    b: float = 0.22
    c: float = 6.2
    maker: str = "a lab"


VALUES, START = (0.18, 0.22, 6.2), (1, 1, 0)
NAMED = dict(zip("abc", VALUES, strict=True))


@pytest.mark.parametrize(
    ("system", "names"),
    [
        (ode(lambda t, u, p: rossler(u, p["a"], p["b"], p["c"]), START, (NAMED,)), "a b c"),
        (ode(lambda t, u, p: rossler(u, **p), START, NAMED), "a b c"),
        (ode(lambda t, u, p: rossler(u, *p), START, (list(VALUES),)), "p0 p1 p2"),
        (ode(lambda t, u, p: rossler(u, *p), START, (np.array(VALUES),)), "p0 p1 p2"),
        (ode(lambda t, u, p: rossler(u, *p), START, np.array(VALUES)), "p0 p1 p2"),
        (ode(lambda t, u, a, b, c: rossler(u, a, b, c), START, np.array(VALUES)), "a b c"),
        (ode(lambda t, u, p: rossler(u, p.a, p.b, p.c), START, (Parts(),)), "a b c"),
        (ode(lambda t, u, p: rossler(u, p.a, p.b, p.c), START, (namedtuple("P", "a b c")(*VALUES),)), "a b c"),
        (ode(partial(lambda t, u, a, b, c: rossler(u, a, b, c), **NAMED), START), "a b c"),
        (ode(partial(lambda a, b, t, u, c: rossler(u, a, b, c), 0.18, 0.22), START, (6.2,)), "a b c"),
        (ode(lambda t, u, *, a=0.18, b=0.22, c=6.2: rossler(u, a, b, c), START), "a b c"),
        (
            ode(lambda t, u, p, q: rossler(u, p["k"], q["k"], q["c"]), START, ({"k": 0.18}, {"k": 0.22, "c": 6.2})),
            "p_k q_k c",
        ),
        (Autonomous(field=lambda x, y, z, p=NAMED: rossler((x, y, z), **p), start=START), "a b c"),
        (Autonomous(field=lambda x, y, z, *, a=0.18, b=0.22, c=6.2: rossler((x, y, z), a, b, c), start=START), "a b c"),
        (
            Autonomous(field=partial(lambda x, y, z, a, b, c: rossler((x, y, z), a, b, c), **NAMED), start=START),
            "a b c",
        ),
    ],
)
@pytest.mark.quick
def test_each_number_among_the_arguments_is_a_parameter(system, names):
    assert open_flow(system).parameters == dict(zip(names.split(), VALUES, strict=True))
    flow = open_flow(pickle.loads(pickle.dumps(system)), {names.split()[2]: 5.0})
    assert flow.field(1, 2, 3, **flow.parameters) == pytest.approx(rossler((1, 2, 3), 0.18, 0.22, 5.0))


@pytest.mark.quick
def test_a_number_that_must_stay_one_is_named_and_the_others_stay_parameters():
    def field(t, u, p):
        return rossler(u, p["a"] * j0(p["depth"]), sum(0.1 for _ in range(p["stages"])), p["c"])

    flow = open_flow(ode(field, START, ({"a": 0.2, "depth": 0.1, "stages": 2, "c": 6},)))
    assert flow.parameters == {"a": 0.2, "c": 6}
    assert "needs depth, stages as plain numbers" in notes_on(flow.system)[0]


def duffing(force, period=2 * math.pi, **more):
    return Driven(
        field=lambda t, x, y, f=1.0: (y, -0.25 * y + x - x**3 + force(f * t)), period=period, start=(0.5, 0.1), **more
    )


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (duffing(lambda t: 0.4 * math.cos(1.2 * t)), "give the period of its drive"),
        (duffing(lambda t: 0.4 * math.cos(t), math.pi), "give the period of its drive"),
        (duffing(lambda t: 0.4 * math.cos(t) + 0.02 * math.cos(math.sqrt(2) * t)), "Two tones"),
        (duffing(lambda t: 0.4 * math.cos(t) + 0.1 * math.cos(1e-5 * t)), "must be steady"),
        (duffing(lambda t: 0.4 * math.cos(t) if t > 100 else 0.0), "must be steady"),
        (duffing(lambda t: 0.4 * math.cos(t) + 0.05, math.pi, half_turn=True), "half_turn"),
        (ode(lambda t, y: [y[1], y[0] * math.cos(t) * (t < 5e4)], (1, 1), period=2 * math.pi), "must be steady"),
    ],
)
@pytest.mark.quick
def test_a_drive_that_does_not_have_the_period_is_refused(system, cause):
    with pytest.raises(RtencoderError, match=f"does not repeat with its period.*{cause}"):
        offline.build(system)


@pytest.mark.parametrize(
    "system",
    [
        *("laser", "spiral-laser", "duffing", "pendulum"),
        duffing(lambda t: 0.4 * math.cos(t), 6.283),
        duffing(lambda t: 0.3 * np.sign(math.sin(t))),
        duffing(lambda t: 0.1 * (t % (2 * math.pi))),
        duffing(lambda t: 0.4 * math.cos(2 * t) + 0.1 * math.cos(3 * t)),
    ],
)
@pytest.mark.quick
def test_one_that_has_it_is_accepted(system):
    flow = open_flow(system)
    refuse_unless_periodic(flow)
    follows = isinstance(system, str)  # a preset's period is a function of its frequency
    assert keeping_the_period(flow, list(flow.parameters)) == list(flow.parameters) * follows


@pytest.mark.parametrize(
    "system",
    [
        Map(step=lambda x, r=3.9: r * x * (1 - x) + 1e-12 * np.random.default_rng().random(), start=0.3),
        Map(step=lambda x: 3.9 * x * (1 - x) + (np.random.default_rng().random() if x > 1e6 else 0), start=0.3),
        Map(step=lambda x, y: (1 - 1.4 * x * x + y, 0.3 * x + 1e-3 * np.random.normal()), start=(0, 0)),  # noqa: NPY002
    ],
)
@pytest.mark.quick
def test_random_numbers_are_refused(system):
    with pytest.raises(RtencoderError, match="more than its arguments"):
        open_flow(system)


@pytest.mark.quick
def test_conditions_have_numpys_values():
    flow = open_flow(Map(step=lambda x: 1.9 * x * (x < 0.5) + 1.9 * (1 - x) * ~(x < 0.5), start=0.3))
    assert flow.step(np.array([[0.2, 0], [0.9, 0]]))[:, 0] == pytest.approx([0.38, 0.19])
    for system in (
        Autonomous(field=lambda x, y, z: ((x > 10) + (y > 10), z, -y), start=START),
        ode(lambda t, u: [(u[0] > 10) + (u[1] > 10), u[2], -u[1]], START),
    ):
        flow = open_flow(system)
        assert flow.field(*np.array([[11, 11, 0], [11, 0, 0], [0, 0, 0]]).T)[0].tolist() == [1, 1, 0]
        assert "True + True is 1" in notes_on(flow.system)[0]


VOLTS = np.linspace(-1, 0.8, 40)
AMPS = 1e-3 * np.expm1(5 * VOLTS)


def injected(t, u, detuning=0.8):
    light = u[0] + 1j * u[1]
    change = 0.62 + (0.5 * (1 + 2j) * u[2] - 1j * detuning) * light * cmath.exp(0.1j * u[2])
    return np.array([change.real, np.imag(change), -0.07 * u[2] - abs(complex(u[0], u[1])) ** 2 + 1])


def by_cases(t, u):
    if u[0] < -1:
        current = -1.0
    elif abs(u[0]) <= 1:
        current = u[0]
    elif u[0] > 1:
        current = 1.0
    return [current, u[2], -u[1]]


def masked(t, u):
    kept = np.array(u, dtype=float)
    kept[kept < 0] = 0
    kept *= 2
    return np.concatenate([np.maximum(kept[:2], u[1:]), [np.max(np.abs(u))]])


@pytest.mark.parametrize(
    ("f", "args"),
    [
        (lambda t, y: [y[0] ** 1.5, math.sqrt(y[0]), math.log(y[0], 3)], ()),
        (lambda t, y: [sum(np.maximum(y[k % 3], k / 4 - 1) for k in range(9)), y[2], -y[1]], ()),
        (lambda t, y: [sum(max(y[k % 3], k / 4 - 1) for k in range(12)), y[2], -y[1]], ()),
        (lambda t, y: [np.interp(y[0], VOLTS, AMPS), y[2], np.interp(y[1], [0, 1], [2, 3], left=-1)], ()),
        (lambda t, y, volts, amps: np.interp(y, volts, amps), (VOLTS, AMPS)),
        (lambda t, y: [erf(y[0]), expit(40 * y[1]), np.logaddexp(0, y[2])], ()),
        (lambda t, y, m: m @ np.tanh(y), (np.arange(9.0).reshape(3, 3),)),
        (lambda t, y, m: np.linalg.inv(m) @ y, (np.diag([1.0, 2, 3]),)),
        (injected, ()),
        (by_cases, ()),
        (masked, ()),
    ],
)
@pytest.mark.quick
def test_these_are_traced(f, args):
    flow = open_flow(ode(f, [0.1, 0.2, 0.3], args))
    assert flow.field.is_traced, flow.field.notes
    states = np.random.default_rng(0).normal(size=(40, 3))
    states[:, 0] = 0.05 + np.abs(states[:, 0])
    slopes = (flow.paths(states, 1e-8, 1)[:, 1] - states) / 1e-8
    np.testing.assert_allclose(slopes, [f(0, y, *args) for y in states], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda t, y: [j0(y[0]), 1, 1], "line .*`j0` is not among"),
        (lambda t, y: [np.interp(y[0], [1, 0], [0, 1]) * j0(1.0), 1, 1], "`interp` needs a table whose x rises"),
        (lambda t, y: [{0: 1.0}.get(round(y[0]), 2.0) + j0(1.0), 1, 1], "does not give the values"),
    ],
)
@pytest.mark.quick
def test_a_refusal_names_the_call_at_fault(f, cause):
    with pytest.raises(RtencoderError, match=cause):
        ode(f, START)


def test_what_is_compiled_directly_builds_with_a_note_and_needs_its_system(tmp_path, light_build):
    system, progress = (
        Map(step=lambda x, y: (1 - x * x * math.gamma(2.56 + 1e-9 * x) + y, 0.3 * x), start=(0, 0)),
        Progress(),
    )
    rtencoder.save(offline.build(system, options=ROUGH, progress=progress), tmp_path / "p")
    assert ["`gamma`" in note and "--system" in note for note in progress.notes] == [True]
    with pytest.raises(RtencoderError, match="--system"):
        flow_of(rtencoder.load(tmp_path / "p"))
    assert not flow_of(rtencoder.load(tmp_path / "p"), system).field.is_traced


@pytest.mark.quick
def test_a_coordinate_that_dies_away_ends_at_zero_and_not_as_a_subnormal_number():
    """Subnormal numbers made the build of a tumour's model seven times slower on an Intel processor."""
    system = Autonomous(field=lambda x, y, z: (-y, x, -5 * z), start=(1.0, 0.0, 1.0), section="y", dt=0.02)
    flow = open_flow(system)
    z = flow.run(np.array([[1.0, 1.0]]), 40)[:, 0, 1]
    assert z[:15] == pytest.approx(np.exp(-10 * np.pi * np.arange(1, 16)), rel=1e-2, abs=0)
    assert (z[-10:] == 0).all()
