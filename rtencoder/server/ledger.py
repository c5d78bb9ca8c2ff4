"""The server's state, held in arrays that Python and compiled code share."""

from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Bytes, Floats, Ints
from rtencoder.jit import lean
from rtencoder.kernels.checks import CHECK_MEMORY, Rules
from rtencoder.kernels.layout import LookupTable
from rtencoder.wire.protocol import MAX_NAME, MAX_SAMPLES
from rtencoder.wire.sequence import MAX_DISPLACED

MAX_STREAMS = 4096
SLOTS = MAX_STREAMS + MAX_DISPLACED
WATCHED = SLOTS  # one more slot, for the name of the stream whose points a monitor gets
NO_RUN = NO_SEQ = NO_SLOT = -1
KEPT = 512  # the most recent points that are kept for a monitor
TIMED = 8192  # the most recent batches whose service times are kept

# What a stream's batches are numbered in. A stream of samples has both, since its results are numbered in points.
POINTS, SAMPLES = range(2)

STREAM = np.dtype(
    [
        ("due", np.int64, 2),  # the number of the next point, and that of the next sample
        ("run", np.int64),
        ("epoch", np.int64),  # changes whenever the server begins to number the stream's points anew
        ("last_seen_ns", np.int64),
        ("name_length", np.int64),
        ("next_in_bucket", np.int64),
    ],
    align=True,
)
TOTALS = np.dtype(
    [
        ("lost", np.int64, 2),  # points, and samples
        ("repeated", np.int64, 2),
        *((name, np.int64) for name in ("restarts", "points", "batches", "compiled_batches", "consumers")),
        ("kept_count", np.int64),  # the points that wait for a monitor
        ("kept_until_ns", np.int64),  # the time after which no more are kept
    ],
    align=True,
)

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
    streams: Array  # a STREAM for each slot
    check_memory: Array  # [slot, 1]
    names: Bytes  # [slot, byte]
    buckets: Ints  # the first slot in each bucket of the streams' hash table
    totals: Array  # one record of TOTALS
    service_ns: Ints  # a ring buffer of service times
    kept_points: Floats
    kept: Bytes  # [symbols, flags or first predictions; point]
    out: Bytes  # the result being written


def new_ledger(table: LookupTable, rules: Rules) -> Ledger:
    """Return a ledger with no open streams. Its large arrays use no physical memory until they are written to."""
    return Ledger(
        *table,
        *rules,
        streams=np.zeros(SLOTS + 1, STREAM),
        check_memory=np.zeros((SLOTS, 1), CHECK_MEMORY),
        names=np.zeros((SLOTS + 1, 4 * MAX_NAME), np.uint8),
        buckets=np.full(_BUCKETS, NO_SLOT),
        totals=np.zeros(1, TOTALS),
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
def is_named(streams: Array, names: Bytes, slot: int, name: Bytes) -> bool:
    """Whether the stream in `slot` has this name, in UTF-8."""
    same = streams[slot]["name_length"] == len(name)
    for k in range(len(name) if same else 0):
        same &= names[slot, k] == name[k]
    return bool(same)
