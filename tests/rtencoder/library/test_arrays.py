"""What the commands do on files, done on arrays."""

import pickle

import numpy as np
import pytest
from helpers import DRIVEN, FITTED, LASER, call

import rtencoder
from rtencoder import RtencoderError


def test_a_modem_carries_a_message_and_the_command_reads_it(laser, tmp_path):
    modem = rtencoder.Modem(laser, samples=32, signal="I")
    samples = modem.modulate(b"hello")
    assert modem.demodulate(samples) == b"hello"
    np.save(tmp_path / "s.npy", samples)
    done = call("receive", LASER, "--waveform", 32, "--signal", "I", "--input", tmp_path / "s.npy", "-o", "-")
    assert done.stdout == "hello"
    with pytest.raises(RtencoderError, match="cut short"):
        modem.demodulate(samples[: len(samples) // 4])
    with pytest.raises(RtencoderError, match=r"text\.encode"):
        modem.modulate("hello")


@pytest.mark.parametrize("path", [DRIVEN, FITTED], ids=lambda path: path.stem)
def test_samples_give_what_the_command_writes(path, tmp_path):
    assert call("encode", path, path.with_suffix(".npy"), "-o", tmp_path / "out.npz").returncode == 0
    found = rtencoder.Encoder(rtencoder.load(path)).encode_samples(np.load(path.with_suffix(".npy")))
    assert len(found.index) > 10
    for name in ("symbols", "flags", "ahead", "index"):
        np.testing.assert_array_equal(getattr(found, name), np.load(tmp_path / "out.npz")[name])


def test_a_waveform_needs_its_samples_a_cycle(encoder, laser_link):
    sent = laser_link.run_free(1000)
    with pytest.raises(RtencoderError, match="give `waveform`"):
        encoder.encode_samples(sent.samples)
    found = encoder.encode_samples(sent.samples, 32, "I")
    assert (found.flags == 0).sum() > 900
    assert not (sent.wrong(found) & (found.flags == 0)).any()


@pytest.mark.quick
def test_a_partition_is_brief_and_shows_itself(laser):
    assert repr(laser) == f"<Partition of laser: 2 symbols, 4 reference points, {len(laser.orbits)} orbits>"
    assert "<th>forbidden words</th>" in (page := laser._repr_html_())
    assert "data:image/png" in page
    assert pickle.loads(pickle.dumps(laser)).forbidden_words == laser.forbidden_words != []


@pytest.mark.quick
def test_an_orbit_is_found_by_any_spelling(laser, encoder):
    orbit = laser.orbit("1101")
    assert (orbit.name, orbit.period) == ("0111", 4)
    assert encoder.encode(orbit.points).symbols.tolist() == [0, 1, 1, 1]
    assert [one.name for one in laser.periodic_orbits[:2]] == ["1", "01"]
    with pytest.raises(RtencoderError, match=f"{laser.forbidden_words[0]} is forbidden"):
        laser.orbit(laser.forbidden_words[0] + "1")


def test_the_lasers_orbits_have_the_horseshoes_linking_numbers_and_signs(laser):
    assert [laser.orbit(a).linking_number(b) for a, b in [("1", "01"), ("1", "0111"), ("01", "0111")]] == [1, 2, 3]
    assert all(orbit.multiplier * (-1) ** orbit.name.count("1") > 1 for orbit in laser.periodic_orbits[:12])
    orbit = laser.orbit("01")
    np.testing.assert_allclose(orbit.path[[0, 64, -1]], orbit.points[[0, 1, 0]], rtol=1e-5)
    assert orbit.duration == 600
