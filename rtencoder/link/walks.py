"""Walks through a graph of words."""

import numpy as np

from rtencoder.common.arrays import Ints
from rtencoder.link.graph import Graph

LOOSE_END = 32  # words at either end of a covering path, over which a run that shadows it is not yet true


def covering_path(graph: Graph, times: int) -> Ints:
    """Words along a walk that takes every edge so many times. It heads for those that it has taken least."""
    rng, following = np.random.default_rng(0), graph.following
    taken, path = np.where(following >= 0, 0, np.inf), [0]

    def go(symbol: int) -> None:
        taken[path[-1], symbol] += len(path) > LOOSE_END
        path.append(int(following[path[-1], symbol]))

    while taken.min() < times:
        if taken[path[-1]].min() < times:
            go(int((taken[path[-1]] + rng.random(graph.alphabet) * 2).argmin()))
        else:
            ways = ways_towards(graph, np.flatnonzero(taken.min(axis=1) < times))
            while ways[path[-1]] >= 0:
                go(int(ways[path[-1]]))
    for _ in range(LOOSE_END):
        go(int((taken[path[-1]] + rng.random(graph.alphabet)).argmin()))
    return np.array(path)


def ways_towards(graph: Graph, goals: Ints) -> Ints:
    """For each word, the symbol that leads soonest to one of the `goals`; -1 for those."""
    ways, reached = np.full(len(graph.words), -1), np.zeros(len(graph.words) + 1, dtype=bool)
    reached[goals] = True
    while len(new := np.flatnonzero(~reached[:-1] & reached[graph.following].any(axis=1))):
        ways[new] = reached[graph.following[new]].argmax(axis=1)
        reached[new] = True
    return ways
