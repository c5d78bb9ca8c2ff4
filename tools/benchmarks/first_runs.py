"""First runs with an empty cache, and a build with a full one; beside another commit, if one is named."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[2]
LASER, ANY = "tests/data/laser-v1.msgpack", "tcp://127.0.0.1:*"


def timed(tree, cache, arguments):
    """Seconds until the command ends, or says that it is ready."""
    folders = {"PYTHONPATH": tree, "NUMBA_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
    command, start = [sys.executable, "-m", "rtencoder", *arguments], time.perf_counter()
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True, "cwd": tree}
    with subprocess.Popen(command, env=os.environ | {k: str(v) for k, v in folders.items()}, **options) as process:
        ready = any(line.startswith("ready") for line in process.stderr)
        seconds = time.perf_counter() - start
        if ready:
            process.terminate()
        assert ready or process.wait() == 0, command
    return seconds


def timed_demo(tree, folder):
    """Seconds that tools/demo takes in a fresh clone, with its install."""
    clone = tempfile.mkdtemp(dir=folder)
    subprocess.run(["git", "clone", "-q", "-c", "advice.detachedHead=false", tree, clone], check=True)
    start, cache = time.perf_counter(), {"XDG_CACHE_HOME": clone, "PIP_CACHE_DIR": f"{folder}/pip-{tree.name}"}
    subprocess.run([f"{clone}/tools/demo"], env=os.environ | cache, capture_output=True, check=True)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", metavar="COMMIT", help="take turns with this one")
    parser.add_argument("cases", nargs="*", default=["serve", "encode", "build", "demo"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        old, point = Path(folder, "old"), Path(folder, "point.csv")
        if options.beside:
            subprocess.run(["git", "clone", "-q", ROOT, old], check=True)
            subprocess.run(["git", "-C", old, "checkout", "-q", options.beside], check=True)
        point.write_text("x,y\n-4.0,0.9\n")
        commands = {
            "serve": ["serve", LASER, "--in", ANY, "--out", ANY, "--control", ANY],
            "encode": ["encode", LASER, point, "-o", f"{folder}/out.csv"],
            "build": ["build", "laser", "-o", f"{folder}/p.msgpack"],
        }
        for case in options.cases:
            times = {old: [], ROOT: []} if options.beside else {ROOT: []}
            for _ in range(3 if case == "build" else 2):
                for tree, taken in times.items():
                    cache = Path(folder, f"warm-{tree.name}") if case == "build" else tempfile.mkdtemp(dir=folder)
                    taken.append(timed_demo(tree, folder) if case == "demo" else timed(tree, cache, commands[case]))
            beside = f", against {min(times[old]):.1f} s" if options.beside else ""
            print(f"{case}: {min(times[ROOT]):.1f} s{beside}", flush=True)


if __name__ == "__main__":
    main()
