"""How loosely words pin points down, kept up to date while a partition is changed a piece at a time.

A cylinder is the set of points that share a word of past and future symbols. Under a generating partition cylinders
shrink to points (Plumecoq and Lefranc II, section VI). We make that a cost to lower, the spread:

    S = Σ |z − the mean of z's cylinder|², over the sampled points z in lap coordinates, plus a price for each word

A border in the wrong place, or a symbol too few, puts far points in one cylinder. As in the paper, a word's past and
future are split so that contraction and stretching pin a point down equally well.
"""

import math
from typing import NamedTuple

import numpy as np

from offline.topology.lap_coordinates import IMAGE, emphasised
from offline.topology.sample import Sample
from rtencoder.common.arrays import Array, Floats, Ints
from rtencoder.jit import compiled

# The words' length is chosen to leave about this many points in a cylinder. With more, words are too short to show a
# misplaced border; with fewer, most points are alone in their cylinders, which then have no spread.
_POINTS_PER_CYLINDER = 25
_MAX_WORD_LENGTH = 40
# With a lower cost for each word, a partition could win by giving every point a word of its own; with a higher one, by
# dropping a symbol that it needs.
_WORD_COST = 0.002

_SLOT_BITS = 18  # the hash table of words has 2 to this power slots
# A cylinder's row holds its count of points, and then the sums of their coordinates. Eight fill a vector register.
_COLUMNS = 8


class CylinderTable(NamedTuple):
    """A sample's words, with the count and the sums of each cylinder. Runs of `run` points stand end to end."""

    places: Floats  # a row for each point: 1, and then the coordinates that the words should pin down
    symbols: Ints
    run: int
    past: int  # symbols of a word that lie before its point
    weights: Array  # a word's hash is 1 plus the sum of its symbols times these
    hashes: Array  # the hash of each point's word
    words: Ints  # each point's row in `rows`; -1 at the ends of a run
    keys: Array  # the hash in each slot of the hash table; 0 for a free slot
    slots: Ints  # the index in `rows` for each slot
    rows: Floats
    used: Ints  # one number: the rows in use


class Scratch(NamedTuple):
    """Work space for the changes that a trial would make. `hashes` and `rows` are zero between trials."""

    hashes: Array
    rows: Floats
    points: Ints  # the points whose words change
    words: Ints  # the new words of those points
    marked: Array  # the rows that change, as a mask
    listed: Ints  # the same rows, as a list


def cylinders_of(sample: Sample) -> tuple[CylinderTable, Scratch, float]:
    """Call `new_cylinders` on `sample.searched`, with words whose past and future pin a point down equally well."""
    places = emphasised(sample.searched)
    length = int(np.clip(math.log(len(places) / _POINTS_PER_CYLINDER) / sample.stretch, 4, _MAX_WORD_LENGTH))
    past = max(1, round(length * sample.stretch / (sample.stretch + sample.squeeze)))
    return new_cylinders(np.delete(places, IMAGE, axis=1), len(sample.columns), past, length)


def new_cylinders(places: Floats, run: int, past: int, length: int) -> tuple[CylinderTable, Scratch, float]:
    """Return the table for up to 2¹⁶ points (n, up to 7) that all have symbol 0, its work space, and its spread."""
    count, room = len(places), 1 << _SLOT_BITS
    padded = np.zeros((count, _COLUMNS))
    padded[:, 0], padded[:, 1 : 1 + places.shape[1]] = 1, places - places.mean(axis=0)
    along = np.arange(count) % run
    whole = (past <= along) & (along <= run + past - length)
    cylinders = CylinderTable(
        places=padded,
        symbols=np.zeros(count, np.int64),
        run=run,
        past=past,
        weights=np.random.default_rng(0).integers(1, 1 << 63, length, dtype=np.uint64),
        hashes=np.ones(count, np.uint64),
        words=np.where(whole, 0, -1).astype(np.int32),
        keys=np.zeros(room, np.uint64),
        slots=np.zeros(room, np.int32),
        rows=np.zeros((room, _COLUMNS)),
        used=np.array([room]),  # so that the first trial fills the table
    )
    points, words, listed = (np.empty(size, np.int32) for size in (count, count, room))
    scratch = Scratch(
        np.zeros(count, np.uint64), np.zeros((room, _COLUMNS)), points, words, np.zeros(room, bool), listed
    )
    return cylinders, scratch, float(padded[whole, 1:].var(axis=0).sum() * whole.sum()) + _WORD_COST


