import ctypes
import gc
import os
import signal
import sys
from functools import lru_cache, partial
from unittest.mock import patch

import numpy as np
import pytest
from filelock import FileLock
from helpers import LASER, call
from hypothesis import HealthCheck, settings
from lines import Link

import offline
import rtencoder
from offline.attractor.survey import survey
from offline.border.aimed_orbits import near_border
from offline.border.grammar import find_grammar
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.kernels.grid import make_grid
from rtencoder.link import training
from rtencoder.partition.file import dumps
from rtencoder.server.launch import local_server
from rtencoder.systems.catalogue import flow_of, open_flow
from rtencoder.systems.free_run import attractor_points
from rtencoder.systems.signals import signal_of

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--strict-skips", action="store_true", help="fail a test that skips for an unexpected reason")
    parser.addoption("--expect-skip", action="append", default=[], metavar="TEXT", help="part of an expected reason")


def pytest_configure():
    # A shell starts a background job with SIGINT ignored. Its children would inherit that, and miss a test's Ctrl-C.
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """Tests make many large arrays and small objects. Reuse the memory of the first, and collect the second rarely."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, most_mappings = -1, -4  # glibc's numbers for these settings
        mallopt(trim_threshold, 1 << 30)
        mallopt(most_mappings, 0)
    gc.freeze()
    gc.set_threshold(50_000)


def fail_unexpected_skip(report, config):
    if report.skipped and config.getoption("strict_skips"):
        reason = str(report.longrepr)
        if not any(text in reason for text in config.getoption("expect_skip")):
            report.outcome, report.longrepr = "failed", f"unexpected skip: {reason}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return fail_unexpected_skip((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return fail_unexpected_skip((yield), collector.config)


@pytest.fixture(scope="session")
def laser():
    return rtencoder.load(LASER)


@pytest.fixture(scope="session")
def encoder(laser):
    return rtencoder.Encoder(laser)


@pytest.fixture(scope="session")
def points(laser):
    """One free run of the laser."""
    flow = flow_of(laser)
    run = flow.run(flow.start()[None], 66_536)[1000:, 0]
    run.flags.writeable = False
    return run


@pytest.fixture(scope="session")
def noisy(laser, points):
    return points[:5000] + 0.02 * laser.frame.width * np.random.default_rng(1).standard_normal((5000, 2))


@pytest.fixture(scope="session")
def laser_link(laser):
    return Link(laser, "I", 32)


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    """The file of `rtencoder build PRESET OPTIONS`, made once for all workers. What that printed lies beside it."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder

    def built(*arguments):
        path = folder / ("".join(map(str, arguments)) + ".msgpack")
        with FileLock(path.with_suffix(".lock")):
            if not path.exists():
                done = call("build", *arguments, "-o", path)
                assert done.returncode == 0, done.stderr
                path.with_suffix(".txt").write_text(done.stdout + done.stderr, encoding="utf-8")
        return path

    return built


@pytest.fixture(scope="session", autouse=True)
def trained_once():
    """A detector's training repeats exactly, so the links of one process share it."""
    train, kept = training.validated_cylinders, {}

    def remembered(given):
        runs = hash(tuple(run.tobytes() for run in given.runs))
        key = dumps(given.partition), given.signal.name, runs, *given[3:]
        if key not in kept:
            kept[key] = train(given)
        return kept[key]

    with patch.object(training, "validated_cylinders", remembered):
        yield


@pytest.fixture(scope="session", autouse=True)
def tables_made_once():
    """The encoders and services of one partition share its look-up table, which takes up to half a second to make."""
    kept = lru_cache(8)(make_grid)
    with patch("rtencoder.server.service.make_grid", kept), patch("rtencoder.kernels.encoder.make_grid", kept):
        yield


@pytest.fixture
def short_verify(monkeypatch):
    """Fewer runs and sparser pictures, for tests of how `verify` and `plot` are called and not of their figures."""

    def sparse(partition, count, system=None):
        return attractor_points(partition, count // 20, system)

    monkeypatch.setattr("offline.library.plotting.attractor_points", sparse)
    monkeypatch.setattr("rtencoder.systems.free_run.attractor_points", sparse)
    monkeypatch.setattr("offline.verify.subject.survey", partial(survey, runs=128))
    monkeypatch.setattr("offline.verify.subject._STRETCH_CYCLES", 512)
    monkeypatch.setattr("offline.verify.checks.near_border", lambda *given: near_border(*given)[:, ::8])
    monkeypatch.setattr("offline.verify.checks.find_grammar", partial(find_grammar, share=0.05))


@pytest.fixture
def light_build(monkeypatch):
    """The smaller samples and searches of a flow that is slow to integrate, for tests that do not judge the border."""
    monkeypatch.setattr("offline.attractor.survey._FULL_EFFORT_COST", 0)
    monkeypatch.setattr("offline.attractor.survey.LEAST_EFFORT", 1 / 4)


@pytest.fixture(scope="session")
def lorenz_path(built):
    return built("lorenz")


@pytest.fixture(scope="session")
def lorenz_link(lorenz_path):
    return Link(rtencoder.load(lorenz_path), "x", 24)


@pytest.fixture(params=["laser", "lorenz"])
def link(request):
    return request.getfixturevalue(f"{request.param}_link")


@pytest.fixture
def server():
    """A server of this test's own: its process, and its endpoints."""
    with local_server(LASER) as started:
        yield started


@pytest.fixture(scope="session")
def digitise():
    def digitise(flow, points, samples_a_cycle, noise, seed=0):
        """An 8-bit trace of the cycles that start at `points`."""
        trace = np.concatenate([part for part, _ in waveform(signal_of(flow), [points], samples_a_cycle)])
        trace += noise * np.ptp(trace) * np.random.default_rng(seed).standard_normal(len(trace))
        return np.round(255 * (trace - trace.min()) / np.ptp(trace)).astype(np.int16)

    return digitise


@pytest.fixture(scope="session")
def trace(digitise):
    """300 cycles of a simulated Rössler circuit."""
    flow = open_flow("rossler")
    return digitise(flow, flow.run(flow.start()[None], 400)[100:, 0], 80, 0.004)


@pytest.fixture(scope="session")
def scope(trace, tmp_path_factory):
    """That trace's partition file."""
    path = tmp_path_factory.mktemp("scope") / "scope.msgpack"
    rtencoder.save(offline.build_recording(trace, columns=("CH1",)), path)
    return path
