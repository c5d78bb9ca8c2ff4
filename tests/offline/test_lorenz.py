"""Lorenz's attractor, from its field and a start alone."""

import csv
from collections import Counter

import numpy as np
import pytest
from helpers import ORBITS, call, carries_a_message
from published import LORENZ_ORBITS, LORENZ_SHORTEST
from scipy.integrate import solve_ivp

import rtencoder
from offline.orbits.close_returns import some_of
from offline.topology.linking import linking_numbers
from offline.topology.orbit_names import least_rotation
from rtencoder.partition.model import spell
from rtencoder.systems.catalogue import flow_of

needs_tables = pytest.mark.skipif(not ORBITS.is_dir(), reason="no published orbits")


@pytest.fixture(scope="module")
def path(lorenz_path):
    return lorenz_path


@pytest.fixture(scope="module")
def lorenz(path):
    return rtencoder.load(path)


def table(name):
    lines = (ORBITS / name).read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader((line for line in lines if not line.startswith("#")), delimiter="\t"))


def trajectory(start, times):
    def field(_, s):
        return 10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]

    return solve_ivp(field, (0, times[-1]), start, "DOP853", times, rtol=1e-10, atol=1e-10).y.T


def names(partition):
    """Each orbit's number by its name, with A for x < 0."""
    orbits = partition.orbits
    letters = np.array(list("AB" if partition.symbols[orbits.points[:, 0].argmin()] == 0 else "BA"))
    words = ("".join(letters[partition.symbols[orbits.span(i)]]) for i in range(len(orbits)))
    return {least(word): i for i, word in enumerate(words)}


def least(word):
    return min(word[i:] + word[:i] for i in range(len(word)))


def periods(partition):
    return np.add.reduceat(flow_of(partition).trace(partition.orbits.points, 1)[1], partition.orbits.bounds[:-1])


def test_the_build_finds_a_section_and_has_no_warning(path):
    printed = path.with_suffix(".txt").read_text(encoding="utf-8")
    assert 'section="z", level=' in printed
    assert "warning" not in printed


def test_it_has_two_symbols_on_lorenzs_template_and_every_short_orbit(lorenz):
    assert lorenz.template.matrix == ((0, 0), (0, 0))
    assert Counter(period for period in lorenz.orbits.periods.tolist() if period <= 9) == LORENZ_ORBITS
    assert spell(least_rotation(lorenz.symbols[:2])) == "01"
    assert periods(lorenz)[0] == pytest.approx(LORENZ_SHORTEST, abs=1e-6)
    assert lorenz.self_check.exponent == pytest.approx(0.9056 * 0.751, rel=0.01)


@needs_tables
def test_each_published_orbit_gets_its_word_and_has_its_period(lorenz, path, tmp_path):
    rows, number, ours = table("lorenz.tsv"), names(lorenz), periods(lorenz)
    assert len(rows) == 125
    assert max(abs(ours[number[least(row["word"])]] - float(row["T"])) for row in rows) < 1e-6
    # Each is traced for two turns, and a row of NaN parts it from the next.
    turns = [trajectory([float(row[k]) for k in "xyz"], np.arange(800) * float(row["T"]) / 800) for row in rows]
    np.save(tmp_path / "states.npy", np.concatenate([np.vstack([turn, turn, [[np.nan] * 3]]) for turn in turns]))
    assert call("encode", path, tmp_path / "states.npy", "--states", "-o", tmp_path / "out.npz").returncode == 0
    result = np.load(tmp_path / "out.npz")
    orbit, sample = np.divmod(result["index"], 1601)
    for i, row in enumerate(rows):
        mine = (orbit == i) & (sample >= 400) & (sample < 1200)
        own = lorenz.symbols[lorenz.orbits.span(number[least(row["word"])])]
        assert least_rotation(result["symbols"][mine]) == least_rotation(own), row["word"]
        assert not (result["flags"][mine] & 7).any()


@needs_tables
def test_linking_numbers_equal_the_published_ones(lorenz):
    rows, number = table("lorenz_linking.tsv"), names(lorenz)
    words = [row[""] for row in rows]
    known = np.array([[float(row[word]) for word in words] for row in rows])
    np.fill_diagonal(known, np.nan)
    order = [number[least(word)] for word in words]
    measured = linking_numbers(flow_of(lorenz), some_of(lorenz.orbits, np.arange(len(lorenz.orbits)) <= max(order)))
    measured = measured[np.ix_(order, order)]
    np.testing.assert_array_equal(measured * np.sign(measured[0, 1]), known)


def test_an_outside_trajectory_gets_the_side_that_each_turn_is_on(lorenz, path, tmp_path):
    states = trajectory([1.0, 2.0, 20.0], np.arange(0, 420, 0.02))[1000:]
    np.savetxt(tmp_path / "states.csv", states, delimiter=",", header="x,y,z", comments="")
    assert call("encode", path, tmp_path / "states.csv", "--states", "-o", tmp_path / "out.npz").returncode == 0
    result = np.load(tmp_path / "out.npz")
    assert len(result["symbols"]) == pytest.approx(400 / 0.751, rel=0.03)
    assert np.mean(result["flags"] != 0) <= 0.005
    np.testing.assert_array_equal(result["symbols"], states[result["index"], 0] > 0)


def test_it_verifies_is_drawn_and_carries_a_message(path, tmp_path, short_verify):
    done = call("verify", path, "--report", tmp_path / "report.html")
    assert done.returncode == 0, done.stdout
    assert "0 of" in next(line for line in done.stdout.splitlines() if "linking numbers" in line)
    for options in ([], ["--template"]):
        assert call("plot", path, *options, "-o", tmp_path / "figure.png").returncode == 0
    assert carries_a_message(path, tmp_path)
