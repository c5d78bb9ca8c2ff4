"""Walks through a graph of words."""

import numpy as np

from rtencoder.common.arrays import Ints
from rtencoder.link.graph import Graph

SHADOWING_MARGIN = 32  # words at either end of a covering path, over which a run that shadows it is not yet true


def covering_path(graph: Graph, times: int) -> Ints:
    """Return the words of a walk that takes every edge at least `times` times. It prefers the least taken edges."""
    rng = np.random.default_rng(0)
    successors = graph.successors
    taken = np.where(successors >= 0, 0, np.inf)
    path = [0]

    def go(symbol: int) -> None:
        taken[path[-1], symbol] += len(path) > SHADOWING_MARGIN
        path.append(int(successors[path[-1], symbol]))

    while taken.min() < times:
        if taken[path[-1]].min() < times:
            go(int((taken[path[-1]] + rng.random(graph.alphabet) * 2).argmin()))
        else:
            directions = shortest_path_symbols(graph, np.flatnonzero(taken.min(axis=1) < times))
            while directions[path[-1]] >= 0:
                go(int(directions[path[-1]]))
    for _ in range(SHADOWING_MARGIN):
        go(int((taken[path[-1]] + rng.random(graph.alphabet)).argmin()))
    return np.array(path)


def shortest_path_symbols(graph: Graph, goals: Ints) -> Ints:
    """Return, for each word, the first symbol of a shortest path to one of the `goals`; -1 for the goals."""
    symbols = np.full(len(graph.words), -1)
    reached = np.zeros(len(graph.words) + 1, dtype=bool)
    reached[goals] = True
    while len(new := np.flatnonzero(~reached[:-1] & reached[graph.successors].any(axis=1))):
        symbols[new] = reached[graph.successors[new]].argmax(axis=1)
        reached[new] = True
    return symbols
