"""Nearest-neighbour libraries to measure against, each set up at its best, and points to give them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats

Search = Callable[[], Any]  # gives the index of each point's nearest reference point


def _vq(references: Floats, points: Floats) -> Search:
    from scipy.cluster.vq import vq

    return lambda: vq(points, references, check_finite=False)[0]


def _ckdtree(references: Floats, points: Floats) -> Search:
    from scipy.spatial import cKDTree

    tree = cKDTree(references)
    return lambda: tree.query(points)[1]


def _faiss(references: Floats, points: Floats) -> Search:
    import faiss

    faiss.omp_set_num_threads(1)
    index, single = faiss.IndexFlatL2(2), points.astype(np.float32)
    index.add(references.astype(np.float32))
    return lambda: index.search(single, 1)[1]


def _pykdtree(references: Floats, points: Floats) -> Search:
    from pykdtree.kdtree import KDTree

    tree = KDTree(references)
    return lambda: tree.query(points)[1]


# Each raises ImportError if its library is not installed.
PEERS = {"scipy vq": _vq, "scipy cKDTree": _ckdtree, "faiss": _faiss, "pykdtree": _pykdtree}
