"""The rule that picks among candidates, and the few reference points that it leads to."""

import numpy as np
from paper import TEMPLATES

import offline
from offline import chain
from offline.candidates import Candidate
from offline.topology.voronoi import Voronoi
from rtencoder import RtencoderError
from rtencoder.partition.model import LAPS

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


def test_laps_lead_to_the_braids_template(monkeypatch):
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
