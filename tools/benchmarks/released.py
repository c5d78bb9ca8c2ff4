"""An earlier commit as a peer: its tree, and a script run on it in a process of its own."""

import io
import os
import subprocess
import sys
import tarfile

from helpers import ROOT


def tree_of(commit):
    """Kept in build/released."""
    folder = ROOT / "build" / "released" / commit
    if not folder.is_dir():
        archive = subprocess.check_output(["git", "archive", commit, "rtencoder", "offline"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as tree:
            tree.extractall(folder)
    return folder


def printed_by(tree, script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.check_output(command, cwd=tree, env=os.environ | {"PYTHONPATH": str(tree)}, text=True)
