"""The presets' partitions, kept in build/presets. Remove that folder after a change to the build."""

from helpers import ROOT

import offline
import rtencoder


def preset(name, horizon=4):
    path = ROOT / "build" / "presets" / f"{name}-{horizon}.msgpack"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        rtencoder.save(offline.build(name, options=offline.Options(horizon=horizon)), path)
    return rtencoder.load(path)
