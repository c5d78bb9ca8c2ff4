"""The presets' partitions, kept in build/presets. Remove that folder after a change to the build."""

from dataclasses import replace

from helpers import ROOT

import offline
import rtencoder


def preset(name, horizon=4):
    """Or an example's file. Built with a horizon of 8, which leaves the earlier shifts as they are."""
    path = ROOT / "build" / "presets" / f"{name}-8.msgpack"
    if not path.exists():
        system = ROOT / "examples" / name if name.endswith(".py") else name
        path.parent.mkdir(parents=True, exist_ok=True)
        rtencoder.save(offline.build(system, options=offline.Options(horizon=8)), path)
    partition = rtencoder.load(path)
    return replace(partition, shifts=partition.shifts[: horizon + 1])
