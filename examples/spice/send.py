"""Probe a circuit in ngspice, learn it, drive a text through it, and read that back: python send.py [TEXT] [PICTURE]

The files stay in the present folder. Nothing here tells rtencoder what the circuit is.
"""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
from circuit import DT, over_socket
from matplotlib.figure import Figure

LOOP = "--socket tcp://127.0.0.1:*"  # any free port


def rtencoder(line):
    """Run a command. If it opens a socket, the circuit is wired to that, and its samples and currents are returned."""
    print(f"$ rtencoder {line}", flush=True)
    with subprocess.Popen(
        [sys.executable, "-m", "rtencoder", *shlex.split(line)], stderr=subprocess.PIPE, text=True
    ) as process:
        wired = None
        for said in process.stderr:
            print(said, end="", file=sys.stderr)
            if said.startswith("ready "):
                try:
                    wired = over_socket(said.split()[1])
                except BaseException:
                    process.terminate()
                    raise
    if process.returncode:
        sys.exit(process.returncode)
    return wired


Path("hello.txt").write_text(sys.argv[1] if len(sys.argv) > 1 else "Hello from a double scroll.")

probed, _ = rtencoder(f"probe --size 1e-5 {LOOP} -o record.csv")
rtencoder("build --recording record.csv --input-column input --learn -o learned.msgpack")
driven, currents = rtencoder(f"drive learned.msgpack --control u --limit 3e-5 {LOOP} --message hello.txt")

np.save("heard.npy", driven)
rtencoder("receive learned.msgpack --input heard.npy -o heard.txt")
print(f"received, after {len(driven) * DT:.1f} s at {currents.std() * 1e6:.1f} µA:", Path("heard.txt").read_text())

if len(sys.argv) > 2:
    figure, times, middle = Figure((10, 5.5), layout="constrained"), 1e3 * DT * np.arange(2500), len(driven) // 2
    rows = {"probed, V": probed, "driven, V": driven[middle:], "input, µA": 1e6 * currents[middle:]}
    for axes, (label, values) in zip(figure.subplots(3, sharex=True), rows.items(), strict=True):
        axes.plot(times, values[: len(times)], lw=0.8, color="#D55E00" if "input" in label else "#0072B2")
        axes.set(ylabel=label, xlim=(0, times[-1]))
    axes.set_xlabel("time, ms")
    figure.savefig(sys.argv[2], dpi=100)
