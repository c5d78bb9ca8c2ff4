"""Hénon's periodic orbits by Biham and Wenzel's relaxation, Phys. Rev. Lett. 63, 819 (1989). It uses no partition."""

import numpy as np
from scipy.spatial import cKDTree

from offline.topology.template import necklaces


def henon_counts(a, b, longest, points):
    """For each period from 1 on, how many prime orbits lie within 0.004 of the attractor's `points`."""
    tree, counts = cKDTree(points), []
    for period in range(1, longest + 1):
        signs = 1 - 2.0 * necklaces(2, period)
        x = np.zeros(signs.shape)
        for _ in range(6000):
            force = 1 - a * x * x + b * np.roll(x, 1, axis=1) - np.roll(x, -1, axis=1)
            x = x + 0.1 * signs * force
            bounded = np.abs(x).max(axis=1) < 5
            x, signs, force = x[bounded], signs[bounded], force[bounded]
        x = x[np.abs(force).max(axis=1) < 1e-7]
        for shorter in (d for d in range(1, period) if period % d == 0):
            x = x[np.abs(x - np.roll(x, shorter, axis=1)).max(axis=1) > 1e-4]
        near = tree.query(np.dstack([x, b * np.roll(x, 1, axis=1)]))[0].max(axis=1, initial=0) < 0.004
        counts.append(len(np.unique(np.sort(x[near], axis=1).round(5), axis=0)))
    return counts
