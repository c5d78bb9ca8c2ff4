"""What a sound card does to a message; and the cause that is named when one is lost."""

import re
from functools import cache

import faults
import numpy as np
import pytest
import soundfile
from helpers import LASER, assert_refused, call
from lines import Link

from rtencoder import RtencoderError
from rtencoder.files.table import Reading, Table
from rtencoder.frontend.detection.clicks import remove_clicks, usual_step
from rtencoder.link.budget import LinkBudget
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.diagnosis import Excerpt, Outcome, cause_of_loss, outcome_of
from rtencoder.link.listening import listen

MESSAGE = np.random.default_rng(1).bytes(400)
INTENSITY = "--waveform", 32, "--signal", "I"


@cache
def message_on(link):
    """Steering takes most of a second, and the faults only read what was sent."""
    return link.send(MESSAGE)


@pytest.mark.parametrize("fault", faults.MILD)
def test_a_mild_fault_costs_no_message(link, fault):
    sent = message_on(link)
    for ebn0 in (None, 20):
        assert link.receive(faults.heard(sent, faults.MILD[fault], 0, ebn0))[:2] == (MESSAGE, [])


@pytest.mark.parametrize("seed", range(4))
def test_less_noise_never_loses_a_message_that_more_lets_through(link, seed):
    rng = np.random.default_rng(seed)
    fault = [
        (faults.amplified, rng.uniform(6, 20)),
        (faults.dropped, int(rng.integers(6000, 12_000)), int(rng.integers(1, 8))),
        (faults.padded, int(rng.integers(1500, 6000)), int(rng.integers(1, 4))),
        (faults.clicked, int(rng.integers(1, 12)), int(rng.integers(1, 4))),
    ][seed]
    sent = link.send(MESSAGE, seed)
    intact = [link.receive(faults.heard(sent, fault, seed, ebn0))[0] == MESSAGE for ebn0 in (6, 14, 20, 30, None)]
    assert intact == sorted(intact)
    assert intact[-1]


@pytest.mark.parametrize("fault", [(faults.clicked, 10, 2), (faults.dropped, 8192, 6), (faults.amplified, 14)])
def test_what_is_mended_is_never_confidently_wrong(laser_link, fault):
    sent = laser_link.run_free(6000, 3)
    found = laser_link.detect(faults.heard(sent, fault, 0))
    if fault[0] is faults.dropped:
        sent.starts *= 1 - 6 / 8192
    assert not (sent.wrong(found) & (found.flags == 0)).any()
    assert np.mean(found.symbols == 255) < 0.01


def test_a_click_is_bridged_and_a_pulse_is_left(laser_link):
    clean = faults.levelled(laser_link.run_free(300).samples)
    x, quiet = clean.copy(), 3000 + clean[3000:3064].argmin()
    assert not remove_clicks(x, 0, len(x), usual_step(clean, 32), 32.0)[1]
    x[quiet : quiet + 2] = 1
    assert remove_clicks(x, 0, len(x), usual_step(clean, 32), 32.0)[1]
    np.testing.assert_allclose(x, clean, atol=0.005)


@pytest.fixture(scope="module")
def budget(laser_link):
    return LinkBudget(laser_link.signal, laser_link.partition, laser_link.code, 32)


