import pytest

from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.systems.catalogue import flow_of


@pytest.fixture(scope="session")
def code(laser):
    return Code(make_graph(laser))


@pytest.fixture(scope="session")
def flow(laser):
    return flow_of(laser)
