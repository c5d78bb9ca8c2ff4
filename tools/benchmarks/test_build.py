"""Time and memory of `rtencoder build`, once its kernels are compiled."""

import time

import pytest

import rtencoder

SMALL = "--max-period 15 --cover 0.03 --resolution 1 --horizon 0"  # the paper's timed example


@pytest.fixture(scope="module", autouse=True)
def compiled(measured, tmp_path_factory):
    measured("build", "laser", *SMALL.split(), "-o", tmp_path_factory.mktemp("warm") / "p.msgpack")


@pytest.mark.parametrize("options", ["", SMALL], ids=["default", "small"])
def test_build(measured, tmp_path, options):
    done = measured("build", "laser", *options.split(), "-o", tmp_path / "p.msgpack")
    print(f"\nbuild laser {options}\n{done.output}\n{done.seconds:.1f} s, {done.megabytes:.0f} MB")
    assert rtencoder.load(tmp_path / "p.msgpack").alphabet == 2


def own_form(x, y, z, sigma=10.0, rho=28.0, beta=8 / 3):
    return sigma * (y - x), x * (rho - z) - y, x * y - beta * z


def scipys_form(t, y, sigma=10.0, rho=28.0, beta=8 / 3):
    return [sigma * (y[1] - y[0]), y[0] * (rho - y[2]) - y[1], y[0] * y[1] - beta * y[2]]


def test_a_field_in_scipys_form():
    start, seconds = (1.0, 1.0, 20.0), {"own": [], "SciPy's": []}
    systems = {"own": rtencoder.Autonomous(field=own_form, start=start), "SciPy's": rtencoder.ode(scipys_form, start)}
    for form in 3 * list(systems):
        began = time.perf_counter()
        rtencoder.build(systems[form])
        seconds[form].append(round(time.perf_counter() - began, 1))
    print(f"\nLorenz's field, seconds for each build: {seconds}")
    assert min(seconds["SciPy's"]) < 1.3 * min(seconds["own"])