def with_guard(link, guard):
    other = Link(link.partition, "I", 32)
    other.code = Code(make_graph(link.partition, guard=guard))
    return other


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("clipped", "is clipping"),
        ("cut", "cut short"),
        ("cut, and then silent", "cut short"),
        ("noisy", r"too much noise: Ec/N0 is [2-4] dB, and this link needs [7-9] dB"),
        ("drowned", "too much noise: Ec/N0 is -"),
        ("reverberant", "reverberation"),
        ("smeared", "reverberation"),
        ("guard", "settings differ.*--guard"),
        ("rate", r"settings differ.* about 2(3\.[6-9]|4|4\.[1-4]) samples"),
        ("buffer dropped", "slipped"),
        ("only noise", "no signal"),
    ],
)
def test_the_cause_of_a_loss_is_named(laser_link, budget, fault, cause):
    sent, rng = laser_link.send(2 * MESSAGE), np.random.default_rng(0)
    x = faults.levelled(sent.samples)
    samples = {
        "clipped": lambda: faults.amplified(faults.levelled(sent.noisy(12)), rng, 30),
        "cut": lambda: x[: 2 * len(x) // 3],
        "cut, and then silent": lambda: np.append(x[: len(x) // 2], np.zeros(200_000)),
        "noisy": lambda: sent.noisy(6),
        "drowned": lambda: sent.noisy(0),
        "reverberant": lambda: faults.reverberant(x, rng, 0.3, 1.5),
        "smeared": lambda: faults.reverberant(x, rng, 0.5, 4),
        "guard": lambda: with_guard(laser_link, 0.2).send(MESSAGE).samples,
        "rate": lambda: Link(laser_link.partition, "I", 24).send(MESSAGE).samples,
        "buffer dropped": lambda: np.delete(x, slice(90_000, 91_024)),
        "only noise": lambda: rng.standard_normal(200_000),
    }[fault]()
    (receiver, line), excerpt = (
        listen(laser_link.partition, laser_link.code, budget.cylinders, [samples]),
        Excerpt(32),
    )
    excerpt.add(samples)
    assert not receiver.complete
    assert re.search(cause, cause_of_loss(excerpt, budget, 1.0, outcome_of(receiver), line))


def test_an_empty_input_has_no_signal(budget):
    assert "no signal" in cause_of_loss(Excerpt(32), budget, 1.0, Outcome(False), {"cycles": 0})


@pytest.mark.parametrize(("rate", "cause"), [(3, "from 4 to 4096"), (4, "too coarse.*--waveform 16"), (8, None)])
def test_a_rate_works_on_a_clean_line_or_is_refused_by_the_sender(laser, rate, cause):
    link = Link(laser, "I", rate)
    budget = LinkBudget(link.signal, laser, link.code, rate)
    if cause:
        with pytest.raises(RtencoderError, match=cause):
            budget.check()
    else:
        budget.check()
        link.steered = budget.cylinders
        assert link.receive(link.send(MESSAGE).samples)[:2] == (MESSAGE, [])


@pytest.mark.parametrize(("name", "subtype", "kind"), [("a.mp3", None, "MP3"), ("a.ogg", "OPUS", "Ogg")])
@pytest.mark.parametrize("rate", [48_000, 16_000])
def test_coded_sound_is_read_straight_through(tmp_path, name, subtype, kind, rate):
    soundfile.write(tmp_path / name, 0.4 * np.sin(np.arange(300_000) ** 1.1 / 40), rate, subtype)
    table = Table((tmp_path / name).rename(tmp_path / "sound"), Reading(), 1)
    assert (table.format, table.rate) == (kind, rate)
    np.testing.assert_allclose(table.read()[:, 0], soundfile.read(tmp_path / "sound")[0], atol=1e-6)


def test_the_commands_read_opus_and_name_a_cause(laser_link, tmp_path):
    x = np.append(faults.levelled(laser_link.send(b"through a codec").samples), np.zeros(2000))
    soundfile.write(tmp_path / "a.ogg", x, 48_000, "OPUS")
    done = call("receive", LASER, *INTENSITY, "--input", "a.ogg", "-o", "-", cwd=tmp_path)
    assert (done.returncode, done.stdout, len(list(tmp_path.iterdir()))) == (0, "through a codec", 1)
    soundfile.write(tmp_path / "a.wav", x[: len(x) // 3], 48_000)
    assert_refused(call("receive", LASER, *INTENSITY, "--input", "a.wav", "-o", "b", cwd=tmp_path), "cut short")
