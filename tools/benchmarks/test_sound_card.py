"""Messages through a sound card's faults; and a chat through a real sound server."""

import os
import re
import shutil
import time
from pathlib import Path
from subprocess import DEVNULL, PIPE

import faults
import numpy as np
import pytest
from built import preset
from chat import has_output, read_some, started
from helpers import LASER
from lines import Link

import rtencoder

SEEDS = range(100, 110)
MINUTES = 10


@pytest.mark.parametrize("name", ["laser", "lorenz"])
def test_faults(name):
    link = Link(rtencoder.load(LASER), "I", 32) if name == "laser" else Link(preset(name), "x", 24)
    messages = [np.random.default_rng(seed).bytes(300 + 40 * k) for k, seed in enumerate(SEEDS)]
    runs, counts = [link.send(message, seed) for message, seed in zip(messages, SEEDS, strict=True)], {}
    for label, fault in (faults.MILD | faults.HARSHER).items():
        counts[label] = [
            sum(
                link.receive(faults.heard(sent, fault, seed, ebn0))[:2] == (message, [])
                for sent, message, seed in zip(runs, messages, SEEDS, strict=True)
            )
            for ebn0 in (None, 20)
        ]
        print(f"\n{name}, {label}: {counts[label]} intact, with no noise and at 20 dB", end="")
    assert all(counts[label] == [len(SEEDS)] * 2 for label in faults.MILD)


def megabytes(process):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) // 1000


@pytest.mark.skipif(not shutil.which("pulseaudio"), reason="PulseAudio is not installed")
def test_chat(tmp_path):
    """The receiver joins late. The null sink runs at 44.1 kHz, so the server resamples both ways."""
    quiet = {"stderr": DEVNULL, "env": os.environ | {"HOME": str(tmp_path), "XDG_RUNTIME_DIR": str(tmp_path)}}
    modules = "module-null-sink sink_name=air", f"module-native-protocol-unix auth-anonymous=1 socket={tmp_path}/s"
    sound = f"--server=unix:{tmp_path}/s", "--latency-msec=100", "--format=s16le", "--rate=48000", "--channels=1"
    link, delays, memory = (LASER, "--waveform", 32, "--signal", "I"), [], []
    with started("pulseaudio", "-n", "--exit-idle-time=-1", *(f"--load={one}" for one in modules), **quiet):
        time.sleep(3)
        sending = "transmit", *link, "--message", "-", "--lines", "-o", "-"
        receiving = "receive", *link, "--input", "-", "--raw-type", "int16", "--follow", "-o", "-"
        with (
            started("rtencoder", *sending, stdin=PIPE, stdout=PIPE) as sender,
            started("pacat", *sound, "--device=air", stdin=sender.stdout, **quiet),
            started("parec", *sound, "--device=air.monitor", stdout=PIPE, **quiet) as recorder,
        ):
            time.sleep(15)
            with started("rtencoder", *receiving, stdin=recorder.stdout, stdout=PIPE) as receiver:
                time.sleep(25)
                end, rng = time.monotonic() + 60 * MINUTES, np.random.default_rng(0)
                while time.monotonic() < end:
                    line, typed = f"{len(delays):039}\n".encode(), time.monotonic()
                    sender.stdin.write(line)
                    came = has_output(receiver.stdout, 10) and read_some(receiver.stdout, 100) == line
                    delays.append(1500 * (time.monotonic() - typed) if came else np.inf)
                    memory.append((megabytes(sender), megabytes(receiver)))
                    time.sleep(rng.uniform(1, 3))
                receiver.terminate()
                receiver.wait(20)
    came = np.isfinite(delays)
    print(
        f"\n{came.sum()} of {len(delays)} lines; cycles from typed to printed: median {np.median(delays):.0f}, ", end=""
    )
    print(f"at most {np.max(delays, where=came, initial=0):.0f}; MB: {memory[5 :: len(memory) // 8]}")
    assert came.all()
    assert np.max(np.subtract(memory[-1], memory[5])) < 10
