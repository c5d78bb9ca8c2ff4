"""Starting rtencoder's commands as child processes, and making sure that they end."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from rtencoder.common.errors import RtencoderError

ANY_PORT = "tcp://127.0.0.1:*"


@contextmanager
def child(*arguments: object, module: str = "rtencoder") -> Iterator[subprocess.Popen[str]]:
    """Run `python -m module`, with its standard error in a pipe, until the block ends."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(5)
            except subprocess.TimeoutExpired:
                process.kill()


def await_ready(process: subprocess.Popen[str]) -> dict[str, str]:
    """Wait for a server's `ready` line, and return the endpoints that it names, by role."""
    assert process.stderr is not None
    line = ""
    for line in process.stderr:
        if line.startswith("ready"):
            return dict(part.split("=", 1) for part in line.split()[1:])
    raise RtencoderError(f"the server did not start: {line.strip()}")


def starting_server(partition: Path, *options: object) -> AbstractContextManager[subprocess.Popen[str]]:
    """Start a server on free loopback ports, unless `options` name others. Do not wait for it to be ready."""
    return child("serve", partition, "--in", ANY_PORT, "--out", ANY_PORT, "--control", ANY_PORT, *options)


@contextmanager
def local_server(partition: Path, *options: object) -> Iterator[tuple[subprocess.Popen[str], dict[str, str]]]:
    """Start a server as `starting_server` does, wait until it is ready, and yield the process and its endpoints."""
    with starting_server(partition, *options) as process:
        yield process, await_ready(process)
