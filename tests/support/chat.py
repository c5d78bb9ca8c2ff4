"""A transmitter and a receiver of lines, as real processes."""

import os
import select
import subprocess
import sys
from contextlib import contextmanager


@contextmanager
def started(*arguments, **streams):
    command = [str(part) for part in arguments]
    command = [sys.executable, "-m", *command] if command[0] == "rtencoder" else command
    with subprocess.Popen(command, bufsize=0, **streams) as process:
        try:
            yield process
        finally:
            process.kill()


def read_some(pipe, size, seconds=120):
    assert select.select([pipe], [], [], seconds)[0], "nothing came"
    return os.read(pipe.fileno(), size)


def has_output(pipe, seconds=0):
    return bool(select.select([pipe], [], [], seconds)[0])
