"""The layout of the look-up table: `grid.py` writes it, and `lookup.py` reads it."""

from typing import NamedTuple

from rtencoder.arrays import Array, Bytes, Floats

SCALE = 512  # cells to the width
PAD = SCALE // 4  # cells beyond the attractor's box, on each side
SIDE = SCALE + 2 * PAD  # cells along one side of the grid
# Cells are stored in bands this wide, so that a cache line holds a compact patch, and a thin attractor meets few.
BAND = 8
FINE_BITS = 4
FINE = 1 << FINE_BITS  # fine cells along one side of a cell that is split

# A cell's word holds four predictions, a byte each: a symbol in the low three bits, and the mark in the top one.
# That leaves bits to spare, in which word 0 also holds the symbol and the flags.
PREDICTIONS = 0x87878787
SYMBOL_SHIFT, FLAGS_SHIFT = 4, 12
FIELD = 7  # the mask of either: three bits

# Where a border crosses the cell, word 0 is instead one of these, plus an index.
SPLIT = 1 << 30  # plus the first of its FINE × FINE finer cells
EXACT = 1 << 29  # plus the row of `items` at which its list starts

# The vector code may take a point that is within rounding of an edge for one in the next cell. A word holds for such
# points too, unless it has this bit beside its answer.
STRICT = 1 << 28

# The columns of an item, and its kinds.
X, Y, VALUE, KIND = range(4)
REFERENCE = 0  # a reference point; the value is its symbol
PERIODIC = 1  # a periodic point, likewise
CIRCLE = 2  # part of the uncertain region; the value is its squared radius
END = 3  # closes one shift's items; the value is the shift
STOP = 4  # closes a cell's list
SETTLED = X  # the column in which an END row says whether one answer holds for its shift

# Two rows of `items` are no items.
FRAME_ROW = 0  # with the columns below
LOW_X, LOW_Y, SCALE_X, SCALE_Y = range(4)
AFAR_ROW = 1  # starts the list for points that miss the grid


class Table(NamedTuple):
    """A partition, ready for look-up.

    Attributes:
        cells: [word, cell]. The outermost cells also take every point that misses the grid, and NaN.
        items: The lists of the EXACT cells. A list's first row holds the cell's words, which are right for the
            shifts that no border crosses. Each other shift follows, as the items that can matter in the cell.
        horizon: The predictions for each point.
    """

    cells: Array
    items: Floats
    horizon: int


class Answers(NamedTuple):
    """A `Result`, in the form that kernels can pass to each other."""

    symbols: Bytes
    flags: Bytes
    ahead: Bytes
