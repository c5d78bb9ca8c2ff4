"""Sections that the build chooses, and what it says when there is no partition to be had."""

import math

import numpy as np
import pytest
from helpers import call

import offline
import rtencoder
from offline.attractor import scouting
from offline.progress import Progress
from rtencoder import Autonomous, RtencoderError
from rtencoder.systems.catalogue import flow_of, open_flow

ROUGH = offline.Options(horizon=0, max_period=12, resolution=0.03)


def lorenz(x, y, z, rho=28.0):
    return 10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z


def skewed(u, v, w):
    """Rössler's flow, slanted, in units six decades apart, and a thousand times as fast."""
    a, b, c = u / 1e3 - 50, v * 1e3, w + 7
    x, y, z = (a + b - c) / 2, (a - b + c) / 2, (b + c - a) / 2
    dx, dy, dz = -y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)
    return 1e6 * (dx + dy), dx + dz, 1e3 * (dy + dz)


def test_a_section_and_a_step_are_found_in_any_coordinates_and_can_be_pinned():
    system = Autonomous(field=skewed, start=(44e3, 0.0, -13.0), section="auto")
    partition = offline.build(system, options=ROUGH)
    assert (partition.alphabet, partition.warnings) == (2, [])
    assert 1e-6 < partition.origin.dt < 1e-4
    choice = eval(f"dict({partition.origin.plane}, dt={partition.origin.dt})")
    pinned = open_flow(Autonomous(field=skewed, start=system.start, **choice))
    points = partition.orbits.points
    assert np.abs((pinned.step(points) - flow_of(partition, system).step(points)) / partition.frame.width).max() < 1e-4


def test_a_system_that_names_no_section_keeps_x_only_where_that_gives_a_braid(light_build):
    assert str(offline.build("rossler", options=ROUGH).origin.plane) == 'section="x", level=0.0, rising=True'
    partition = offline.build(Autonomous(field=lorenz, start=(1.0, 1.0, 1.0), dt=0.01), options=ROUGH)
    assert (partition.origin.plane.normal, partition.alphabet) == ((0, 0, 1), 2)


@pytest.mark.parametrize(
    ("choices", "rho", "cause"),
    [
        ({"section": "z", "level": 100.0}, 28, 'stays bounded.*try section="auto"'),
        ({"section": "auto"}, 10, r"comes to rest at \(-?4.899, -?4.899, 9\)"),
        ({"section": "auto"}, 350, "periodic"),
        ({"section": "w"}, 28, "the section must be"),
        ({"section": (0, 0, 0)}, 28, "independent"),
        ({"section": "z", "axes": ((1, 0, 0), (2, 0, 0))}, 28, "independent"),
    ],
)
def test_a_refusal_names_the_true_cause(choices, rho, cause):
    with pytest.raises(RtencoderError, match=cause):
        offline.build(Autonomous(field=lorenz, start=(1.0, 1.0, 1.0), **choices), {"rho": rho})


def test_a_step_that_throws_the_run_off_its_attractor_is_not_kept(monkeypatch):
    """With too large a step this run creeps towards rest, as that of the Belousov-Zhabotinsky reaction can."""
    flow = open_flow("lorenz")
    paths, largest = flow.paths, 0.005

    def fragile(states, dt, count, *more):
        if dt < largest or count == 1:
            return paths(states, dt, count, *more)
        return 1 + np.exp(-0.01 * dt * np.arange(count + 1) * [[[1.0]], [[1.1]], [[1.3]]]).transpose(1, 2, 0)

    monkeypatch.setattr(type(flow), "paths", lambda _, *arguments: fragile(*arguments))
    monkeypatch.setattr(scouting, "_first_step", lambda *_: 2 * largest)
    tail, dt, _ = scouting.first_turns(flow)
    assert dt < largest
    assert np.ptp(tail[:, 0]) > 30


def nose_hoover(x, y, z):
    return y, y * z - x, 1 - y * y


def standard_map(x, y):
    y = (y + 6 * math.sin(x)) % (2 * math.pi)
    return (x + y) % (2 * math.pi), y


@pytest.mark.parametrize(
    "system",
    [
        Autonomous(field=nose_hoover, start=(0.0, 5.0, 0.0), section="auto"),
        Autonomous(field=nose_hoover, start=(0.0, 5.0, 0.0)),
        Autonomous(field=nose_hoover, start=(0.0, 5.0, 0.0), section="z"),
        rtencoder.Map(step=standard_map, start=(1.0, 0.5)),
    ],
    ids=["auto", "no section", "z", "map"],
)
def test_a_conservative_system_is_called_so(system):
    with pytest.raises(RtencoderError, match="is conservative") as refusal:
        offline.build(system)
    assert "auto" not in str(refusal.value)


gamma = 8 / 3


def with_a_global(x, y, z):
    return 10 * (y - x), x * (28 - z) - y, x * y - gamma * z


def with_a_call(x, y, z):
    return 10 * (y - x), x * (28 - z) - y, x * y - math.erf(z)


def test_a_fields_cost_comes_from_what_it_calls_and_not_from_its_names():
    def step_cost(field):
        return open_flow(Autonomous(field=field, start=(1, 1, 1))).step_cost

    assert step_cost(with_a_global) == step_cost(lorenz) == 1
    assert step_cost(with_a_call) > 10


def test_an_angle_wraps_and_nothing_else_changes():
    flow = open_flow("pendulum")
    points = flow.run(flow.start()[None], 500)[100:, 0]
    assert -math.pi <= points[:, 0].min() < -3
    assert 3 < points[:, 0].max() < math.pi
    np.testing.assert_allclose(flow.step(points + np.array([2 * math.pi, 0])), flow.step(points), atol=1e-7)


def kicked(x, y):
    y = 0.1 * y + 30 * math.sin(x)
    return (x + y) % (2 * math.pi), y


def test_too_much_chaos_for_any_alphabet_is_warned_of_wherever_the_partition_goes(tmp_path, monkeypatch, light_build):
    monkeypatch.setattr("offline.sections._SAMPLES", 1)  # further tries only fail alike
    notes = []
    progress = Progress(lambda stage, detail: notes.append(stage))
    options = offline.Options(horizon=0, max_period=4, resolution=1)
    partition = offline.build(rtencoder.Map(step=kicked, start=(1.0, 0.0)), options=options, progress=progress)
    assert "check" in notes
    assert partition.self_check.exponent > math.log(8)
    assert "of the entropy" in partition.warnings[0]
    rtencoder.save(partition, path := tmp_path / "p")
    np.save(tmp_path / "points.npy", partition.orbits.points)
    assert "may not be generating" in call("inspect", path).stdout
    assert "may not be generating" in call("encode", path, tmp_path / "points.npy", "-o", tmp_path / "o.npz").stderr
