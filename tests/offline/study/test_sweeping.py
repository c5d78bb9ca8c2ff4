import csv
from dataclasses import replace

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import LASER, assert_refused, call

import rtencoder
from offline.study import continuation, sweeping
from rtencoder.partition.file import dumps, fingerprint

ROUGH = rtencoder.Options(horizon=1, max_period=12, resolution=0.012)


def assert_same_names(one, other, within):
    """Each of the shortest orbits of one partition lies near the other's of that name."""
    for orbit in one.periodic_orbits[:5]:
        moves = other.frame.to_unit(other.orbit(orbit.name).points) - one.frame.to_unit(orbit.points)
        assert np.abs(moves).max() < within, orbit


def test_a_braid_is_continued_by_the_command(laser, tmp_path):
    done = call("build", "laser", "--set", "m=0.0333", "--like", LASER, "--horizon", 1, "-o", tmp_path / "next.msgpack")
    partition = rtencoder.load(tmp_path / "next.msgpack")
    assert (partition.template, partition.has_braid, partition.warnings) == (laser.template, True, [])
    assert "note" not in done.stderr
    assert_same_names(laser, partition, 0.05)
    assert f"horizon=1, resolution=0.003, r_min=1, max_period=20, cover=0.003, like={fingerprint(laser)}" in done.stdout


def test_a_plane_follows_its_fixed_points_and_any_numbering_is_kept(lorenz_path):
    swapped = continuation._renumbered(rtencoder.load(lorenz_path), np.array([1, 0], dtype=np.uint8))
    partition = rtencoder.build("lorenz", {"rho": 30}, ROUGH, like=swapped)
    assert (partition.origin.plane.level, partition.warnings) == (pytest.approx(29), [])
    assert_same_names(swapped, partition, 0.05)


@pytest.mark.quick
def test_what_cannot_be_continued_is_refused(laser):
    with pytest.raises(rtencoder.RtencoderError, match="another kind of system"):
        rtencoder.build("henon", like=laser)
    with pytest.raises(rtencoder.RtencoderError, match="like must be a partition"):
        rtencoder.build("laser", like="laser.msgpack")
    with pytest.raises(rtencoder.RtencoderError, match="like does not apply"):
        rtencoder.build("laser", recording=np.zeros(10), like=laser)
    with pytest.raises(rtencoder.RtencoderError, match="has no parameter 'q'"):
        rtencoder.sweep("henon", "q", [1, 2])
    with pytest.raises(rtencoder.RtencoderError, match="all different"):
        rtencoder.sweep("henon", "a", [1, 1])


def test_a_sweep_passes_windows_and_failures_and_resumes_on_a_cluster(tmp_path, monkeypatch):
    given = "henon", "a", [1.25, 1.39, 1.4, 1.6, 1.38], None, ROUGH
    whole = rtencoder.sweep(*given, folder=tmp_path)
    assert [row["outcome"] for row in whole.rows] == ["periodic", "chaotic", "chaotic", "failed", "chaotic"]
    assert (whole.rows[0]["period"], "diverges" in whole.rows[3]["note"]) == (7, True)
    for partition in whole.partitions[2::2]:
        assert_same_names(whole.partitions[1], partition, 0.05)
    assert whole.rows[2]["exponent"] < whole.rows[2]["topological_entropy_bound"] < 0.5
    assert "period 7" in [text.get_text() for text in whole.plot().axes[0].texts]

    next(tmp_path.glob("1.4-*.msgpack")).write_bytes(b"cut short")
    next(tmp_path.glob("1.6-*.json")).unlink()
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster, Client(cluster) as client:
        resumed = rtencoder.sweep(*given, folder=tmp_path, executor=client.get_executor())
    assert resumed.rows == whole.rows
    assert dumps(resumed.partitions[2]) == dumps(whole.partitions[2])

    monkeypatch.setattr(sweeping, "build_step", lambda *_: sweeping.Step("failed", None, "built again"))
    assert rtencoder.sweep(*given, folder=tmp_path).rows == whole.rows
    other = rtencoder.sweep(*given[:4], replace(ROUGH, horizon=2), folder=tmp_path)
    assert {row["note"] for row in other.rows} == {"built again"}


def test_the_command_with_no_chaos_at_all(tmp_path):
    line = "sweep", "henon", "a", -0.1, 0.9, "--steps", 2, "-o", tmp_path / "table.csv"
    assert "2 periodic" in call(*line, "--plot", tmp_path / "sweep.png").stdout
    rows = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert [(row["a"], row["period"]) for row in rows] == [("-0.1", "1"), ("0.9", "2")]
    assert (tmp_path / "sweep.png").stat().st_size > 5000
    assert_refused(call(*line, "--plot", tmp_path / "sweep.txt"), "must end in .png")
