"""What the surveys of the catalogue share: their options, and a separate process for each flow."""

import argparse
import json
import subprocess
import sys
from pathlib import Path


def survey_parser(description, names):
    """The options of every survey. With `--one`, a survey builds a single flow and prints its row as JSON."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", default=list(names), help="flows, or groups of them if the survey has any")
    parser.add_argument("--jobs", type=int, default=1, help="builds at once")
    parser.add_argument("--folder", type=Path, default=Path("build/catalogue"), help="for partitions and logs")
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    return parser


def row_from_process(script, name, log, seconds, *arguments):
    """Run a survey's `script` on one flow, and return its row. If that fails, the row holds only the `cause`."""
    command = [sys.executable, script, "--one", name, "--folder", log.parent, *arguments]
    with log.open("w") as errors:
        try:
            output = subprocess.run(command, stdout=subprocess.PIPE, stderr=errors, timeout=seconds).stdout
        except subprocess.TimeoutExpired:
            return {"cause": "out of time"}
    return json.loads(output) if output else {"cause": log.read_text().splitlines()[-1][-330:]}


def tally(outcomes):
    """How many flows had each outcome, as a phrase."""
    return ", ".join(f"{outcomes.count(kind)} {kind}" for kind in sorted(set(outcomes)))
