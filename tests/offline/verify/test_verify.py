import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import LASER, call, logistic_level, moved
from paper import FORBIDDEN

import rtencoder
from offline.progress import Progress
from offline.verify import checks
from offline.verify.entropy import conditional_entropies, topological_entropy
from offline.verify.names import against_braid
from offline.verify.report import page
from offline.verify.subject import Subject
from rtencoder.systems.catalogue import flow_of


def test_the_laser_passes_with_the_papers_figures(tmp_path):
    done = call("verify", LASER, "--json", "--report", tmp_path / "report.html")
    assert done.returncode == 0, done.stderr
    figures = {test["name"]: test["figures"] for test in json.loads(done.stdout)["tests"]}
    assert set(figures["forbidden words"]["forbidden"]) == FORBIDDEN["laser"]
    assert figures["forbidden words"]["rare"]
    assert figures["entropy"]["lyapunov"] == pytest.approx(0.373, abs=0.001)
    assert figures["tangencies"]["found"] > 100
    assert {start["shift"] for start in figures["initial partitions"]["starts"]} >= {0, 1, 2}
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("data:image/png") == 2


def test_a_moved_border_fails_on_independent_grounds(laser):
    subject = Subject(moved(laser, 0.02), flow_of(laser), False, 0, Progress())
    assert not checks.check_names(subject, against_braid)[0]
    assert not checks.check_tangencies(subject, images=0)[0]
    # A quick run may miss so slight a move of the cylinders. A benchmark shows that a thorough one does not.
    assert not checks.check_cylinders(Subject(moved(laser, 0.06), subject.flow, False, 0, Progress()))[0]


def test_a_failure_sets_the_exit_status(laser, tmp_path):
    origin = replace(laser.origin, kind="orbits")
    rtencoder.save(replace(moved(laser, 0.02), symbols=laser.symbols, origin=origin), tmp_path / "p")
    done = call("verify", tmp_path / "p")
    assert done.returncode == 1
    assert done.stdout.startswith("FAIL    compaction")


def test_a_users_text_stays_text_in_the_report(laser):
    hostile = replace(laser, origin=replace(laser.origin, name="<script>$\\oops$", labels=("<b>", "$\\x$")))
    html = page(hostile, [checks.Verdict("<i>", True, "<u>")], laser.orbits.points)
    assert "&lt;script&gt;" in html
    assert not any(tag in html for tag in ("<script>", "<b>", "<i>", "<u>"))


@pytest.mark.quick
def test_entropies_of_known_sources():
    tosses = (np.random.default_rng(seed).random((1000, 100)) < 0.1 for seed in range(3))
    assert conditional_entropies(tosses, 2, 10)[-1] == pytest.approx(-0.1 * np.log(0.1) - 0.9 * np.log(0.9), rel=0.01)
    assert topological_entropy([(0, 0)], 2) == pytest.approx(np.log((1 + 5**0.5) / 2))
    assert topological_entropy([], 3) == pytest.approx(np.log(3))


@pytest.mark.parametrize("error", [1e-2, 1e-3])
def test_logistic_cylinders_level_off_at_twice_the_borders_error(error):
    assert logistic_level(error) == pytest.approx(2 * error, rel=0.15)
