"""Record a circuit in ngspice, fit it, drive a text through it, and read that back: python send.py [TEXT] [PICTURE]"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from ngspice import simulate

import offline
import rtencoder

HERE = Path(__file__).parent
EQUATIONS, DT, C1, LIMIT = HERE / "chua.py", 2e-5, 22e-9, 30e-6  # seconds, farads and amperes
text = (sys.argv[1] if len(sys.argv) > 1 else "Hello from a double scroll.").encode()
netlist, rng = (HERE / "chua.cir").read_text(), np.random.default_rng(0)

# Record, with 0.5% of noise, and fit.
free = np.array(simulate(netlist, DT, 12_000)[1000:])
noise = 0.005 * free.std()
partition = offline.build_fitted(EQUATIONS, free + noise * rng.normal(size=len(free)), signals=["x"])
print("fitted:", ", ".join(f"{name} = {value:.4g}" for name, value in partition.origin.parameters.items()))

# Drive. A unit of u moves x by alpha in a unit of time, which gives the current that it stands for.
fit = partition.fit
amperes = C1 * fit.channels[0].gain * partition.origin.parameters["alpha"] * fit.lapse / DT
driver, currents = rtencoder.Driver(partition, "u", abs(LIMIT / amperes), delay=1), []
driver.send(text)


def respond(volts):
    currents.append(amperes * driver.step(volts + noise * rng.normal()))
    return currents[-1] if driver.busy else None


driven = np.array(simulate(netlist, DT, 2_000_000, respond, delay=1))
share = np.std(currents) / (C1 * np.diff(driven).std() / DT)
print(f"driven for {len(driven) * DT:.1f} s with {np.std(currents) * 1e6:.1f} µA, {share:.1%} of the current in C1")

# Receive, through ten times the noise.
with tempfile.TemporaryDirectory() as folder:
    rtencoder.save(partition, f"{folder}/chua.msgpack")
    np.save(f"{folder}/heard.npy", driven + 10 * noise * rng.normal(size=len(driven)))
    command = ["receive", "chua.msgpack", "--input", "heard.npy", "-o", "text"]
    subprocess.run([sys.executable, "-m", "rtencoder", *command], cwd=folder, check=True)
    print("received:", Path(folder, "text").read_text())

if len(sys.argv) > 2:
    figure, times = Figure((10, 5.5), layout="constrained"), 1e3 * DT * np.arange(2500)
    rows = {
        "free, V": free,
        "driven, V": driven[len(driven) // 2 :],
        "input, µA": 1e6 * np.array(currents)[len(driven) // 2 :],
    }
    for axes, (label, values) in zip(figure.subplots(3, sharex=True), rows.items(), strict=True):
        axes.plot(times, values[: len(times)], lw=0.8, color="#D55E00" if "input" in label else "#0072B2")
        axes.set(ylabel=label, xlim=(0, times[-1]))
    axes.set_xlabel("time, ms")
    figure.savefig(sys.argv[2], dpi=100)
