"""Maps of the plane, whose orbits have no paths to link."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_refused, call, carries_a_message, run
from published import HENON_FORBIDDEN, HENON_TANGENCIES, PERIODIC_POINTS

import offline
import rtencoder
from offline.attractor.tangencies import find_tangencies
from offline.progress import Progress
from offline.verify.names import check_names
from offline.verify.subject import Subject
from rtencoder.kernels.flags import UNCERTAIN
from rtencoder.partition.model import spell
from rtencoder.systems.catalogue import flow_of


@pytest.fixture(scope="module")
def henon(built):
    return rtencoder.load(built("henon"))


def periodic_points(partition, longest):
    periods = partition.orbits.periods
    return [int(periods[n % periods == 0].sum()) for n in range(1, longest + 1)]


def test_henon_has_two_symbols_and_the_published_orbits_and_grammar(henon):
    assert (henon.alphabet, henon.template, henon.warnings) == (2, None, [])
    assert periodic_points(henon, 15) == PERIODIC_POINTS["henon"]
    assert henon.symbols[henon.orbits.points[:, 0].argmax()] == 1
    assert {spell(word) for word in henon.forbidden if len(word) <= 4} == HENON_FORBIDDEN


def test_henons_primary_tangencies_are_uncertain(henon):
    """The published places are rough, so each is found anew; the border may be at it, its image or its preimage."""
    flow, lag, encoder = flow_of(henon), 14, rtencoder.Encoder(henon)
    free = flow.run(flow.start()[None], 300_000)[100:, 0]
    flags = []
    for place in HENON_TANGENCIES:
        nearest = np.argsort(np.hypot(*((free[lag + 1 :] - place) / henon.frame.width).T))[:200]
        # The angle is at its smoothest one step before the fold's tip, so the search is made there too.
        found = [find_tangencies(flow, henon.frame, free[nearest + 1 - back], lag) for back in (0, 1)]
        runs = np.concatenate([found[0][lag - 1 : lag + 2], found[1][lag : lag + 3]], axis=1)
        here = runs[:, np.hypot(*(runs[1] - place).T) < 0.005]
        assert here.size, place
        flags.append([(encoder.encode(points).flags == UNCERTAIN).all() for points in here])
    assert np.all(flags, axis=0).any(), flags


def test_henon_verifies_carries_a_message_and_says_what_it_lacks(henon, tmp_path):
    rtencoder.save(henon, path := tmp_path / "p")
    done = call("verify", path)
    assert done.returncode == 0, done.stdout
    assert carries_a_message(path, tmp_path)
    assert "none found" in call("inspect", path).stdout
    assert_refused(call("plot", path, "--template", "-o", tmp_path / "t.png"), "no template")
    assert_refused(run("transmit", path, "--waveform", 20, "--to", "tcp://127.0.0.1:*", "--bind"), "no waveform")
    np.save(tmp_path / "states.npy", np.ones((50, 3)))
    assert_refused(call("encode", path, tmp_path / "states.npy", "--states", "-o", tmp_path / "o.npz"), "no plane")


def test_a_changed_symbol_contradicts_its_orbits_multiplier(henon):
    symbols = henon.symbols.copy()
    symbols[henon.orbits.bounds[100]] ^= 1
    passed, _, figures = check_names(Subject(replace(henon, symbols=symbols), flow_of(henon), False, 0, Progress()))
    assert (passed, figures) == (False, {"contradicted": 1})


def lozi(x, y, a=1.7, b=0.5):
    return 1 - a * abs(x) + y, b * x


def test_a_users_map_may_have_a_corner():
    partition = offline.build(rtencoder.Map(step=lozi, start=(0.1, 0.1)), options=offline.Options(horizon=0))
    assert (partition.alphabet, partition.warnings) == (2, [])
    check = partition.self_check
    assert check.exponent * check.entropy_ratio == pytest.approx(0.47, abs=0.01)  # Lozi's λ₁
