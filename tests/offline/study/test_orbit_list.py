import csv
import itertools
from dataclasses import replace

import numpy as np
import pytest
from helpers import LASER, ORBITS, assert_refused, call

import rtencoder
from offline.study import word_search
from offline.study.cycle_expansions import CycleExpansion
from offline.study.itineraries import Itineraries
from offline.topology.template import necklaces
from rtencoder.systems.free_run import attractor_points

HENON_COUNTS = [1, 1, 0, 1, 0, 2, 4, 7, 6, 10, 14, 19, 32, 44, 72, 102, 166, 233, 364, 535]  # Biham and Wenzel's


def counts(orbits):
    return np.bincount([orbit.period for orbit in orbits])[1:].tolist()


@pytest.fixture(scope="module")
def lorenz(lorenz_path):
    return rtencoder.find_orbits(rtencoder.load(lorenz_path), 12)


def test_henons_orbits_entropy_exponent_and_average(built):
    partition = rtencoder.load(built("henon"))
    orbits = rtencoder.find_orbits(partition, 20)
    assert (counts(orbits), orbits.complete_to, orbits.undecided) == (HENON_COUNTS, 20, [])
    assert len({orbit.name for orbit in orbits}) == len(orbits)
    assert abs(orbits.topological_entropy.value - 0.4649) < 0.001
    assert abs(orbits.exponent.value - 0.4192) < min(0.01 * 0.4192, orbits.exponent.error)
    mean, average = np.mean(attractor_points(partition, 200_000)[:, 0] ** 2), orbits.average(lambda x: x[:, 0] ** 2)
    assert abs(average.value - mean) < average.error < 0.02 * mean
    with pytest.raises(rtencoder.RtencoderError, match="one finite real number for each row"):
        orbits.average(lambda states: states)


def test_lorenz_has_every_word_but_the_two_of_its_equilibria(lorenz):
    words = ["".join(map(str, word)) for period in range(2, 13) for word in necklaces(2, period)]
    assert ([orbit.name for orbit in lorenz], lorenz.complete_to) == (words, 12)
    assert lorenz.exponent.value / lorenz.cycle.value == pytest.approx(0.9056, rel=0.005)
    # Since dz/dt = x y − 8 z / 3 has a mean of 0, so has this.
    assert abs(lorenz.average(lambda s: s[:, 0] * s[:, 1] - 8 / 3 * s[:, 2]).value) < 1e-3


def test_the_right_hand_rule_makes_lorenzs_linking_numbers_positive(lorenz):
    one, other = (next(orbit for orbit in lorenz if orbit.name == name) for name in ("01", "0011"))
    assert (one.linking_number(other), one.linking_number("0011", convention="gauss")) == (-2, 2)
    with pytest.raises(rtencoder.RtencoderError, match='"template" or "gauss"'):
        one.linking_number(other, convention="left")


@pytest.mark.skipif(not ORBITS.is_dir(), reason="no published orbits")
def test_the_table_has_viswanaths_durations_and_multipliers(lorenz, tmp_path):
    lorenz.save(tmp_path / "orbits.csv")
    ours = {row["name"]: row for row in csv.DictReader((tmp_path / "orbits.csv").read_text().splitlines())}
    theirs = [line.split("\t") for line in (ORBITS / "lorenz.tsv").read_text().splitlines() if line[0] in "AB"]
    assert len(theirs) == 125
    for word, duration, exponent, *_ in theirs:
        row = ours[word.replace("A", "0").replace("B", "1")]
        assert float(row["duration"]) == pytest.approx(float(duration), abs=2e-6)
        assert np.log(float(row["multiplier"])) / float(duration) == pytest.approx(float(exponent), abs=2e-3)


def test_a_list_that_lacks_an_orbit_says_so(laser, monkeypatch):
    prime_words = Itineraries.prime_words
    monkeypatch.setattr(word_search, "_FEWEST_CYCLES", 2**15)
    monkeypatch.setattr(Itineraries, "prime_words", lambda *given: [w[len(w.T) == 4 :] for w in prime_words(*given)])
    with pytest.warns(RuntimeWarning, match="complete only to period 3"):
        orbits = rtencoder.find_orbits(laser, 6)
    assert (orbits.complete_to, orbits.undecided) == (3, ["0111"])
    with pytest.raises(rtencoder.RtencoderError, match="a cycle expansion needs"):
        orbits.exponent  # noqa: B018


def test_a_partition_that_failed_its_check_vouches_for_no_period(built):
    partition = rtencoder.load(built("henon"))
    with pytest.warns(RuntimeWarning):
        orbits = rtencoder.find_orbits(replace(partition, self_check=replace(partition.self_check, strays=0.1)), 4)
    assert (orbits.complete_to, counts(orbits)) == (0, HENON_COUNTS[:4])


@pytest.mark.quick
def test_prime_words_equal_a_plain_list():
    symbols = np.random.default_rng(0).integers(0, 3, (2000, 20)).astype(np.uint8)
    symbols[1:][(symbols[:-1] == 2) & (symbols[1:] == 0)] = 1
    found = Itineraries(np.zeros((*symbols.shape, 2)), symbols, 3, 1.0, 1.0).prime_words(6)
    for period, words in enumerate(found, 1):
        texts = map("".join, itertools.product("012", repeat=period))
        plain = [w for w in texts if "20" not in 2 * w and all(w < w[k:] + w[:k] for k in range(1, period))]
        assert ["".join(map(str, word)) for word in words] == plain


@pytest.mark.quick
@pytest.mark.parametrize("bands", [1, 3])
def test_the_expansions_are_exact_for_a_skew_tent_map(bands):
    words, widths = [word for period in range(1, 11) for word in necklaces(2, period)], np.array([0.3, 0.7])
    multipliers = np.array([1 / widths[word].prod() for word in words])
    expansion = CycleExpansion(bands * np.array(list(map(len, words))), multipliers, 10 * bands)
    assert expansion.topological_entropy().value == pytest.approx(np.log(2) / bands)
    assert expansion.mean(np.log(multipliers)).value == pytest.approx(-widths @ np.log(widths) / bands)


def test_the_command(tmp_path, scope):
    done = call("orbits", LASER, "--period", 10, "-o", tmp_path / "orbits.csv")
    assert "33; by period, 1 1 0 1 2 2 4 5 8 9\ncomplete to          period 10" in done.stdout
    assert (tmp_path / "orbits.csv").read_text().splitlines()[2].startswith('"01",2,600')
    assert_refused(call("orbits", scope, "--period", 5), "has no equations")
    assert_refused(call("orbits", LASER, "--period", 60), "too many words of period 60")


@pytest.mark.quick
@pytest.mark.parametrize("period", [0, 2.5, "3", True])
def test_a_bad_period_is_refused(laser, period):
    with pytest.raises(rtencoder.RtencoderError, match="whole number"):
        rtencoder.find_orbits(laser, period)
