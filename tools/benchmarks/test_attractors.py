"""Attractors that take minutes to build, and so are not among the tests."""

import math

import numpy as np
import pytest
from helpers import LASER, moved
from judge import judge
from published import FUNNEL_BRANCHES, PERIODIC_POINTS

import offline
import rtencoder
from offline.progress import Progress
from offline.topology.voronoi import Voronoi
from offline.verify.checks import check_cylinders, verify
from offline.verify.subject import Subject
from rtencoder.systems.catalogue import flow_of
from rtencoder.systems.free_run import attractor_points
from rtencoder.systems.presets import PRESETS


def built(name, system, parameters=None):
    progress = Progress()
    partition = offline.build(system, parameters, progress=progress)
    check = partition.self_check
    print(
        f"\n{name}: {partition.alphabet} symbols, {len(partition.reference_points)} reference points, "
        f"h/λ₁ = {check.entropy_ratio:.3f}, {check.strays:.3%} strays, flagged {progress.findings['flagged']}, "
        f"{sum(progress.seconds.values()):.0f} s; {', '.join(partition.evidence)}; {partition.warnings}"
    )
    return partition


@pytest.mark.parametrize("name", PRESETS)
def test_preset(name):
    partition = built(name, name)
    assert partition.warnings == []
    assert np.mean(rtencoder.Encoder(partition).encode(attractor_points(partition, 50_000)).flags != 0) < 0.03
    assert partition.origin.plane is None or judge(partition)["right"]
    verdicts = {seed: verify(partition, flow_of(partition), seed=seed) for seed in range(3)}
    assert [(seed, one.name, one.summary) for seed in verdicts for one in verdicts[seed] if one.passed is False] == []


def test_colpitts_takes_a_few_reference_points():
    partition = offline.build("colpitts", options=offline.Options(horizon=0, resolution=0.03))
    border = Voronoi(partition.frame.to_unit(partition.reference_points), np.array(partition.reference_symbols))
    assert (partition.warnings, len(partition.reference_points) <= 12) == ([], True)
    assert border.pieces().max() < partition.alphabet + 3  # no patchwork


def test_ikeda_has_two_symbols_and_the_published_orbits():
    ikeda = offline.build("ikeda", options=offline.Options(horizon=0, resolution=0.02))
    assert (ikeda.alphabet, ikeda.warnings) == (2, [])
    periods = ikeda.orbits.periods
    assert [periods[n % periods == 0].sum() for n in range(1, 12)] == PERIODIC_POINTS["ikeda"]


def test_a_thorough_run_finds_a_border_that_is_slightly_moved():
    laser = rtencoder.load(LASER)
    assert not check_cylinders(Subject(moved(laser, 0.02), flow_of(laser), True, 0, Progress()))[0]


FOUR_SYMBOLS = pytest.mark.xfail(reason="it gets 4 symbols for its 3 branches; see docs/catalogue.md", strict=True)


@pytest.mark.parametrize("a", [pytest.param(a, marks=[FOUR_SYMBOLS] * (a == 0.492)) for a in FUNNEL_BRANCHES])
def test_funnel(a):
    partition = built(f"funnel {a}", "rossler", {"a": a, "b": 2, "c": 4})
    assert (partition.alphabet, partition.warnings) == (FUNNEL_BRANCHES[a], [])


def ueda(t, x, y):
    return y, -0.05 * y - x * x * x + 7.5 * math.cos(t)


def test_ueda_is_warned_of():
    assert built("ueda", rtencoder.Driven(field=ueda, period=2 * math.pi, start=(2.5, 0.0))).warnings
