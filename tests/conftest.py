import numpy as np
import pytest
from helpers import LASER
from hypothesis import HealthCheck, settings

import rtencoder
from rtencoder.stream.launch import local_server
from rtencoder.systems.catalogue import flow_of

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def laser():
    return rtencoder.load(LASER)


@pytest.fixture(scope="session")
def encoder(laser):
    return rtencoder.Encoder(laser)


@pytest.fixture(scope="session")
def points(laser):
    """One free run of the laser."""
    flow = flow_of(laser)
    run = flow.run(flow.start()[None], 66_536)[1000:, 0]
    run.flags.writeable = False
    return run


@pytest.fixture(scope="session")
def noisy(laser, points):
    return points[:5000] + 0.02 * laser.frame.width * np.random.default_rng(1).standard_normal((5000, 2))


@pytest.fixture
def server():
    """A server of this test's own: its process, and its endpoints."""
    with local_server(LASER) as started:
        yield started
