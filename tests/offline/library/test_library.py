"""From equations in a cell to orbits, entropy and pictures."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from helpers import ORBITS
from matplotlib.figure import Figure
from published import LORENZ_SHORTEST
from scipy.integrate import solve_ivp

import rtencoder
from rtencoder import RtencoderError


def lorenz(t, y, sigma=10, rho=28, beta=8 / 3):
    return np.array([sigma * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - beta * y[2]])


@pytest.fixture(scope="module")
def partition():
    return rtencoder.build(rtencoder.ode(lorenz, [1, 1, 20]))


def test_the_driven_van_der_pol_oscillator(light_build):
    def field(t, y, mu, force, omega):
        return [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0] + force * np.sin(omega * t)]

    system = rtencoder.ode(field, [1, 0], args=(3, 5, 1.788), period=2 * np.pi / 1.788)
    built = rtencoder.build(system, options=rtencoder.Options(horizon=0, resolution=0.03))
    assert built.warnings == []
    assert built.marks.exponent == pytest.approx(0.676, rel=0.02)


@pytest.mark.quick
def test_the_logistic_map():
    system = rtencoder.Map(step=lambda x, r=3.9: r * x * (1 - x), start=0.3)
    built, x = rtencoder.build(system), [0.123]
    report = rtencoder.verify(built, system)
    assert (report.passed, report.cycle) == (True, None)
    assert (report.exponent, report.entropy) == pytest.approx((0.495, 0.495), rel=0.02)
    for _ in range(20_000):
        x.append(system.step(x[-1]))
    found = rtencoder.Encoder(built).encode_samples(x)
    sure = found.flags == 0
    assert sure.mean() > 0.99
    np.testing.assert_array_equal(found.symbols[sure], np.array(x)[found.index[sure]] > 0.5)
    assert built.orbit("1").multiplier == pytest.approx(2 - 3.9, rel=1e-5)


def test_an_orbit_is_a_closed_path_of_the_flow(partition):
    orbit = partition.orbit("01")
    assert (orbit.duration, orbit.multiplier) == pytest.approx((LORENZ_SHORTEST, 4.7129), rel=1e-4)
    times = np.linspace(0, orbit.duration, len(orbit.path))
    exact = solve_ivp(lorenz, times[[0, -1]], orbit.path[0], "DOP853", times, rtol=1e-11, atol=1e-11).y.T
    np.testing.assert_allclose(orbit.path, exact, atol=2e-3)
    np.testing.assert_allclose(orbit.path[0], orbit.path[-1], atol=1e-3)


@pytest.mark.skipif(not ORBITS.is_dir(), reason="no published orbits")
def test_lorenzs_orbits_by_name_are_the_published_ones(partition):
    def table(name):
        lines = (ORBITS / name).read_text(encoding="utf-8").splitlines()
        return list(csv.DictReader((line for line in lines if not line.startswith("#")), delimiter="\t"))

    def orbit(word):
        return partition.orbit(word.translate(str.maketrans("AB", "01")))

    for row in table("lorenz.tsv"):
        assert orbit(row["word"]).duration == pytest.approx(float(row["T"]), abs=1e-4)
    for row in table("lorenz_linking.tsv")[:4]:
        word = row.pop("")
        for other in set(row) - {word}:
            assert abs(orbit(word).linking_number(orbit(other))) == int(row[other])


def test_a_solve_ivp_run_is_encoded_by_its_wings(partition):
    times = np.arange(0, 150, 0.01)
    run = solve_ivp(lorenz, (0, 150), partition.orbit("011").path[9] + 0.1, "DOP853", times, rtol=1e-8, atol=1e-8)
    found = rtencoder.Encoder(partition).encode_states(run.y.T)
    sure = found.flags == 0
    assert sure.sum() > 180
    assert len(set(zip(found.symbols[sure], run.y[0, found.index[sure]] > 0, strict=True))) == 2
    with pytest.raises(RtencoderError, match="transpose"):
        rtencoder.Encoder(partition).encode_states(run.y)


def test_the_equations_are_saved(partition, tmp_path):
    rtencoder.save(partition, tmp_path / "p")
    loaded = rtencoder.load(tmp_path / "p")
    assert loaded.orbit("01").duration == partition.orbit("01").duration
    with pytest.raises(RtencoderError, match="`system`"):
        _ = replace(loaded, equations=None).orbit("01").duration
    assert loaded.orbit("01", partition.system).duration == partition.orbit("01").duration


@pytest.mark.parametrize("kind", ["section", "return map", "template", "braid"])
def test_each_plot_is_a_figure_that_a_notebook_shows(partition, kind):
    figure = rtencoder.plot(partition, kind)
    assert isinstance(figure, Figure)
    assert figure._repr_png_().startswith(b"\x89PNG")


@pytest.mark.quick
def test_a_recording_alone_is_built_and_verified_on_another(trace):
    built = rtencoder.build(recording=trace[:14_000])
    report = rtencoder.verify(built, recording=trace[14_000:])
    assert (report.passed, report.exponent) == (True, None)
    assert "fresh points" in repr(report)


@pytest.mark.parametrize(("given", "cause"), [({}, "give a system"), ({"system": "henon", "fixed": ["a"]}, "fixed")])
def test_arguments_that_do_not_go_together_are_named(given, cause):
    with pytest.raises(RtencoderError, match=cause):
        rtencoder.build(**given)
