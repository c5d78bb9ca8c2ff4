import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

_WATCH = """
import resource, subprocess, sys
status = subprocess.call([sys.executable, "-m", "rtencoder", *sys.argv[1:]])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


@pytest.fixture(scope="session")
def measured():
    """Run a command, and give its output, wall time and peak memory."""

    def run(*arguments):
        start = time.perf_counter()
        done = subprocess.run([sys.executable, "-c", _WATCH, *map(str, arguments)], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        output, _, peak = done.stdout.rstrip().rpartition("\n")
        megabytes = int(peak) / (1e6 if sys.platform == "darwin" else 1e3)
        return SimpleNamespace(output=output, log=done.stderr, seconds=time.perf_counter() - start, megabytes=megabytes)

    return run
