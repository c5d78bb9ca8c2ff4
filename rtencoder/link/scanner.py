"""Finding frames and beacons in a stream of symbols."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtencoder.common.arrays import Bytes
from rtencoder.kernels.flags import NO_SYMBOL
from rtencoder.link import frames
from rtencoder.link.code import Code
from rtencoder.link.frames import BEACON, FULL_BLOCKS, HEADER_BLOCKS, PARITY, SHORTEST, SYNC, Blocks, Header

_PIECE = 4096  # symbols looked through at a time: a budget
_READINGS = 2  # the layout: repaired symbols, and plain ones
# One symbol in so many of a SYNC may be wrong, and so many in all. The long blocks of weak chaos are much alike, and
# with more each would pass for an opening. Tuned on the laser's link, and the Brusselator's.
_SYNC_SLACK, _MOST_WRONG = 8, 12


class IntactFrame(NamedTuple):
    """An intact one, and how many of its blocks the parity has made good."""

    header: Header
    payload: bytes
    corrected: int


class Beacon(NamedTuple):
    """See `make_beacon`."""

    run: int
    sent: int


class Damaged(NamedTuple):
    """A frame that could not be read, with the header that it claims. It was `cut` if the signal stopped within it."""

    header: Header | None
    cut: bool


Found = IntactFrame | Beacon | Damaged


@dataclass(eq=False)
class _Opening:
    start: int  # of its SYNC or BEACON, in the stream
    is_beacon: bool
    tried: set[int] = field(default_factory=set)  # sizes at which it has failed


class Scanner:
    """Every opening is followed at once, so a damaged frame holds up no later one.

    Symbols may come in several readings, a row each, of which any may give a frame. So a repair can do no harm.
    If `eager`, a frame that needs no correction is given before its parity has come.
    """

    def __init__(self, code: Code, eager: bool = False) -> None:
        self._code, self._eager = code, eager
        self._preambles = [
            np.array(code.encode(preamble, code.anchor)[0], dtype=np.uint8) for preamble in (SYNC, BEACON)
        ]
        self._symbols: Bytes = np.zeros((_READINGS, 0), dtype=np.uint8)
        self._origin = self._searched = 0  # the places in the stream of the first symbol, and of the next to look at
        self._openings: list[_Opening] = []
        self._latest: Header | None = None

    def feed(self, symbols: Bytes) -> list[Found]:
        """What these symbols complete, in order."""
        rows = np.broadcast_to(symbols, (_READINGS, symbols.shape[-1]))
        return [found for at in range(0, rows.shape[1], _PIECE) for found in self._take(rows[:, at : at + _PIECE])]

    def flush(self) -> list[Found]:
        """At the end of a stream. Missing symbols stand in for the end of a frame that was cut short."""
        return self.feed(np.full((2 + FULL_BLOCKS) * self._code.length, NO_SYMBOL, np.uint8)) if self._openings else []

    def _take(self, symbols: Bytes) -> list[Found]:
        self._symbols, block, found = np.hstack([self._symbols, symbols]), self._code.length, list[Found]()
        if (fresh := self._symbols[:, self._searched - self._origin :]).shape[1] >= block:
            windows = sliding_window_view(_distinct(fresh), block, axis=1)
            errors = [(windows != preamble).sum(axis=2).min(axis=0) for preamble in self._preambles]
            near = np.column_stack(errors) <= min(block // _SYNC_SLACK, _MOST_WRONG)
            self._openings += [
                _Opening(self._searched + place, bool(kind)) for place, kind in np.argwhere(near).tolist()
            ]
            self._searched += len(near)
        waiting: list[_Opening] = []
        while self._openings:
            opening = self._openings.pop(0)
            read = self._beacon(opening) if opening.is_beacon else self._frame(opening)
            if read is True:
                waiting.append(opening)
            elif read:  # those before it will get no more blocks
                found += [self._last_try(earlier, opening.start) for earlier in waiting if not earlier.is_beacon]
                found.append(read)
                waiting = []
                if isinstance(
                    read, IntactFrame
                ):  # not up to its end: a slip that the parity mends brings the next one nearer
                    end, self._latest = opening.start + (1 + read.header.blocks - PARITY) * block, read.header
                    self._openings = [later for later in self._openings if later.start >= end]
            elif not opening.is_beacon and not waiting:
                found.append(self._last_try(opening, self._origin + self._symbols.shape[1]))
        self._openings, first = waiting, min([self._searched, *(opening.start for opening in waiting)])
        self._symbols, self._origin = self._symbols[:, first - self._origin :], first
        return found

    def _beacon(self, opening: _Opening) -> Beacon | bool:
        """True to wait for more, and false if it is none."""
        if self._arrived(opening) < 1:
            return True
        said = next(filter(None, (frames.read_beacon(blocks[0]) for blocks in self._readings(opening, 1))), None)
        return Beacon(*said) if said else False

    def _frame(self, opening: _Opening) -> IntactFrame | bool:
        """The same for a frame."""
        if (arrived := self._arrived(opening)) < HEADER_BLOCKS:
            return True
        claims = [frames.claimed_header(blocks) for blocks in self._readings(opening, HEADER_BLOCKS)]
        whole = {claimed.blocks for claimed in claims if claimed} or {FULL_BLOCKS}
        early = {claimed.blocks - PARITY for claimed in claims if claimed and self._eager}
        if self._latest and self._latest.number + 1 < self._latest.frames:  # in case this header is damaged
            whole |= {FULL_BLOCKS, replace(self._latest, number=self._latest.frames - 1).blocks}
        for size in sorted((whole | early) - opening.tried):
            if arrived < size:
                return True
            opening.tried.add(size)
            for blocks in self._readings(opening, size):
                frame = frames.read_unspoiled(blocks) if size in early else None
                if not frame and size in whole:  # a slip among the parity blocks must not cost a sound frame
                    frame = frames.read_frame(blocks) or frames.read_unspoiled(blocks[:-PARITY])
                if frame:
                    return IntactFrame(*frame)
        return False

    def _last_try(self, opening: _Opening, end: int) -> IntactFrame | Damaged:
        """A short frame whose header is damaged could have any size that ends by `end`."""
        block = self._code.length
        claims = []
        for blocks in self._readings(opening, min(FULL_BLOCKS, (end - opening.start) // block - 1)):
            claims.append(claimed := frames.claimed_header(blocks) if len(blocks) >= HEADER_BLOCKS else None)
            for size in range(SHORTEST, len(blocks) + 1) if not claimed or claimed.frames > 1 else ():
                if blocks[:size].count(None) > PARITY:
                    break
                if frame := frames.read_frame(blocks[:size]):
                    return IntactFrame(*frame)
        claimed = next(filter(None, claims), None)
        stop = opening.start - self._origin + (1 + (claimed.blocks if claimed else FULL_BLOCKS)) * block
        return Damaged(claimed, bool(claimed and (self._symbols[0, stop - PARITY * block : stop] == NO_SYMBOL).all()))

    def _arrived(self, opening: _Opening) -> int:
        return int(self._origin + self._symbols.shape[1] - opening.start) // self._code.length - 1

    def _readings(self, opening: _Opening, count: int) -> Iterator[Blocks]:
        """So many blocks after an opening, in each reading that differs."""
        code, first = self._code, opening.start - self._origin + self._code.length
        known = np.concatenate([code.graph.spelled[code.anchor], self._preambles[opening.is_beacon]])
        for symbols in _distinct(self._symbols[:, first : first + max(0, count) * code.length]):
            yield code.decode(np.concatenate([known[-code.graph.length :].astype(np.uint8), symbols]))


def _distinct(readings: Bytes) -> Bytes:
    return readings[:1] if (readings == readings[0]).all() else readings
