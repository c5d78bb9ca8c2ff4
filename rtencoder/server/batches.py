"""The handling of a batch, for both loops: it is placed in its stream, encoded, checked and counted."""

from typing import Any, NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Bytes, Floats
from rtencoder.frontend.samples_to_points import SAMPLER_STATE, Timing, begin, filters_of, take
from rtencoder.jit import compiled, lean
from rtencoder.kernels.checks import Rules, check_batch, forget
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
    """The arrays with which the server samples recordings, or None if the partition has no front end."""
    if not partition.front_end:
        return None
    taps, timing, length = filters_of(partition.front_end)
    return taps, tuple(timing), np.zeros((at.SLOTS, 1), SAMPLER_STATE), np.zeros((at.SLOTS, length))


class Placed(NamedTuple):
    """A batch's place in its stream, and the number of bytes of its result that are written so far."""

    seq: int
    lost: int
    repeated: int
    restart: bool
    written: int


@lean
def admit(plain: tuple[Any, ...], slot: int, unit: int, seq: int, count: int, restart: bool, written: int) -> Placed:
    """Enter a batch of `count` POINTS or SAMPLES in its stream's record. A `restart` is one by a new run."""
    ledger = Ledger(*plain)
    stream, totals, out = ledger.streams[slot], ledger.totals[0], ledger.out
    due = stream["due"]
    if seq != at.NO_SEQ and unit == at.SAMPLES:
        written = put(out, put(out, written, keys.SAMPLE_SEQ, INTEGER, seq), keys.SAMPLE_COUNT, INTEGER, count)
    if seq == at.NO_SEQ and unit == at.POINTS:
        written = put(out, written, keys.EPOCH, INTEGER, stream["epoch"])
    seq = due[unit] if seq == at.NO_SEQ else seq
    lost, repeated, again, due[unit] = _place(due[unit], seq, count, stream["run"] == at.NO_RUN)
    restart |= again
    totals["lost"][unit] += lost
    totals["repeated"][unit] += repeated
    totals["restarts"] += restart
    if lost or restart:
        forget(ledger.check_memory[slot])
    if again and unit == at.SAMPLES:
        due[at.POINTS] = 0
        stream["epoch"] += 1
    if lost:
        written = put(out, written, keys.LOST + unit, INTEGER, lost)
    if repeated:
        written = put(out, written, keys.REPEATED + unit, INTEGER, repeated)
    if restart:
        written = put(out, written, keys.RESTART, TRUE, 0)
    return Placed(seq, lost, repeated, restart, written)


@lean
def answer_points(
    plain: tuple[Any, ...], slot: int, seq: int, restart: bool, points: Floats, made: Bytes, written: int, now: int
) -> int:
    """Complete the result in the ledger, and return its length. `made` has its three bins, if a detector made them."""
    ledger = Ledger(*plain)
    stream, totals = ledger.streams[slot], ledger.totals[0]
    out, horizon, count = ledger.out, ledger.horizon, len(points)
    placed = admit(plain, slot, at.POINTS, seq, count, restart, written)
    name = ledger.names[slot, : stream["name_length"]]
    written = copy(out, put(out, placed.written, keys.STREAM, TEXT, len(name)), name)
    written = put(out, put(out, written, keys.V, INTEGER, VERSION), keys.SEQ, INTEGER, placed.seq)
    written = put(out, written, keys.HORIZON, INTEGER, horizon)
    if totals["consumers"] > 1:
        written = put(out, written, keys.CONSUMERS, INTEGER, totals["consumers"])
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
    check_batch(Rules(ledger.lengths, ledger.bits, ledger.counts), new, ledger.check_memory[slot])
    stream["last_seen_ns"] = now
    totals["batches"] += 1
    totals["points"] += count - placed.repeated
    kept = totals["kept_count"]
    if now < totals["kept_until_ns"] and kept < at.KEPT:  # a monitor wants the points of the first stream to come
        if not kept:
            ledger.streams[at.WATCHED]["name_length"] = copy(ledger.names[at.WATCHED], 0, name)
        for i in range(min(count, at.KEPT - kept) * is_named(ledger.streams, ledger.names, at.WATCHED, name)):
            ledger.kept_points[kept + i, 0], ledger.kept_points[kept + i, 1] = points[i, 0], points[i, 1]
            ledger.kept[0, kept + i], ledger.kept[1, kept + i] = symbols[i], flags[i]
            ledger.kept[2, kept + i] = ahead[i, 0] if horizon else 0
            totals["kept_count"] += 1
    return a + count * horizon


@compiled
def answer_samples(
    plain: tuple[Any, ...], front: Front, slot: int, seq: int, restart: bool, samples: Floats, written: int, now: int
) -> int:
    """Do as `answer_points` for the points found in a recording's samples, whose channels are interleaved."""
    ledger, taps, timing, state = Ledger(*plain), front[0], Timing(*front[1]), front[2][slot]
    out, count = ledger.out, len(samples) // timing.channels
    fresh = ledger.streams[slot]["due"][at.SAMPLES] == 0
    placed = admit(plain, slot, at.SAMPLES, seq, count, restart, written)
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
