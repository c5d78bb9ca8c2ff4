"""The sequences that a driver cannot hold are kept out of messages."""

import numpy as np
from helpers import LEARNED

import rtencoder
from offline.fitting import grazing
from rtencoder.link.clearance import make_graph
from rtencoder.link.shadowing import shadow, word_states
from rtencoder.link.walks import SHADOWING_MARGIN, covering_path
from rtencoder.systems.catalogue import flow_of


def greatest_stretch(partition):
    flow, graph, scale = flow_of(partition), make_graph(partition), partition.frame.scale
    run = shadow(flow, scale, word_states(partition, graph)[covering_path(graph, 2)])[0]
    return np.linalg.norm(flow.linearise(run[SHADOWING_MARGIN:-SHADOWING_MARGIN], scale)[1], axis=(1, 2)).max()


def test_cycles_that_stretch_errors_most_are_avoided_if_the_capacity_allows(monkeypatch):
    """This Chua circuit has no very close pass of its saddle, so the limit is lowered to meet it."""
    partition = rtencoder.load(LEARNED)
    flow, limit = flow_of(partition), 0.9 * greatest_stretch(partition)
    monkeypatch.setattr(grazing, "_WORDS_PER_WALK", 600)
    monkeypatch.setattr(grazing, "_STRETCH_LIMITS", (0, limit, np.inf))  # No word is within the first limit.
    assert greatest_stretch(grazing.with_unsafe_points_avoided(partition, flow)) < limit
    monkeypatch.setattr(grazing, "_MIN_HOLDABLE_FRACTION", 0.99)
    assert greatest_stretch(grazing.with_unsafe_points_avoided(partition, flow)) > limit
    monkeypatch.undo()
    monkeypatch.setattr(grazing, "_WORDS_PER_WALK", 600)
    monkeypatch.setattr(grazing, "_STRETCH_LIMITS", (0, np.inf))
    kept = grazing.with_unsafe_points_avoided(partition, flow)
    assert make_graph(kept).capacity > 0.8 * make_graph(partition).capacity
