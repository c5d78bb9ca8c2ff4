"""No command harms a user's file, or lets a user's text act on the terminal."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import LASER, assert_refused, call, run

import rtencoder
from rtencoder.server.launch import child

COMMAND = [sys.executable, "-m", "rtencoder"]


@pytest.mark.parametrize(
    "arguments",
    [
        "transmit p.svg --message m.wav --waveform 8 -o m.wav",
        "transmit p.svg --message - --waveform 32 -o m.wav",
        "transmit p.svg --replay m.wav -o link.wav",
        "transmit p.svg --replay m.sigmf-meta -o m.sigmf-data",
        "verify p.svg --report p.svg",
        "plot p.svg -o ./p.svg",
        "export p.svg -o p.svg",
        "encode p.svg m.wav -o link.wav",
        "receive p.svg -o p.svg",
        "receive p.svg --input - --waveform 32 -o m.wav",
        "build m.py -o m.py",
        "build --recording m.wav -o m.wav",
    ],
)
def test_an_output_is_never_an_input(tmp_path, arguments):
    shutil.copy(LASER, tmp_path / "p.svg")
    for name in ("m.wav", "m.py", "m.sigmf-meta", "m.sigmf-data"):
        (tmp_path / name).write_text("mine")
    (tmp_path / "link.wav").symlink_to("m.wav")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with open(tmp_path / "m.wav") as redirected:
        assert_refused(run(*arguments.split(), cwd=tmp_path, stdin=redirected), "would be overwritten")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_replaced_file_keeps_its_mode_and_a_name_may_be_long(laser, tmp_path):
    path = tmp_path / ("p" * 255)
    path.touch(0o600)
    rtencoder.save(laser, path)
    assert (path.stat().st_mode & 0o777, rtencoder.load(path).alphabet) == (0o600, 2)


def test_standard_output_is_added_to(tmp_path):
    (tmp_path / "all.h").write_text("/* earlier */\n")
    with open(tmp_path / "all.h", "a") as file:
        subprocess.run(
            [*COMMAND, "export", LASER, "--horizon", "0", "-o", "/dev/stdout"], stdout=file, check=True, timeout=120
        )
    assert (tmp_path / "all.h").read_text().startswith("/* earlier */\n/* A generating partition")


def test_sigterm_leaves_no_temporary_file(tmp_path):
    with open(tmp_path / "in.raw", "wb") as file:
        file.truncate(1 << 32)
    (tmp_path / "out").mkdir()
    raw = "--raw-type", "int8", "--raw-channels", 2
    with child("encode", LASER, tmp_path / "in.raw", *raw, "-o", tmp_path / "out" / "s.csv") as process:
        while not any((tmp_path / "out").iterdir()) and process.poll() is None:
            time.sleep(0.02)
        process.terminate()
        assert process.wait(60) == 128 + signal.SIGTERM
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize(
    ("arguments", "name"), [(("export", LASER, "-o", "p.h"), "p.h"), (("keygen", "k"), "k.key_secret")]
)
def test_a_full_disk_names_the_file_and_leaves_nothing(tmp_path, arguments, name):
    def full():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))

    assert_refused(run(*arguments, cwd=tmp_path, preexec_fn=full), f"rtencoder: {name}: File too large")
    assert not list(tmp_path.iterdir())
    assert run(*arguments, cwd=tmp_path).returncode == 0


@pytest.mark.quick
def test_odd_names_stay_text(trace, tmp_path):
    source = tmp_path / os.fsdecode(b"caf\xe9.csv")
    np.savetxt(source, trace, "%d", header="CH\x1b[2J\x07", comments="")
    outputs = [
        call("build", "--recording", source, "-o", tmp_path / "p"),
        call("inspect", "--recording", source),
        call("encode", tmp_path / "p", source, "-o", tmp_path / "s.npz"),
        call("plot", tmp_path / "p", "-o", tmp_path / "p.svg"),
    ]
    assert [done.returncode for done in outputs] == [0] * 4
    assert "caf\\xe9.csv" in outputs[0].stdout
    assert "CH\\x1b[2J" in outputs[1].stdout
    assert "\x1b" not in "".join(done.stdout + done.stderr for done in outputs)
    assert ElementTree.parse(tmp_path / "p.svg").getroot().tag.endswith("svg")


def test_a_streams_name_forges_no_line(server, points):
    with rtencoder.Client(server[1]["in"], stream="a\nb: 0101") as client:
        client.send(points[:3], end=True)
    assert run("receive", LASER, "--from", server[1]["out"]).stdout.count("\n") == 1
