"""Other flows through the same chain, at a low resolution."""

import shutil
from dataclasses import replace

import helpers
import numpy as np
import pytest
from helpers import ROOT, call, carries_a_message
from paper import FORBIDDEN, TEMPLATES

import offline
import rtencoder
from offline.attractor.survey import survey
from offline.progress import Progress
from rtencoder import RtencoderError
from rtencoder.partition.file import dumps
from rtencoder.partition.model import spell
from rtencoder.systems.catalogue import flow_of, open_flow

ROUGH = offline.Options(horizon=1, max_period=12, resolution=0.012)


@pytest.mark.parametrize("name", ["spiral-laser", "duffing"])
def test_three_symbol_attractors_have_the_papers_grammar_and_carry_messages(built, tmp_path, name):
    partition = rtencoder.load(path := built(name, *helpers.ROUGH))
    assert (partition.template.matrix, partition.template.layers) == TEMPLATES[name]
    assert {spell(word) for word in partition.forbidden if len(word) <= 7} == FORBIDDEN[name]
    assert carries_a_message(path, tmp_path)


def test_a_users_file_may_be_named_again(tmp_path, light_build):
    shutil.copy(ROOT / "examples" / "jerk.py", tmp_path)
    done = call("build", "jerk.py", "-o", "p", "--max-period", 14, "--resolution", 0.01, "--horizon", 8, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert carries_a_message(tmp_path / "p", tmp_path, "--system", tmp_path / "jerk.py")
    # Its two symbols look so alike near the fold that the detector needs its finest timing.
    wire = "p", "--waveform", 32
    assert call("transmit", *wire, "--message", "jerk.py", "-o", "wire.wav", cwd=tmp_path).returncode == 0
    done = call("receive", *wire, "--input", "wire.wav", "-o", "copy", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "copy").read_bytes() == (tmp_path / "jerk.py").read_bytes()


def kink(x):
    return (abs(x + 1) - abs(x - 1)) / 2


def diode(x):
    return -5 / 7 * x - 3 / 7 * kink(x)


def chua(x, y, z, alpha=8.5):
    return alpha * (y - x - diode(x)), x - y + z, -14.286 * y


def test_kinks_in_a_field_make_no_false_branch():
    system = rtencoder.Autonomous(field=chua, start=(1.6, 0.0, -1.5), section="y")
    partition = offline.build(system, options=offline.Options(horizon=0, max_period=24, resolution=0.06))
    assert (partition.template.matrix, partition.template.layers) == TEMPLATES["laser"]
    x = partition.orbits.points[:, 0]
    hump = x[x[partition.orbits.successor].argmin()]
    assert np.mean(partition.symbols == (x < hump)) > 0.99 or np.mean(partition.symbols == (x > hump)) > 0.99
    assert partition.resolution > 0.02  # no orbit inside the ripple narrows the gap


@pytest.mark.parametrize(("force", "chaotic"), [(0.05, True), (0.005, False)])  # a weak drive leaves a torus
def test_the_driven_example_is_chaotic(force, chaotic):
    flow = open_flow(ROOT / "examples" / "brusselator.py", {"force": force})
    start = flow.run(flow.start()[None], 500)[-1]
    one, other = flow.run(np.vstack([start, start + 1e-10]), 500).swapaxes(0, 1)
    assert len(np.unique(one[:, 0].round(9))) == 500
    assert (np.abs(one - other).max() > 1e-3) == chaotic


def test_another_system_is_not_taken_for_the_partitions(laser):
    with pytest.raises(RtencoderError, match="do not close"):
        flow_of(replace(laser, origin=replace(laser.origin, parameters={"m": 0.04})))


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("x = 1", "must set `system`"),
        ("def f(:", "SyntaxError"),
        (
            "from rtencoder import *\nsystem = Driven(field=lambda t, x, y, a: (x, y), period=1, start=(0, 0))",
            "defaults",
        ),
        (
            "from rtencoder import *\nsystem = Driven(field=lambda t, x, y: (q, y), period=1, start=(0, 0))",
            "line 2.*'q'",
        ),
        (
            "from rtencoder import *\nsystem = Driven(field=lambda t, x, y: [x], period=1, start=(0, 0))",
            r"returns 1 value\(s\) for 2 variable",
        ),
        (
            "import time, rtencoder\n"
            "system = rtencoder.Driven(field=lambda t, x, y: (time.perf_counter(), y), period=1, start=(0, 0))",
            "more than its arguments",
        ),
    ],
)
def test_a_faulty_system_file(tmp_path, source, cause):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(RtencoderError, match=cause):
        open_flow(tmp_path / "mine.py")


@pytest.mark.parametrize(
    ("name", "parameters", "cause"),
    [
        ("laser", {"gamma": 2.5e-3}, "periodic .* period 13"),
        ("rossler", {"c": 2.5}, "periodic"),
        ("rossler", {"a": 1.0}, "diverges"),
    ],
)
def test_a_regime_without_chaos_says_so(name, parameters, cause):
    with pytest.raises(RtencoderError, match=cause):
        offline.build(name, parameters)


def test_a_users_own_orbits(laser, light_build):
    own = [laser.orbits.points[laser.orbits.span(i)] + 1e-5 for i in range(40, -1, -1)]
    partition = offline.build("laser", options=replace(ROUGH, resolution=1), orbits=own)
    assert len(partition.orbits) == 41
    np.testing.assert_array_equal(partition.symbols, rtencoder.Encoder(laser).encode(partition.orbits.points).symbols)
    with pytest.raises(RtencoderError, match="orbit 41 is not near"):
        offline.build("laser", orbits=[*own, [[-8.0, 0.9]] * 3])


def test_an_interrupted_build_resumes_and_gives_the_same_bytes(tmp_path, light_build):
    notes = []

    def interrupt(stage, detail):
        notes.extend([detail] * (stage == "border" and bool(detail)))
        if len(notes) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        offline.build("laser", options=ROUGH, progress=Progress(interrupt), journal=tmp_path / "j")
    notes.append("interrupted")
    resumed = offline.build("laser", options=ROUGH, progress=Progress(interrupt), journal=tmp_path / "j")
    assert notes[4].startswith("resuming")
    assert resumed.resolution <= ROUGH.resolution
    assert dumps(resumed) == dumps(offline.build("laser", options=ROUGH))


def test_a_part_that_runs_seldom_enter_gets_its_share_of_the_sample():
    def cubic(x, y):  # the two sides have just merged, at a = 3√3 / 2
        return 1.5 * 3**0.5 * (1 + 2e-9) * x * (1 - x * x), x

    attractor = survey(open_flow(rtencoder.Map(step=cubic, start=(0.3, 0.3))))
    assert attractor.parted
    assert np.mean(attractor.runs[..., 0] > 0) == pytest.approx(0.5, abs=0.05)
    assert not survey(open_flow("henon")).parted
