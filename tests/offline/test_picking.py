"""The rule that picks among candidates, and the few reference points that it leads to."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from paper import TEMPLATES

import offline
from offline import chain
from offline.candidates import Candidate
from offline.topology.voronoi import Voronoi
from rtencoder import RtencoderError
from rtencoder.partition.model import LAPS
from rtencoder.systems.catalogue import open_flow

ROUGH = offline.Options(horizon=0, max_period=12, resolution=0.03)


def picks(prices):
    """Each price in the order of picking, with the number of offers that had been made by then."""
    made = []

    def offers():
        for price in prices:
            made.append(price)
            yield Candidate(price, None, lambda price=price: price)

    return [(price, len(made)) for _, price in chain._picked(offers(), [])]


def test_a_plain_candidate_is_taken_at_once_and_none_is_ever_lost():
    assert picks([0, 90, 3]) == [(0, 1), (3, 3), (90, 3)]


def test_the_longer_the_search_the_less_plain_a_candidate_need_be():
    assert picks([22, 90, 80, 70, 60]) == [(22, 3), (60, 5), (70, 5), (80, 5), (90, 5)]


def test_a_candidate_waits_again_at_its_firm_price():
    rough = Candidate(5, None, lambda: Candidate(150, None, lambda: "dearer than it seemed"))
    picked = chain._picked([rough, Candidate(40, None, lambda: "sound")], [])
    assert [name for _, name in picked] == ["sound", "dearer than it seemed"]


@pytest.mark.parametrize(
    ("shares", "resolution", "kept", "tried"),
    [
        ([0.07, 0.007, 0.001], 0.003, 0.007, 2),
        ([0.04, 0.001], 0.003, 0.04, 1),
        ([0.07, 0.001], 0.03, 0.07, 1),  # A rough build is expected to flag more.
        ([0.2, 0.1, 0.3, 0.001], 0.003, 0.1, 3),
    ],
)
def test_a_partition_that_flags_too_much_gives_way_to_the_next(laser, monkeypatch, shares, resolution, kept, tried):
    drafts, sound = [], SimpleNamespace(warning="", violation=lambda: 0.5)

    def drafted(attractor, share, *_):
        drafts.append(chain._Draft(attractor, replace(laser, resolution=share), sound, share, {}))
        return drafts[-1]

    attractor = SimpleNamespace(flow=open_flow("laser"))
    monkeypatch.setattr(chain, "_picked", lambda *_: ((attractor, share) for share in shares))
    monkeypatch.setattr(chain, "_drafted", drafted)
    monkeypatch.setattr(chain, "_finished", lambda draft: draft.partition)
    partition = offline.build("laser", options=offline.Options(resolution=resolution))
    assert (partition.resolution, len(drafts)) == (kept, tried)


def test_laps_lead_to_the_braids_template(monkeypatch, light_build):
    def no_braid(attractor):
        raise RtencoderError("no braid today")

    monkeypatch.setattr(chain, "WAYS", (no_braid, chain.by_laps))
    lapped = offline.build("rossler", options=ROUGH)
    assert (lapped.evidence[0], len(lapped.reference_points), lapped.warnings) == (LAPS, 2, [])
    assert (lapped.template.matrix, lapped.template.layers) == TEMPLATES["rossler"]


def test_a_circuit_with_no_braid_takes_a_few_reference_points():
    partition = offline.build("chua", options=offline.Options(horizon=0, resolution=0.03))
    assert partition.warnings == []
    assert len(partition.reference_points) <= 24
    border = Voronoi(partition.frame.to_unit(partition.reference_points), np.array(partition.reference_symbols))
    assert border.pieces().max() < partition.alphabet + 3  # no patchwork
