import hashlib
import os

import msgpack
import numpy as np
import pytest
from helpers import CHUA, DRIVEN, FITTED, LASER, anything
from hypothesis import given, settings
from hypothesis import strategies as st

import rtencoder
from rtencoder import Encoder, RtencoderError
from rtencoder.frontend.observation.observer import Observer
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.partition.file import dumps, loads, seal
from rtencoder.systems.catalogue import flow_of

pytestmark = pytest.mark.quick

DATA = LASER.read_bytes()


def content(path=LASER):
    values = msgpack.unpackb(path.read_bytes())
    del values["checksum"]
    return values


def digest_of_results(partition):
    grid = partition.frame.from_unit(np.mgrid[-0.1:1.1:300j, -0.1:1.1:300j].reshape(2, -1).T)
    result = rtencoder.Encoder(partition).encode(grid)
    return hashlib.sha256(result.symbols.tobytes() + result.flags.tobytes() + result.ahead.tobytes()).hexdigest()[:16]


def test_a_version_1_file_opens_whole_and_means_the_same(laser):
    """The fixture stands for every version 1 file in users' hands. Never rebuild it."""
    assert dumps(laser) == DATA
    assert digest_of_results(laser) == "65d7d3fb29555074"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (DATA[:1000], "truncated"),
        (DATA[:-1], "truncated"),
        (DATA + b"\n", "corrupt"),
        (DATA[:5000] + bytes([DATA[5000] ^ 1]) + DATA[5001:], "checksum"),
        (b"x,y\n1,2\n", "not a partition"),
        (msgpack.packb({"format": "rtencoder-partition", "version": 99}), "newer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_names_its_fault(tmp_path, data, cause):
    path = tmp_path / "p.msgpack"
    path.write_bytes(data)
    with pytest.raises(RtencoderError, match=f"p.msgpack: .*{cause}"):
        rtencoder.load(path)


@pytest.mark.parametrize(
    ("part", "key", "value", "cause"),
    [
        ("frame", "width", [0.0, 1.0], "frame.width must be positive"),
        ("orbits", "periods", [1, 2], "do not add up"),
        ("orbits", "symbols", b"\7" * 11050, "orbits.symbols must be below 2"),
        ("template", "matrix", [[0, 1], [0, 0]], "symmetric"),
        ("origin", "parameters", {"A": float("nan")}, "parameters.A is out of range"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_sealed_file_is_still_validated(part, key, value, cause):
    values = content()
    values[part][key] = value
    with pytest.raises(RtencoderError, match=cause):
        loads(seal(values))


@settings(max_examples=400)
@given(
    path=st.sampled_from([LASER, CHUA, DRIVEN, FITTED]),
    route=st.lists(st.integers(0, 100), min_size=1, max_size=4),
    value=anything,
)
def test_any_value_anywhere_is_refused_or_usable(path, route, value):
    values = place = content(path)
    for step in route:
        holder, key = place, list(place)[step % len(place)] if isinstance(place, dict) else step % len(place)
        place = holder[key]
        if not (isinstance(place, dict | list) and place):
            break
    holder[key] = value
    try:
        partition = loads(seal(values))
    except RtencoderError as error:
        assert str(error)
    else:
        assert rtencoder.Encoder(partition, 0).encode([[0.0, 0.0]]).symbols[0] < partition.alphabet


@given(place=st.integers(0, len(DATA) - 1) | st.integers(0, 400), bit=st.integers(0, 7))
def test_any_flipped_bit_is_noticed(place, bit):
    with pytest.raises(RtencoderError):
        loads(DATA[:place] + bytes([DATA[place] ^ 1 << bit]) + DATA[place + 1 :])


def test_a_failed_write_leaves_the_old_file(laser, tmp_path, monkeypatch):
    path = tmp_path / "p.msgpack"
    path.write_bytes(b"old")

    def full_disk(_):
        raise OSError("no space")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        rtencoder.save(laser, path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_a_version_2_file_opens_whole_and_means_the_same():
    """The fixture stands for every version 2 file in users' hands. Never rebuild it."""
    chua = rtencoder.load(CHUA)
    assert dumps(chua) == CHUA.read_bytes()
    assert (chua.template, chua.warnings, chua.has_braid) == (None, [], False)
    assert str(chua.origin.plane) == 'section="y", level=0.0, rising=True'
    assert digest_of_results(chua) == "048a0286496775a1"


def test_a_version_3_file_opens_whole_and_means_the_same():
    """The fixture, and the samples beside it, stand for every version 3 file in users' hands. Never rebuild them."""
    driven = rtencoder.load(DRIVEN)
    assert dumps(driven) == DRIVEN.read_bytes()
    assert (driven.front_end.memory, len(driven.recorded.fitted), len(driven.recorded.held_out)) == (32, 232, 50)
    points, index = Sampler(driven.front_end).points(np.load(DRIVEN.with_suffix(".npy")))
    result = rtencoder.Encoder(driven).encode(points)
    spelled = "".join("?" if flags else str(symbol) for symbol, flags in zip(result.symbols, result.flags, strict=True))
    assert spelled == "?" * 16 + "0101110?101110101111011010111?10?10?101?10?1011010110101110?101?10?1011?10?10?101"
    assert index[-1] == 1984


def test_a_version_4_file_opens_whole_and_means_the_same():
    """The fixture, and the samples beside it, stand for every version 4 file in users' hands. Never rebuild them."""
    fitted = rtencoder.load(FITTED)
    assert dumps(fitted) == FITTED.read_bytes()
    assert (fitted.columns, fitted.fit.channels[0].signal, fitted.rate, fitted.warnings) == (("CH1",), "x", 1e4, [])
    assert fitted.origin.parameters == pytest.approx({"a": 0.20013, "b": 0.20008, "c": 5.6973}, rel=1e-4)
    samples = np.load(FITTED.with_suffix(".npy")).astype(float)[:, None]
    seen = Observer(Oscillator(Encoder(fitted), flow_of(fitted))).feed(samples, last=True)
    assert "".join(map(str, seen.symbols)) == "10010010111111001011001001011110110110"
    assert (seen.flags.any(), seen.index[0], seen.index[-1]) == (False, 84, 1880)