@compiled
def _look_up(cylinders: CylinderTable, hashes: Array, words: Ints) -> None:
    """Write the row of each of `hashes` to `words`, giving new words empty rows."""
    keys, slots, used = cylinders.keys, cylinders.slots, cylinders.used
    for i, key in enumerate(hashes):
        slot = (key * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - _SLOT_BITS)
        while keys[slot] != key:
            if keys[slot] == 0:
                keys[slot], slots[slot] = key, used[0]
                used[0] += 1
            else:
                slot = (slot + np.uint64(1)) & np.uint64(len(keys) - 1)
        words[i] = slots[slot]


@compiled
def _refill(cylinders: CylinderTable) -> None:
    """Rebuild the table, so that it drops the words that no longer occur."""
    places, words, rows = cylinders.places, cylinders.words, cylinders.rows
    cylinders.keys[:] = 0
    rows[: cylinders.used[0]] = 0.0
    cylinders.used[0] = 0
    fresh = np.empty_like(words)
    _look_up(cylinders, cylinders.hashes, fresh)
    for point in range(len(words)):
        if words[point] >= 0:
            words[point] = fresh[point]
            for k in range(_COLUMNS):
                rows[fresh[point], k] += places[point, k]


@compiled
def rename(cylinders: CylinderTable, scratch: Scratch, points: Ints, symbols: Ints, limit: float) -> float:
    """Return the change in the spread if `points` took these `symbols`. It is made only if it is below `limit`."""
    places, current, run, past, weights, hashes, words, keys, _, rows, used = cylinders
    shifts, moved, touched, new_words, marked, listed = scratch
    if used[0] > len(keys) // 4:
        _refill(cylinders)
    count, length = 0, len(weights)
    for i, point in enumerate(points):
        step, along = np.uint64(symbols[i]) - np.uint64(current[point]), point % run
        for place in range(max(0, along + length - run), min(length, along + 1) if step else 0):
            owner = np.uint64(point - place + past)
            touched[count] = owner
            count += shifts[owner] == 0
            shifts[owner] += step * weights[place]
    new_hashes = np.empty(count, np.uint64)
    for i in range(count):
        new_hashes[i], shifts[touched[i]] = hashes[touched[i]] + shifts[touched[i]], 0
    _look_up(cylinders, new_hashes, new_words)

    changed = 0
    for i in range(count):
        owner = np.uint64(touched[i])
        for word, sign in ((np.uint64(words[owner]), -1.0), (np.uint64(new_words[i]), 1.0)):
            listed[changed] = word
            changed += not marked[word]
            marked[word] = True
            for k in range(_COLUMNS):
                moved[word, k] += sign * places[owner, k]
    # The points' own squares are the same in any cylinder, so only the sums' squares change the spread.
    change = 0.0
    for word in listed[:changed]:
        before = after = 0.0
        for k in range(1, _COLUMNS):
            before += rows[word, k] ** 2
            after += (rows[word, k] + moved[word, k]) ** 2
        old, new = rows[word, 0], rows[word, 0] + moved[word, 0]
        change += (_WORD_COST - after / new if new else 0.0) - (_WORD_COST - before / old if old else 0.0)

    for word in listed[:changed]:
        marked[word] = False
        for k in range(_COLUMNS):
            rows[word, k] += moved[word, k] if change < limit else 0.0
            moved[word, k] = 0.0
    if change < limit:
        for i in range(count):
            hashes[touched[i]], words[touched[i]] = new_hashes[i], new_words[i]
        for i, point in enumerate(points):
            current[point] = symbols[i]
    return change
