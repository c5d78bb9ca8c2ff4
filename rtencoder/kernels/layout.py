"""The layout of the look-up table: `grid.py` writes it, and `lookup.py` reads it."""

from typing import NamedTuple

from rtencoder.common.arrays import Array, Bytes, Floats

# A place is a pair of integer coordinates. Places cover the square from -1/4 to 5/4 attractor widths.
SCALE = 1 << 19  # integer steps per width
PAD = SCALE // 4
SIDE = SCALE + 2 * PAD

# A table has one page for every four predictions. On a page, a grid of coarse cells covers that square. The cells are
# stored in bands, so that a cache line holds a compact patch, and a thin attractor touches few cache lines.
BAND = 8
MOST_PAGES = 4
# A coarse cell may be split into 8 × 8 cells. Any smaller cell may be split into 4 × 4, which fill one cache line.
FAN_BITS, LATER_FAN_BITS = 3, 2

# A cell's 32-bit word holds its page's predictions, a byte each: the symbol in the low three bits, and the UNSURE mark
# in the top bit. Page 0 uses the spare bits for the point's own symbol and flags.
PREDICTIONS = 0x87878787
SYMBOL_SHIFT, FLAGS_SHIFT = 4, 12
FIELD = 7  # the three-bit mask of the symbol or the flags

# Where a border crosses the cell, its word is instead one of these, plus an index into the page.
SPLIT = 1 << 30  # plus the first of its smaller cells
LISTED = 1 << 29  # plus the start of its list

# The vector code may assign a point within rounding error of an edge to the neighbouring cell. A cell's answer or list
# is valid for such points too, unless its word has this bit.
STRICT = 1 << 28
INDEX = STRICT - 1

# A list holds its own length; then the cell's word, which is right for each shift that no border crosses; and then,
# for each other shift, an entry for every item that can matter in the cell. An entry is a kind, a symbol and a row.
HEAD = 2
KIND_SHIFT, VALUE_SHIFT = 29, 26
ROW = (1 << VALUE_SHIFT) - 1
CIRCLE = 0  # part of the uncertain region
REFERENCE = 1  # a reference point
PERIODIC = 2  # a periodic point
END = 3  # closes one shift's entries, and has that shift in place of a row

X, Y, SQUARED_RADIUS = range(3)  # the columns of an item

# The first rows of `items` are a header.
LOW_ROW, SCALE_ROW = 0, 1  # the frame's corner, and 1 over its widths
PAGE_ROW = 2  # the first of the pages' rows, which have the columns below
COARSE_BITS, START = range(2)  # log₂ of a coarse cell's side; and where the page starts


class LookupTable(NamedTuple):
    """A partition, ready for look-up.

    Attributes:
        cells: The pages, each with its coarse cells, the smaller ones, and their lists. The outermost cells also take
            every point that misses the grid, and NaN.
        items: The points and circles, in widths.
        horizon: The predictions for each point.
    """

    cells: Array
    items: Floats
    horizon: int


def shifts_of(page: int, horizon: int) -> range:
    """Return the values of n whose σⁿ partitions this page of the table holds."""
    return range(4 * page + (page > 0), min(4 * page + 4, horizon) + 1)


class Answers(NamedTuple):
    """A `Result`, in the form that kernels can pass to each other."""

    symbols: Bytes
    flags: Bytes
    ahead: Bytes
