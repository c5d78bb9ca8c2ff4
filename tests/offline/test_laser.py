"""What the default `rtencoder build laser` must show, on runs that it has not seen."""

import numpy as np
import pytest
from helpers import call
from paper import FORBIDDEN, TEMPLATES
from scipy.spatial import cKDTree

import rtencoder
from offline.attractor.survey import survey
from offline.border.grammar import irreducible
from rtencoder.partition.model import spell
from rtencoder.partition.words import codes
from rtencoder.systems.catalogue import flow_of


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("build") / "laser.msgpack"
    done = call("build", "laser", "-o", path)
    assert done.returncode == 0, done.stderr
    for line in ("orbits", "template", "reference points", "flagged", "time"):
        assert f"\n{line} " in done.stdout
    return path


@pytest.fixture(scope="module")
def built(path):
    return rtencoder.load(path)


@pytest.fixture(scope="module")
def fresh(built):
    """5 million points as (cycle, run, 2), with their symbols, flags and predictions."""
    runs = survey(flow_of(built), cycles=5000, runs=1000, seed=7).runs
    result = rtencoder.Encoder(built).encode(runs.reshape(-1, 2))
    return runs, result.symbols.reshape(5000, -1), result.flags.reshape(5000, -1), result.ahead.reshape(5000, -1, 4)


def test_the_file_is_small_and_alone(path):
    assert path.stat().st_size < 1e6
    assert list(path.parent.iterdir()) == [path]


def test_a_few_reference_points_keep_every_periodic_symbol(built):
    assert (built.template.matrix, built.template.layers) == TEMPLATES["laser"]
    assert len(built.reference_points) <= 7
    result = rtencoder.Encoder(built).encode(built.orbits.points)
    np.testing.assert_array_equal(result.symbols, built.symbols)
    np.testing.assert_array_equal(result.ahead & 127, built.itineraries(1, 5))


def test_the_forbidden_words_are_the_papers(built, fresh):
    words = set(map(spell, irreducible(codes(fresh[1], 2, 17), 2, 17)))
    assert words >= FORBIDDEN["laser"]
    assert all(len(word) > 13 for word in words - FORBIDDEN["laser"])
    assert set(map(spell, built.forbidden)) == {word for word in FORBIDDEN["laser"] if len(word) <= 16}


def test_few_points_are_flagged_and_no_other_differs_from_the_full_partition(built, fresh):
    runs, symbols, flags, _ = fresh
    print(f"flagged {np.mean(flags != 0):.4%}")
    assert 0 < np.mean(flags != 0) <= 0.01
    nearest = cKDTree(built.frame.to_unit(built.orbits.points)).query(built.frame.to_unit(runs), workers=-1)[1]
    assert not ((built.symbols[nearest] != symbols) & (flags == 0)).any()


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_predictions_are_right_or_marked(fresh, n):
    _, symbols, _, ahead = fresh
    wrong, marked = ahead[:-n, :, n - 1] & 127 != symbols[n:], ahead[:-n, :, n - 1] >= 128
    print(f"n = {n}: wrong {wrong.mean():.3%}, marked {marked.mean():.3%}, unmarked {(wrong & ~marked).mean():.1e}")
    assert wrong.mean() <= 0.005
    assert marked.mean() <= 0.05
    assert (wrong & ~marked).mean() <= 1e-4
