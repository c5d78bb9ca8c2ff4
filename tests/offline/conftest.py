from types import SimpleNamespace

import pytest

from offline.attractor.survey import survey
from offline.orbits.close_returns import find_orbits
from offline.topology.braid import braid_of
from offline.topology.invariants import measure
from rtencoder.systems.catalogue import open_flow


@pytest.fixture(scope="session")
def stages():
    """A preset's first stages, up to the invariants of its low orbits."""
    made = {}

    def up_to_invariants(name):
        if name not in made:
            flow = open_flow(name)
            attractor = survey(flow, runs=512)
            orbits = find_orbits(flow, attractor, {"laser": 13, "rossler": 12}.get(name, 9), 0.003)
            braid = braid_of(flow, attractor.runs[0], attractor.frame)
            made[name] = SimpleNamespace(
                flow=flow,
                attractor=attractor,
                orbits=orbits,
                unit=attractor.frame.to_unit(orbits.points),
                braid=braid,
                invariants=measure(flow, attractor.frame, braid, orbits),
            )
        return made[name]

    return up_to_invariants
