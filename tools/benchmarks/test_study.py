"""Complete lists of orbits, what follows from them, and a sweep."""

import statistics
import time

import numpy as np
import pytest
from built import preset
from distributed import Client, LocalCluster
from helpers import ORBITS
from relaxation import henon_counts

import offline
import rtencoder
from offline.attractor.tangents import lyapunov
from rtencoder.systems.catalogue import flow_of


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def listed(partition, period):
    """The list, its counts, the seconds that it took, and a run of 2 million cycles with its λ₁."""
    orbits, seconds = timed(lambda: rtencoder.find_orbits(partition, period))
    flow = flow_of(partition)
    run = flow.run(partition.orbits.states[:512] + 1e-7 * partition.frame.scale, 4200)[200:]
    exponent = lyapunov(flow, run, partition.frame)
    print(
        f"\n{len(orbits)} orbits in {seconds:.0f} s, complete to {orbits.complete_to}; "
        f"h = {orbits.topological_entropy}; λ₁ = {orbits.exponent}, and {exponent:.4f} on a run"
    )
    return orbits, np.bincount([one.period for one in orbits])[1:].tolist(), seconds, run, exponent


@pytest.mark.parametrize(("name", "period"), [("henon", 20), ("lorenz", 14), ("laser", 25), ("rossler", 20)])
def test_exponent_from_orbits(name, period):
    orbits, counts, seconds, _, exponent = listed(preset(name), period)
    assert orbits.complete_to == period
    assert abs(orbits.exponent.value - exponent) < min(0.01 * exponent, orbits.exponent.error)
    if name == "henon" and ORBITS.is_dir():
        assert counts == np.loadtxt(ORBITS / "henon.tsv", skiprows=2, encoding="utf-8")[:period, 1].tolist()
        assert seconds < 60


@pytest.mark.parametrize(("a", "b"), [(1.35, 0.3), (1.2, 0.3), (1.5, 0.2), (1.1, 0.4), (1.38, 0.3), (1.45, 0.25)])
def test_other_henon_maps(a, b):
    """Relaxation gives the counts up to period 16."""
    orbits, counts, _, run, exponent = listed(offline.build("henon", {"a": a, "b": b}), 22)
    assert counts[:16] == henon_counts(a, b, 16, run.reshape(-1, 2))
    assert abs(orbits.exponent.value - exponent) < orbits.exponent.error


def test_a_step_takes_half_the_time_of_a_fresh_build():
    ratios = []
    for c in (4.9, 5.8, 6.5, 7.2):
        like, fresh = timed(lambda c=c: offline.build("rossler", {"c": c}))
        ratios.append(timed(lambda c=c, like=like: rtencoder.build("rossler", {"c": c + 0.1}, like=like))[1] / fresh)
        print(f"\nc = {c}: {fresh:.1f} s afresh, and {ratios[-1]:.0%} of that for the next step", end="")
    assert statistics.median(ratios) < 0.5


def test_rosslers_sweep():
    given = "rossler", "c", np.linspace(4.5, 8, 36).round(6)
    sweep = rtencoder.sweep(*given)
    print(
        "", *(f"{row['c']}: {row['outcome']}; {row['note']}; {row['shortest_orbits']}" for row in sweep.rows), sep="\n"
    )
    assert all(row["outcome"] == "chaotic" or row["period"] or (row["bands"] or 0) > 1 for row in sweep.rows)
    for name in ("1", "01", "0111"):  # Along one family of orbits, the duration changes smoothly.
        whole = [(row["c"], one) for row, one in zip(sweep.rows, sweep.partitions, strict=True) if row["bands"] == 1]
        values, durations = np.array([(c, one.orbit(name).duration) for c, one in whole]).T
        assert np.abs(np.polyval(np.polyfit(values, durations, 4), values) - durations).max() < 1e-3
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        assert rtencoder.sweep(*given, executor=client.get_executor()).rows == sweep.rows
