"""The layout of the look-up table: `grid.py` writes it, and `lookup.py` reads it.

`cells[w, cell]` holds four predictions, a byte each. They leave bits to spare, in which word 0 also holds the
symbol and the flags. Where a border crosses the cell, word 0 is instead SPLIT plus the first of its
FINE × FINE finer cells, or EXACT plus a row of `items`. The outermost cells also take every point that misses
the grid, and NaN.

`items[0]` is the frame. An EXACT row holds the cell's words, right for the shifts that no border crosses. Each
other shift follows, as rows of (x, y, value, kind): the circles, reference points and periodic points that
can matter there, and an END row whose value is the shift. A STOP row closes the list.
"""

SCALE = 512  # cells to the width
PAD = SCALE // 4
SIDE = SCALE + 2 * PAD
FINE_BITS = 4
FINE = 1 << FINE_BITS

PREDICTIONS = 0x87878787
SYMBOL_SHIFT, FLAGS_SHIFT = 4, 12  # three bits each
SPLIT, EXACT = 1 << 30, 1 << 29

REFERENCE, PERIODIC, CIRCLE, END, STOP = range(5)  # the value is a symbol, or a circle's squared radius
