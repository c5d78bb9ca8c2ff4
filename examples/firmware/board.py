"""Drive a circuit in ngspice from an emulated Cortex-M4F: python board.py PARTITION [TEXT]

The partition is that of ../spice/chua.cir, as ../spice/send.py learns it. It needs Debian's qemu-system-arm,
gcc-arm-none-eabi, libnewlib-arm-none-eabi and libngspice0.
"""

import math
import struct
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import rtencoder

HERE = Path(__file__).parent
CORTEX = "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"
TICK = 1.25  # instructions, since each takes 32 ns under `-icount shift=5`, and the board's clock has 25 MHz


class Summary(NamedTuple):
    """Instructions a sample: in the worst interrupt, in the mean one, and with planning."""

    worst: int
    interrupt: int
    mean: int
    losses: int
    resent: int


def command(*arguments, folder):
    subprocess.run([sys.executable, "-m", "rtencoder", *map(str, arguments)], cwd=folder, check=True)


def built(partition, folder, control, limit, message):
    """The image of a firmware that sends this message."""
    rtencoder.save(partition, folder / "p.msgpack")
    command("export", "p.msgpack", "--driver", "--control", control, "--limit", limit, "-o", "driver.h", folder=folder)
    listed = ", ".join(map(str, [*message, 0]))
    (folder / "message.h").write_text(
        f"#define MESSAGE_BYTES {len(message)}\nstatic const uint8_t message[] = {{{listed}}};\n"
    )
    options = (
        "-O2",
        "-std=c99",
        "-Wall",
        "-Wextra",
        "-Wdouble-promotion",
        "-Werror",
        "-nostartfiles",
        "--specs=nano.specs",
    )
    files = "-I", folder, "-T", HERE / "board.ld", HERE / "main.c", "-lm", "-o", folder / "driver.elf"
    subprocess.run(["arm-none-eabi-gcc", *CORTEX, *options, *files], check=True)
    return folder / "driver.elf"


def sizes(image):
    """Its bytes of flash, and of RAM without the stack."""
    text, data, zeros = map(int, subprocess.check_output(["arm-none-eabi-size", image]).split()[6:9])
    return text + data, data + zeros


class Board:
    """QEMU, running an image."""

    summary = None

    def __init__(self, image):
        quiet = "-display", "none", "-monitor", "none", "-serial", "none"
        counted = "-icount", "shift=5", "-semihosting-config", "enable=on,target=native"
        arguments = ["qemu-system-arm", "-M", "mps2-an386", *quiet, *counted, "-kernel", image]
        self._qemu = subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def step(self, sample):
        """The input, or None once the message has gone."""
        self._qemu.stdin.write(struct.pack("<f", sample))
        self._qemu.stdin.flush()
        if not math.isnan(value := struct.unpack("<f", self._qemu.stdout.read(4))[0]):
            return value
        count, worst, interrupt, planning, *counts = struct.unpack("<6I", self._qemu.stdout.read(24))
        ticks = worst, interrupt / count, (interrupt + planning) / count
        self.summary = Summary(*(round(TICK * one) for one in ticks), *counts)
        return None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._qemu.kill()
        self._qemu.communicate()


def main(path, text="Hello from a chip."):
    sys.path.insert(0, str(HERE.parent / "spice"))
    from circuit import LIMIT, run

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with Board(built(rtencoder.load(path), folder, "u", LIMIT, text.encode())) as chip:
            samples, inputs = run(chip.step, 1_000_000)
        print(f"driven with {inputs.std() * 1e6:.1f} µA: {chip.summary}")
        np.save(folder / "heard.npy", samples)
        command("receive", "p.msgpack", "--input", "heard.npy", "-o", "text", folder=folder)
        print("received:", (folder / "text").read_text())


if __name__ == "__main__":
    main(*sys.argv[1:])
