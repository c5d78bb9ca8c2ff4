"""What becomes of every batch, whoever read its frame: it is placed in its stream, encoded, checked and counted."""

from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Bytes, Floats, Ints
from rtencoder.frontend.samples_to_points import SAMPLER_STATE, Timing, begin, filters_of, take
from rtencoder.jit import compiled, lean
from rtencoder.kernels.checks import Rules, check_batch
from rtencoder.kernels.layout import Answers
from rtencoder.kernels.lookup import encode
from rtencoder.partition.model import Partition
from rtencoder.server import compiled_msgpack as keys
from rtencoder.server import ledger as at
from rtencoder.server.compiled_msgpack import BIN, INTEGER, TEXT, TRUE, copy, put
from rtencoder.server.ledger import Ledger, is_named
from rtencoder.wire import sequence
from rtencoder.wire.protocol import VERSION

# A recording's taps and `Timing`, and each slot's sampler state and history.
Front = tuple[Floats, tuple[Any, ...], Array, Floats]

_place = lean(sequence.place)


def front_of(partition: Partition) -> Front | None:
    """With no stream begun."""
    if not partition.front_end:
        return None
    taps, timing, length = filters_of(partition.front_end)
    return taps, tuple(timing), np.zeros((at.SLOTS, 1), SAMPLER_STATE), np.zeros((at.SLOTS, length))


class Placed(NamedTuple):
    """Where a batch falls; and how much of its result is written, with what there is to say of that."""

    seq: int
    lost: int
    repeated: int
    restart: bool
    written: int


@lean
def admit(row: Ints, totals: Ints, out: Bytes, due: int, seq: int, count: int, restart: bool, written: int) -> Placed:
    """Enter a batch in its stream's `row`, under DUE or DUE_SAMPLE. A `restart` is one by a new run."""
    if seq != at.NO_SEQ and due == at.DUE_SAMPLE:
        written = put(out, put(out, written, keys.SAMPLE_SEQ, INTEGER, seq), keys.SAMPLE_COUNT, INTEGER, count)
    if seq == at.NO_SEQ and due == at.DUE:
        written = put(out, written, keys.EPOCH, INTEGER, row[at.EPOCH])
    seq = row[due] if seq == at.NO_SEQ else seq
    lost, repeated, again, row[due] = _place(row[due], seq, count, row[at.RUN] == at.NO_RUN)
    restart |= again
    totals[at.LOST + due] += lost
    totals[at.REPEATED + due] += repeated
    totals[at.RESTARTS] += restart
    for k in range(at.MEMORY, len(row) if lost or restart else 0):  # no check may reach across the break
        row[k] = 0
    if again and due == at.DUE_SAMPLE:
        row[at.DUE], row[at.EPOCH] = 0, row[at.EPOCH] + 1
    if lost:
        written = put(out, written, keys.LOST + due, INTEGER, lost)
    if repeated:
        written = put(out, written, keys.REPEATED + due, INTEGER, repeated)
    if restart:
        written = put(out, written, keys.RESTART, TRUE, 0)
    return Placed(seq, lost, repeated, restart, written)


@lean
def answer_points(
    plain: tuple[Any, ...], slot: int, seq: int, restart: bool, points: Floats, made: Bytes, written: int, now: int
) -> int:
    """Complete the result in the ledger, and return its length. `made` has its three bins, if a detector made them."""
    ledger = Ledger(*plain)
    row, totals, out, horizon, count = ledger.streams[slot], ledger.totals, ledger.out, ledger.horizon, len(points)
    placed, name = (
        admit(row, totals, out, at.DUE, seq, count, restart, written),
        ledger.names[slot, : row[at.NAME_LENGTH]],
    )
    written = copy(out, put(out, placed.written, keys.STREAM, TEXT, len(name)), name)
    written = put(out, put(out, written, keys.V, INTEGER, VERSION), keys.SEQ, INTEGER, placed.seq)
    written = put(out, written, keys.HORIZON, INTEGER, horizon)
    if totals[at.CONSUMERS] > 1:
        written = put(out, written, keys.CONSUMERS, INTEGER, totals[at.CONSUMERS])
    s = put(out, written, keys.SYMBOLS, BIN, count)
    f = put(out, s + count, keys.FLAGS, BIN, count)
    a = put(out, f + count, keys.AHEAD, BIN, count * horizon)
    symbols, flags, ahead = out[s : s + count], out[f : f + count], out[a : a + count * horizon].reshape(count, horizon)
    if len(made):
        copy(out, s, made[:count])
        copy(out, f, made[count : 2 * count])
        copy(out, a, made[2 * count :])
    else:
        encode(ledger.cells, ledger.items, horizon, points, symbols, flags, ahead)
    new = Answers(symbols[placed.repeated :], flags[placed.repeated :], ahead[placed.repeated :])
    check_batch(Rules(ledger.lengths, ledger.bits, ledger.counts), new, row[at.MEMORY :])
    row[at.SEEN] = now
    totals[at.BATCHES] += 1
    totals[at.POINTS] += count - placed.repeated
    kept = totals[at.KEPT_COUNT]
    if now < totals[at.KEPT_UNTIL] and kept < at.KEPT:  # a monitor wants the points of the first stream to come
        if not kept:
            ledger.streams[at.WATCHED, at.NAME_LENGTH] = copy(ledger.names[at.WATCHED], 0, name)
        for i in range(min(count, at.KEPT - kept) * is_named(ledger.streams, ledger.names, at.WATCHED, name)):
            ledger.kept_points[kept + i, 0], ledger.kept_points[kept + i, 1] = points[i, 0], points[i, 1]
            ledger.kept[0, kept + i], ledger.kept[1, kept + i] = symbols[i], flags[i]
            ledger.kept[2, kept + i] = ahead[i, 0] if horizon else 0
            totals[at.KEPT_COUNT] += 1
    return a + count * horizon


@compiled
def answer_samples(
    plain: tuple[Any, ...], front: Front, slot: int, seq: int, restart: bool, samples: Floats, written: int, now: int
) -> int:
    """The same for a recording's samples, with their channels interleaved."""
    ledger, taps, timing, state = Ledger(*plain), front[0], Timing(*front[1]), front[2][slot]
    row, out, count = ledger.streams[slot], ledger.out, len(samples) // timing.channels
    fresh = row[at.DUE_SAMPLE] == 0
    placed = admit(row, ledger.totals, out, at.DUE_SAMPLE, seq, count, restart, written)
    if fresh or placed.lost or placed.restart:  # no filter may reach across the break
        begin(timing, state, placed.seq)
    found = take(taps, timing, state, front[3][slot], samples[placed.repeated * timing.channels :])
    points, written = np.empty((len(found), 2)), put(out, placed.written, keys.INDEX, BIN, 8 * len(found))
    for i in range(len(found)):
        points[i, 0], points[i, 1] = found[i, 0], found[i, 1]
        index = int(found[i, 2]) - (found[i, 3] < 0.5) - timing.delay
        for k in range(8):
            out[written], written = index >> 8 * k, written + 1
    return answer_points(plain, slot, at.NO_SEQ, False, points, out[:0], written, now)
