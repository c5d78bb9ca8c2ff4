"""Flows of over three dimensions, from their equations to a message, with no source file."""

import inspect
import json
import math
import pickle
import subprocess
import sys
from dataclasses import replace

import higher
import numpy as np
import pytest
from helpers import assert_refused, call
from judge import judge
from scipy.integrate import solve_ivp

import offline
import rtencoder
from offline.attractor.picture import confusion, with_picture
from offline.attractor.survey import Attractor, free_runs
from rtencoder import RtencoderError
from rtencoder.partition.model import Frame
from rtencoder.systems.catalogue import flow_of, open_flow


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    source = tmp_path_factory.mktemp("higher") / "mine.py"
    system = 'system = Autonomous(field=lagged_rossler, start=(1, 1, 0, 1), section="x", dt=0.025)'
    source.write_text(f"from rtencoder import Autonomous\n{inspect.getsource(higher.lagged_rossler)}\n{system}")
    done = call("build", source, "--horizon", 2, "-o", source.with_suffix(".msgpack"))
    assert done.returncode == 0, done.stderr
    source.unlink()
    return source.with_suffix(".msgpack")


@pytest.fixture(scope="module")
def partition(path):
    return rtencoder.load(path)


def assert_right(partition):
    verdict = judge(partition)
    assert (verdict["right"], partition.warnings) == (True, [])
    assert len(partition.reference_points) <= 24
    assert verdict["flagged"] < 0.02


def test_it_is_right_and_is_verified_and_plotted(path, partition, short_verify):
    assert_right(partition)
    assert json.loads(call("inspect", path, "--json").stdout)["variables"] == list("xyzw")
    done = call("verify", path, "--json")
    verdicts = {test["name"]: test["passed"] for test in json.loads(done.stdout)["tests"]}
    assert (done.returncode, verdicts["entropy"], verdicts["strays"]) == (0, True, True), done.stdout
    assert call("plot", path, "-o", path.with_suffix(".png")).returncode == 0
    assert path.with_suffix(".png").stat().st_size > 20_000


def test_it_carries_a_message_over_one_wire(path, tmp_path):
    (tmp_path / "text").write_bytes(message := b"four variables" * 5)
    link = "--waveform", 24, "--signal", "w"
    assert call("transmit", path, "--message", "text", *link, "--ebn0", 30, "-o", "w.npy", cwd=tmp_path).returncode == 0
    done = call("receive", path, "--input", "w.npy", *link, "-o", "copy", cwd=tmp_path)
    assert (tmp_path / "copy").read_bytes() == message, done.stderr


def test_a_pickled_modem_works_in_another_process(partition):
    modem = rtencoder.Modem(partition, 24, "w")
    script = "import pickle, sys; sys.stdout.buffer.write(pickle.load(sys.stdin.buffer).modulate(b'far').tobytes())"
    samples = np.frombuffer(subprocess.check_output([sys.executable, "-c", script], input=pickle.dumps(modem)))
    assert modem.demodulate(samples) == b"far"


def integrated(state, times):
    def field(_, y):
        return higher.lagged_rossler(*y)

    return solve_ivp(field, (0, times[-1]), state, t_eval=times, method="DOP853", rtol=1e-9, atol=1e-10).y.T


def test_scipys_trajectory_is_encoded_and_closes_its_orbits(path, partition, tmp_path):
    orbit = next(one for one in partition.periodic_orbits if one.period == 2)
    assert (orbit.points.shape, orbit.path.shape[1]) == ((2, 2), 4)
    np.testing.assert_allclose(integrated(orbit.path[0], [orbit.duration])[0], orbit.path[0], atol=5e-3)
    with pytest.raises(RtencoderError, match="over three dimensions"):
        orbit.linking_number(partition.periodic_orbits[0])
    states = integrated(orbit.path[9], np.arange(0, 600, 0.1))
    np.savetxt(
        tmp_path / "run.csv",
        np.column_stack([np.arange(6000) / 10, states]),
        delimiter=",",
        header="t,x,y,z,w",
        comments="",
    )
    assert call("encode", path, "run.csv", "--states", "-o", "out.npz", cwd=tmp_path).returncode == 0
    found = np.load(tmp_path / "out.npz")
    assert orbit.name * 2 in "".join(map(str, found["symbols"][:9]))
    assert np.count_nonzero(found["flags"]) < 4
    np.save(tmp_path / "three.npy", states[:, :3])
    assert_refused(call("encode", path, "three.npy", "--states", "-o", "out.npz", cwd=tmp_path), "4")


