"""First partitions from folds and tears, for an attractor whose orbits form no braid.

The sample is cut into small cells in the coordinates of `laps.py`, so no cell straddles a fold or a tear. Cells
start out with many symbols. Then the two symbols that are least needed apart are joined, again and again, and
after each joining, cells change symbol wherever that tightens the cylinders or shortens the border.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from offline.topology.cylinder_spread import new_cylinders, rename
from offline.topology.laps import IMAGE, PLACE, TURN
from rtencoder.arrays import Bytes, Floats, Ints
from rtencoder.jit import compiled
from rtencoder.partition.model import MAX_ALPHABET

_CELLS = 400
_FIRST_SYMBOLS = 12
_GROUPINGS = (24, 60, 150)  # cells also move in groups, of a sample cut into so many
_FOLD_EMPHASIS = 2.0  # twins across a small fold lie close together, and must still count as far apart
_NEIGHBOURS = 6
_CUT_COST = 1e-2  # for each pair of neighbours on one lap that a border parts
_BORDER_COST = 2e-3  # and for each pair that are neighbours only in the plane, across a fold or a tear
_POINTS_A_WORD = 25
_LONGEST = 40
_SWEEPS = 5
_HARMLESS = 0.03  # the share by which a joining may raise the cost unnoticed
_FEW = 4  # symbols; partitions this small are always worth keeping
_AS_GOOD = 1.5  # times the least cost
_HOPELESS, _SLACK = 2.0, 20.0  # past this many times the least cost, plus this, fewer symbols are not tried


@dataclass(frozen=True, eq=False)
class FoldPartition:
    """Cells, by their `centres` in lap coordinates, with a symbol each; and the symbols (cycle, run) of the sample."""

    centres: Floats
    cell_symbols: Bytes
    symbols: Bytes
    cost: float

    @property
    def alphabet(self) -> int:
        """The number of symbols."""
        return int(self.cell_symbols.max()) + 1

    def read(self, columns: Floats) -> Bytes:
        """The symbols of points (..., 8) in lap coordinates."""
        return np.asarray(self.cell_symbols[self._tree.query(columns, workers=-1)[1]])

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.centres)


def fold_partitions(columns: Floats, stretch: float, squeeze: float, seed: int = 0) -> list[FoldPartition]:
    """The best partition found with 2 symbols, with 3, and so on, for runs (cycle, run, 8) in lap coordinates.

    `stretch` and `squeeze` are the sizes of the two Lyapunov exponents.
    """
    search = _Search(columns, stretch, squeeze, np.random.default_rng(seed))
    best: dict[int, FoldPartition] = {}

    def descend() -> None:
        """Join symbols until the cylinders fall apart, and keep each partition that is the best of its size."""
        least = min((partition.cost for partition in best.values()), default=search.cost)
        while search.alphabet > 2 and (search.alphabet > MAX_ALPHABET or search.cost < _HOPELESS * least + _SLACK):
            pair, rise = search.cheapest_join()
            if search.alphabet <= (MAX_ALPHABET if rise > _HARMLESS * least else _FEW):
                keep()  # this may be as far as it goes
                if search.alphabet == 2:
                    break
                pair, rise = search.cheapest_join()
            search.join(*pair)
            least = min(least, search.cost)
            if search.alphabet <= (MAX_ALPHABET if rise > _HARMLESS * least else _FEW):
                keep()
        keep()

    def keep() -> None:
        search.polish()
        partition = search.partition()
        if partition.alphabet not in best or partition.cost < best[partition.alphabet].cost:
            best[partition.alphabet] = partition

    descend()
    search.start_from_laps()
    descend()
    # A descent can end in a recoding of the plain partition. Cut up by the symbols beside each, it may undo that.
    for lag in (1, -1):
        least = min(partition.cost for partition in best.values())
        fewest = min(size for size, partition in best.items() if partition.cost < _AS_GOOD * least)
        search.split(best[fewest], lag)
        descend()
    return [best[alphabet] for alphabet in sorted(best)]


class _Search:
    """Cells with symbols, and the moves that change them."""

    def __init__(self, columns: Floats, stretch: float, squeeze: float, rng: np.random.Generator) -> None:
        self._shape, self._rng = columns.shape[:2], rng
        points = np.ascontiguousarray(columns.swapaxes(0, 1)).reshape(-1, columns.shape[2])
        self._centres, self._cell = _cut_into_cells(points, rng)
        order = np.argsort(self._cell, kind="stable")
        self._members = np.split(order, np.flatnonzero(np.diff(self._cell[order])) + 1)
        self._on_one_lap = self._links(points)
        self._ties = _CUT_COST * self._on_one_lap + _BORDER_COST * self._links(points[:, PLACE])

        length = int(np.clip(math.log(len(points) / _POINTS_A_WORD) / stretch, 4, _LONGEST))
        past = max(1, round(length * stretch / (stretch + squeeze)))
        emphasis = np.ones(points.shape[1])
        emphasis[TURN] = _FOLD_EMPHASIS
        places = np.delete(points * emphasis, IMAGE, axis=1)
        self._cylinders, self._scratch, self.cost = new_cylinders(places, len(columns), past, length)

        sizes = [min(size, len(self._centres)) for size in (_FIRST_SYMBOLS, *_GROUPINGS)]
        tree = linkage(self._centres * emphasis, "ward")
        first, *self._groupings = (cut_tree(tree, size)[:, 0] for size in sizes)
        self.symbols = np.zeros(len(self._centres), dtype=np.int64)
        self._polished = False
        self._move(np.arange(len(first)), first)

    @property
    def alphabet(self) -> int:
        """The number of symbols in use."""
        return len(np.unique(self.symbols))

    def start_from_laps(self) -> None:
        """Start again with a symbol for each of the largest laps, so that no border runs through one."""
        laps = connected_components(self._on_one_lap > 1)[1]
        largest = np.isin(laps, np.argsort(-np.bincount(laps[self._cell]), kind="stable")[:_FIRST_SYMBOLS])
        nearest = cKDTree(self._centres[largest]).query(self._centres)[1]
        self._move(np.arange(len(laps)), laps[largest][nearest].astype(np.int64))
        self._polished = False

    def split(self, partition: FoldPartition, lag: int) -> None:
        """Start again from `partition`, cut up by the symbol that most of each cell's points have `lag` cycles on."""
        votes = np.zeros((len(self.symbols), partition.alphabet))
        np.add.at(votes, (self._cell, np.roll(partition.symbols, -lag, axis=0).T.ravel()), 1)
        own = partition.cell_symbols.astype(np.int64)
        pairs = own * partition.alphabet + votes.argmax(axis=1)
        common = np.argsort(-np.bincount(pairs[self._cell]), kind="stable")[:_FIRST_SYMBOLS]
        usual = np.array([np.bincount(pairs[own == symbol]).argmax() for symbol in range(partition.alphabet)])
        self._move(np.arange(len(own)), np.where(np.isin(pairs, common), pairs, usual[own]))
        self._polished = False

    def partition(self) -> FoldPartition:
        """The present one, with its symbols numbered from 0."""
        numbered = np.unique(self.symbols, return_inverse=True)[1].astype(np.uint8)
        return FoldPartition(self._centres, numbered, numbered[self._cell].reshape(self._shape[::-1]).T, self.cost)

    def cheapest_join(self) -> tuple[tuple[int, int], float]:
        """The two symbols whose joining costs least, and what it costs."""
        costs = {}
        for one, other in combinations(np.unique(self.symbols), 2):
            cells = np.flatnonzero(self.symbols == other)
            costs[one, other] = self._move(cells, one, limit=-np.inf)
        return min(costs.items(), key=lambda item: item[1])

    def join(self, one: int, other: int) -> None:
        """Make one symbol of two."""
        self._polished = False
        self._move(np.flatnonzero(self.symbols == other), one)

    def polish(self) -> None:
        """Change the symbols of regions, groups and cells, for as long as that pays."""
        for _ in range(0 if self._polished else _SWEEPS):
            gains = [self._try(cells, symbol) for cells, symbol in self._moves()]
            if sum(gains) < 0.01 * self.cost:
                break
        self._polished = True

    def _moves(self) -> Iterator[tuple[Ints, int]]:
        alike = self.symbols[:, None] == self.symbols
        regions = connected_components((self._on_one_lap > 1) & alike)[1]
        for region in np.unique(regions):
            for symbol in np.unique(self.symbols):
                yield np.flatnonzero(regions == region), symbol
        for grouping in (*self._groupings, np.arange(len(self.symbols))):
            for group in self._rng.permutation(grouping.max() + 1):
                cells = np.flatnonzero(grouping == group)
                for symbol in np.unique(self.symbols[self._ties[cells].any(axis=0)]):
                    yield cells, symbol

    def _try(self, cells: Ints, symbol: int) -> float:
        """Make a move if it pays, and return what it gained."""
        cells = cells[self.symbols[cells] != symbol]
        if not len(cells) or len(cells) == np.count_nonzero(self.symbols != symbol):  # one symbol is no partition
            return 0.0
        return max(0.0, -self._move(cells, symbol, limit=0.0))

    def _move(self, cells: Ints, symbols: Ints | int, limit: float = np.inf) -> float:
        """The change in the cost if `cells` had these symbols. They get them only if that is below `limit`."""
        after = self.symbols.copy()
        after[cells] = symbols
        parted = (after[cells, None] != after).astype(float) - (self.symbols[cells, None] != self.symbols)
        parted *= self._ties[cells]
        border = float(parted.sum() - parted[:, cells].sum() / 2)
        points = np.concatenate([self._members[cell] for cell in cells])
        spread = rename(self._cylinders, self._scratch, points, after[self._cell[points]], limit - border)
        if spread < limit - border:
            self.symbols, self.cost = after, self.cost + spread + border
        return spread + border

    def _links(self, points: Floats) -> Floats:
        """[cell, cell]: how often a point of one is among the nearest to a point of the other."""
        thinned = slice(None, None, 4)
        nearest = cKDTree(points[thinned]).query(points[thinned], range(2, 2 + _NEIGHBOURS))[1]
        cell, links = self._cell[thinned], np.zeros((len(self._centres),) * 2)
        np.add.at(links, (cell[:, None], cell[nearest]), 1)
        np.fill_diagonal(links, 0)
        return links + links.T


