"""The server's state, held in arrays that Python and compiled code share."""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Bytes, Floats, Ints
from rtencoder.jit import lean
from rtencoder.kernels.checks import Rules, new_memory
from rtencoder.kernels.layout import LookupTable
from rtencoder.wire.protocol import MAX_NAME, MAX_SAMPLES
from rtencoder.wire.sequence import MAX_DISPLACED

MAX_STREAMS = 4096
SLOTS = MAX_STREAMS + MAX_DISPLACED
WATCHED = SLOTS  # one more slot, for the name of the stream whose points a monitor gets
NO_RUN = NO_SEQ = NO_SLOT = -1
KEPT = 512  # the most recent points that are kept for a monitor
TIMED = 8192  # the most recent batches whose service times are kept

# The columns of a stream's row. The memory of its stream checks fills the rest of the row.
DUE, DUE_SAMPLE, RUN, EPOCH, SEEN, NAME_LENGTH, NEXT_IN_BUCKET, MEMORY = range(8)

# The totals. The first two pairs are for points and for samples, in the order of DUE and DUE_SAMPLE.
LOST, LOST_SAMPLES, REPEATED, REPEATED_SAMPLES, RESTARTS, POINTS, BATCHES, COMPILED_BATCHES = range(8)
CONSUMERS, KEPT_COUNT, KEPT_UNTIL = range(8, 11)

_BUCKETS = 1 << 14
_ROOM = 1 << 12  # bytes of a result, apart from its bins


class Ledger(NamedTuple):
    """The server's state. It is flat so that it can be passed as a plain tuple, which Numba types far faster."""

    cells: Array  # these three are a `LookupTable`
    items: Floats
    horizon: int
    lengths: Bytes  # these three are its `Rules`
    bits: int
    counts: Ints
    streams: Ints  # [slot, column]
    names: Bytes  # [slot, byte]
    buckets: Ints  # the first slot in each bucket of the streams' hash table
    totals: Ints
    service_ns: Ints  # a ring buffer of service times
    kept_points: Floats
    kept: Bytes  # [symbols, flags or first predictions; point]
    out: Bytes  # the result being written


def new_ledger(table: LookupTable, rules: Rules) -> Ledger:
    """Return a ledger with no open streams. Its large arrays use no physical memory until they are written to."""
    return Ledger(
        *table,
        *rules,
        streams=np.zeros((SLOTS + 1, MEMORY + len(new_memory())), np.int64),
        names=np.zeros((SLOTS + 1, 4 * MAX_NAME), np.uint8),
        buckets=np.full(_BUCKETS, NO_SLOT),
        totals=np.zeros(KEPT_UNTIL + 1, np.int64),
        service_ns=np.zeros(TIMED, np.int64),
        kept_points=np.zeros((KEPT, 2)),
        kept=np.zeros((3, KEPT), np.uint8),
        out=np.empty(MAX_SAMPLES * (10 + table.horizon) + _ROOM, np.uint8),
    )


@lean
def bucket_of(name: Bytes, run: int) -> int:
    """Return the hash bucket of a stream's name and run, using the FNV-1a hash."""
    mixed = run
    for byte in name:
        mixed = (mixed ^ byte) * 0x100000001B3
    return (mixed ^ mixed >> 32) & (_BUCKETS - 1)


@lean
def is_named(streams: Ints, names: Bytes, slot: int, name: Bytes) -> bool:
    """Whether the stream in `slot` has this name, in UTF-8."""
    same = streams[slot, NAME_LENGTH] == len(name)
    for k in range(len(name) if same else 0):
        same &= names[slot, k] == name[k]
    return bool(same)
