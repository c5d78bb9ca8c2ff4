"""First guesses at the symbols of `sample.searched`. They may have too many, since `simple_border.py` joins them.

A generating partition cuts the return map where it folds or tears, so each guess looks for the pieces in between.
"""

import warnings

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.cluster.vq import kmeans2, vq

from offline.attractor.planes import best_view
from offline.topology.lap_coordinates import PLACE, emphasised
from offline.topology.laps import PROVED, Pairs
from offline.topology.sample import Sample
from offline.topology.simple_border import MOST_SYMBOLS
from rtencoder.common.arrays import Bytes
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import MAX_ALPHABET

_VIEWS = 36  # directions in the section that are tried as the return map's coordinate
_POINTS_PER_VIEW = 4096
# The median scatter about the map, in widths, beyond which it is no curve. A higher limit would take separate leaves
# for laps; a lower one would leave thin attractors to the cruder guess from clusters.
_MAX_SCATTER = 0.01
_KMEANS_CLUSTERS = 150
# The clusters that Ward's method leaves. With fewer, one may span a fold; more would only have to be joined again.
_WARD_CLUSTERS = 12


def guess_from_laps(sample: Sample) -> Bytes:
    """A symbol for each stretch on which the return map of one coordinate only rises, or only falls."""
    unit = sample.searched[:, PLACE]
    u = unit @ best_view(unit[:_POINTS_PER_VIEW], _VIEWS)[1]
    u = (u - u.min()) / np.ptp(u)
    pairs = Pairs.of(u)  # this leaves out the joins between runs, as outliers
    if np.median(pairs.scatter) > _MAX_SCATTER or not 2 <= len(laps := pairs.laps(PROVED)) <= MOST_SYMBOLS:
        raise RtencoderError("the return map is no curve of a few laps")
    return np.asarray(np.searchsorted([pairs.x[lap.first] for lap in laps[1:]], u), dtype=np.uint8)


def guess_from_folds(sample: Sample) -> Bytes:
    """A symbol for each cluster in lap coordinates, in which folds and tears are gaps: k-means, then Ward's method."""
    columns = emphasised(sample.searched)
    with warnings.catch_warnings(action="ignore"):  # k-means may warn of an empty cluster, which does no harm
        centres = kmeans2(columns[::4], _KMEANS_CLUSTERS, 3, minit="++", seed=0)[0]
    pieces = fcluster(linkage(centres, "ward"), _WARD_CLUSTERS, "maxclust") - 1
    return np.asarray(pieces[vq(columns, centres)[0]], dtype=np.uint8)


def guess_from_words(symbols: Bytes, lag: int) -> Bytes:
    """Return a symbol for each pair of an earlier partition's symbol and the symbol `lag` cycles later.

    A rare pair is merged with the commonest pair that has the same first symbol.
    """
    pairs = symbols.astype(np.int64) * MAX_ALPHABET + np.roll(symbols, -lag)
    counts = np.bincount(pairs, minlength=MAX_ALPHABET**2)
    commonest = counts.reshape(MAX_ALPHABET, -1).argmax(axis=1) + MAX_ALPHABET * np.arange(MAX_ALPHABET)
    is_common = counts[pairs] >= max(len(pairs) // 100, np.sort(counts)[-_WARD_CLUSTERS])
    pairs = np.where(is_common, pairs, commonest[symbols])
    return np.unique(pairs, return_inverse=True)[1].astype(np.uint8)