def test_a_controller_kicks_the_whole_state(partition):
    controller, flow, emitted = rtencoder.Controller(partition), flow_of(partition), []
    wanted, state = controller.symbols_for(b"")[:60], partition.periodic_orbits[5].path[0]
    for cycle in range(25):
        state = flow.section_states(state + (kick := controller.kick(state, wanted[cycle:])))
        emitted.append(state[:2])
        state = flow.coordinates(flow.step(state[None]))[0]
    np.testing.assert_array_equal(rtencoder.Encoder(partition).encode(emitted).symbols, wanted[:25])
    assert np.abs(kick).max() < 1e-3
    with pytest.raises(RtencoderError, match="the 4 variables"):
        controller.kick(state[:2], wanted)


def test_a_driven_flow_of_three_variables(tmp_path):
    system = higher.SYSTEMS["FilteredDuffing"]
    rtencoder.save(offline.build(system, options=offline.Options(horizon=1, resolution=0.01)), tmp_path / "p")
    assert_right(partition := rtencoder.load(tmp_path / "p"))
    assert flow_of(partition, system).axes == flow_of(partition).axes


@pytest.mark.parametrize("section", [{}, {"section": "x", "level": -20.0, "dt": 0.002}])
def test_two_positive_exponents_are_refused(section, monkeypatch):
    monkeypatch.setattr("offline.topology.sample._RUNS", 16)  # The second exponent shows in a few runs.
    with pytest.raises(
        RtencoderError, match=r"hyperchaotic: it has two positive Lyapunov exponents, 0\.\d+ and 0\.\d+"
    ):
        offline.build(replace(higher.HYPERCHAOTIC, **section))


def lorenz_with_power(x, y, z, w):
    """z and w are the same on both wings."""
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z, 5 * (x * x - w)


def test_a_picture_that_confuses_states_is_measured_and_not_chosen():
    system = rtencoder.Autonomous(field=lorenz_with_power, start=(1, 1, 20, 1), section="z", level=27, rising=False)
    shares = []
    for axes in (None, ((1, 0, 0, 0), (0, 1, 0, 0)), ((1e-4, 0, 0, 1), (0, 1e-4, 0, 1))):
        flow = with_picture(open_flow(replace(system, axes=axes)))
        runs = free_runs(flow, 100, 64)
        shares.append(confusion(flow, Attractor(runs, Frame.around(runs)))[0])
    assert shares[:2] == [0, 0]
    assert shares[2] > 0.1


def test_what_the_picture_confuses_gets_circles_and_a_warning():
    """z remembers many cycles, and the picture that the system asks for does not show it."""

    def forced(t, x, y, z):
        return y, -0.25 * y + x - x**3 + 0.4 * math.cos(t), 0.03 * (x * x - z)

    system = rtencoder.Driven(field=forced, period=2 * math.pi, start=(0.5, 0.1, 1), axes=((1, 0, 0), (0, 1, 0)))
    flow = with_picture(open_flow(system))
    runs = free_runs(flow, 100, 64)
    share, circles = confusion(flow, Attractor(runs, Frame.around(runs)))
    assert len(circles) == round(share * 6400) > 1000
    check = replace(rtencoder.load(higher.FITTED).self_check, confused=share)
    assert "picture confuses" in check.warning
    assert check.violation() > 1