def _cut_into_cells(points: Floats, rng: np.random.Generator) -> tuple[Floats, Ints]:
    """The centres of the cells, and each point's cell, by k-means."""
    some = np.ascontiguousarray(points[::3])
    centres = some[_far_apart(some, rng.random(_CELLS))]
    for _ in range(3):
        cell = np.unique(cKDTree(centres).query(some)[1], return_inverse=True)[1]
        centres = np.column_stack([np.bincount(cell, column) for column in some.T]) / np.bincount(cell)[:, None]
    used, cell = np.unique(cKDTree(centres).query(points)[1], return_inverse=True)
    return centres[used], cell


@compiled
def _far_apart(points: Floats, dice: Floats) -> Ints:
    """Points drawn with chances that grow as their squared distance from those drawn before (k-means++)."""
    chosen, squares = np.empty(len(dice), np.int64), np.full(len(points), 1e6)
    for draw in range(len(dice)):
        totals = np.cumsum(squares)
        chosen[draw] = latest = min(np.searchsorted(totals, dice[draw] * totals[-1]), len(points) - 1)
        for i in range(len(points)):
            square = 0.0
            for k in range(points.shape[1]):
                square += (points[i, k] - points[latest, k]) ** 2
            squares[i] = min(squares[i], square)
    return chosen
