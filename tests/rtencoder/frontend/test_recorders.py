"""The observer on a quiet line, from a recorder that is not quite the fit's."""

from dataclasses import replace

import numpy as np
import pytest
from faults import recorder_faults
from helpers import FITTED, ROOT
from plants import received

import rtencoder
from rtencoder import Encoder, RtencoderError
from rtencoder.frontend.observation.observer import Observer
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.frontend.observation.playback import simulate_recording
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.transmitter import Transmitter
from rtencoder.partition.file import dumps, loads
from rtencoder.systems.catalogue import flow_of

PARTITION = rtencoder.load(FITTED)
FIT, FLOW, SPREAD = PARTITION.fit, flow_of(PARTITION), 0.26
FAULTS = [
    *recorder_faults(SPREAD, FIT.cycle),
    ("slight gain", lambda record: 1.02 * record()),
    ("slight offset", lambda record: record() + 0.02 * SPREAD),
    (
        "drift",
        lambda record: (x := record()) * np.linspace(1, 1.1, len(x))[:, None] + np.linspace(0, 0.05, len(x))[:, None],
    ),
    ("clipping", lambda record: record().clip(0, 0.7)),
]


@pytest.fixture(scope="module")
def oscillator():
    return Oscillator(Encoder(PARTITION, 0), FLOW)


@pytest.fixture(scope="module")
def free():
    return FLOW.run(FLOW.start()[None], 1100)[100:, 0]


@pytest.fixture(scope="module")
def steered():
    return np.concatenate(list(Transmitter(FLOW, PARTITION, Code(make_graph(PARTITION))).send(b"another bench")))


def recording(states):
    return lambda clock=1.0: np.vstack(
        [x for x, _ in simulate_recording(FLOW, replace(FIT, lapse=clock * FIT.lapse), [states])]
    )


@pytest.mark.parametrize("fault", [fault for _, fault in FAULTS], ids=[name for name, _ in FAULTS])
def test_it_is_read_about_as_well_as_the_fits_own(oscillator, free, steered, fault):
    usual, seen = (Observer(oscillator).feed(x, True) for x in (recording(free)(), fault(recording(free))))
    assert len(seen.symbols) == len(usual.symbols)
    assert np.mean(seen.flags != 0) < np.mean(usual.flags != 0) + 0.03
    assert not ((seen.symbols != usual.symbols) & (seen.flags == 0) & (usual.flags == 0)).any()
    assert received(PARTITION, fault(recording(steered))[:, 0]) == b"another bench"


def test_what_it_learns_is_the_recorders_and_does_not_depend_on_the_cuts(oscillator, free):
    clean = recording(free[:300])(1.01)
    samples = 1.1 * clean + 0.01 * np.sin(np.arange(len(clean)) / 20)[:, None]
    whole, cut = Observer(oscillator), Observer(oscillator)
    points = np.vstack([cut.feed(part).points for part in np.array_split(samples, 97)])
    np.testing.assert_array_equal(points, whole.feed(samples).points)
    clock, gains, offsets = whole.recorder_faults()
    assert (clock, *gains, *offsets) == pytest.approx((1.01, 1.1, 0.1 * clean.mean() / clean.std()), abs=0.004)


def test_clipping_and_a_held_stretch_are_named(free):
    samples = recording(free[:300])().clip(max=0.7)
    samples[5000:9000] = 0.7
    with pytest.warns(RuntimeWarning) as said:
        Encoder(PARTITION).encode_samples(samples)
    assert ["held" in str(one.message) for one in said] == [True, False]
    assert "clipped" in str(said[1].message)


@pytest.mark.quick
@pytest.mark.parametrize("value", [1e300, 1e-300, 1e18])
@pytest.mark.parametrize("name", ["gain", "noise", "lapse", "cycle", "spread"])
def test_an_absurd_number_in_a_fit_is_named(name, value):
    (channel,), changed = FIT.channels, {name: (value, *FIT.spread[1:]) if name == "spread" else value}
    if (name, value) == ("gain", 1e18):  # which a recorder in tiny units could have
        changed = {name: 1e-18}
    changes = {"channels": (replace(channel, **changed),)} if hasattr(channel, name) else changed
    with pytest.raises(RtencoderError, match=rf"fit\.{next(iter(changes))}"):
        Encoder(loads(dumps(replace(PARTITION, fit=replace(FIT, **changes))))).encode_samples(np.zeros(999))


@pytest.mark.quick
def test_the_manual_records_raw_samples_since_a_wav_stream_ends():
    lines = [line for path in (ROOT / "docs").glob("*.md") for line in path.read_text(encoding="utf-8").splitlines()]
    recordings = [line for line in lines if "arecord -" in line]
    assert recordings
    assert all("-t raw" in line and "--raw-type int16" in line for line in recordings)
