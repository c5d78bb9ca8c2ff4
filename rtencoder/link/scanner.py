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
from rtencoder.link.frames import BEACON, FULL_BLOCKS, HEADER_BLOCKS, MIN_BLOCKS, PARITY, SYNC, Blocks, Header

_CHUNK_SYMBOLS = 4096  # that are searched at a time
_READINGS = 2  # rows of symbols: repaired, and as received
# A preamble matches with up to one wrong symbol in this many, and up to this many in all. With fewer, noise would hide
# more frames. With more, any block of weak chaos would match, since those long blocks are much alike.
_SYMBOLS_PER_SYNC_ERROR = 8
_MAX_SYNC_ERRORS = 12


class IntactFrame(NamedTuple):
    """A frame that passed its checksum, with the number of blocks that the parity corrected."""

    header: Header
    payload: bytes
    corrected: int


class Beacon(NamedTuple):
    """A transmitter's identifying number, and its count of messages. See `frames.make_beacon`."""

    run: int
    sent: int


class DamagedFrame(NamedTuple):
    """A frame that could not be read, with the header that it claims. It was `cut` if the signal stopped within it."""

    header: Header | None
    cut: bool


ScanResult = IntactFrame | Beacon | DamagedFrame


@dataclass(eq=False)
class _PreambleMatch:
    """A place in the stream at which a frame or a beacon may begin."""

    start: int  # of its SYNC or BEACON, in the stream
    is_beacon: bool
    tried: set[int] = field(default_factory=set)  # the sizes, in blocks, at which decoding has failed


class Scanner:
    """Finds preambles, and follows all of them at once, so that a damaged frame holds up no later one.

    Symbols may come in several readings, a row each, of which any may give a frame. So a repair can do no harm.
    If `eager`, a frame that needs no correction is given before its parity has come.
    """

    def __init__(self, code: Code, eager: bool = False) -> None:
        self._code, self._eager = code, eager
        self._preambles = [
            np.array(code.encode(preamble, code.anchor)[0], dtype=np.uint8) for preamble in (SYNC, BEACON)
        ]
        self._symbols: Bytes = np.zeros((_READINGS, 0), dtype=np.uint8)
        self._origin = 0  # the position in the stream of the first buffered symbol
        self._searched = 0  # the position at which the search for preambles goes on
        self._candidates: list[_PreambleMatch] = []
        self._latest_header: Header | None = None

    def feed(self, symbols: Bytes) -> list[ScanResult]:
        """Take in the next symbols, and return the frames and beacons that they complete, in order."""
        rows = np.broadcast_to(symbols, (_READINGS, symbols.shape[-1]))
        return [
            found
            for at in range(0, rows.shape[1], _CHUNK_SYMBOLS)
            for found in self._scan(rows[:, at : at + _CHUNK_SYMBOLS])
        ]

    def flush(self) -> list[ScanResult]:
        """Finish at the end of a stream. Erasures stand in for the end of a frame that was cut short."""
        if not self._candidates:
            return []
        return self.feed(np.full((2 + FULL_BLOCKS) * self._code.length, NO_SYMBOL, np.uint8))

    def _scan(self, symbols: Bytes) -> list[ScanResult]:
        """Search new symbols for preambles, and try to decode every candidate that is waiting."""
        self._symbols = np.hstack([self._symbols, symbols])
        block = self._code.length
        found = list[ScanResult]()
        if (fresh := self._symbols[:, self._searched - self._origin :]).shape[1] >= block:
            windows = sliding_window_view(_distinct(fresh), block, axis=1)
            errors = [(windows != preamble).sum(axis=2).min(axis=0) for preamble in self._preambles]
            near = np.column_stack(errors) <= min(block // _SYMBOLS_PER_SYNC_ERROR, _MAX_SYNC_ERRORS)
            self._candidates += [
                _PreambleMatch(self._searched + place, bool(kind)) for place, kind in np.argwhere(near).tolist()
            ]
            self._searched += len(near)
        waiting: list[_PreambleMatch] = []
        while self._candidates:
            candidate = self._candidates.pop(0)
            read = self._try_beacon(candidate) if candidate.is_beacon else self._try_frame(candidate)
            if read is True:
                waiting.append(candidate)
            elif read:  # earlier candidates will get no more blocks
                found += [self._last_try(earlier, candidate.start) for earlier in waiting if not earlier.is_beacon]
                found.append(read)
                waiting = []
                if isinstance(read, IntactFrame):
                    # Keep the candidates within the parity, since a corrected slip brings the next frame nearer.
                    end = candidate.start + (1 + read.header.blocks - PARITY) * block
                    self._latest_header = read.header
                    self._candidates = [later for later in self._candidates if later.start >= end]
            elif not candidate.is_beacon and not waiting:
                found.append(self._last_try(candidate, self._origin + self._symbols.shape[1]))
        self._candidates = waiting
        first = min([self._searched, *(candidate.start for candidate in waiting)])
        self._symbols = self._symbols[:, first - self._origin :]
        self._origin = first
        return found

    def _try_beacon(self, candidate: _PreambleMatch) -> Beacon | bool:
        """Return the candidate's beacon; or True to wait for more symbols, or False if it is not a beacon."""
        if self._blocks_arrived(candidate) < 1:
            return True
        content = next(filter(None, (frames.read_beacon(blocks[0]) for blocks in self._readings(candidate, 1))), None)
        return Beacon(*content) if content else False

    def _try_frame(self, candidate: _PreambleMatch) -> IntactFrame | bool:
        """Return the candidate's frame; or True to wait for more symbols, or False if no likely size decodes."""
        if (arrived := self._blocks_arrived(candidate)) < HEADER_BLOCKS:
            return True
        claims = [frames.claimed_header(blocks) for blocks in self._readings(candidate, HEADER_BLOCKS)]
        full_sizes = {claimed.blocks for claimed in claims if claimed} or {FULL_BLOCKS}
        early_sizes = {claimed.blocks - PARITY for claimed in claims if claimed and self._eager}
        # In case this header is damaged.
        if self._latest_header and self._latest_header.number + 1 < self._latest_header.frames:
            full_sizes |= {FULL_BLOCKS, replace(self._latest_header, number=self._latest_header.frames - 1).blocks}
        for size in sorted((full_sizes | early_sizes) - candidate.tried):
            if arrived < size:
                return True
            candidate.tried.add(size)
            for blocks in self._readings(candidate, size):
                frame = frames.read_without_parity(blocks) if size in early_sizes else None
                if not frame and size in full_sizes:  # a slip among the parity blocks must not cost a sound frame
                    frame = frames.read_frame(blocks) or frames.read_without_parity(blocks[:-PARITY])
                if frame:
                    return IntactFrame(*frame)
        return False

    def _last_try(self, candidate: _PreambleMatch, end: int) -> IntactFrame | DamagedFrame:
        """Make a last attempt at a frame.

        If it is short and its header is damaged, it may have any size up to `end`.
        """
        block = self._code.length
        claims = []
        for blocks in self._readings(candidate, min(FULL_BLOCKS, (end - candidate.start) // block - 1)):
            claims.append(claimed := frames.claimed_header(blocks) if len(blocks) >= HEADER_BLOCKS else None)
            for size in range(MIN_BLOCKS, len(blocks) + 1) if not claimed or claimed.frames > 1 else ():
                if blocks[:size].count(None) > PARITY:
                    break
                if frame := frames.read_frame(blocks[:size]):
                    return IntactFrame(*frame)
        claimed = next(filter(None, claims), None)
        stop = candidate.start - self._origin + (1 + (claimed.blocks if claimed else FULL_BLOCKS)) * block
        return DamagedFrame(
            claimed, bool(claimed and (self._symbols[0, stop - PARITY * block : stop] == NO_SYMBOL).all())
        )

    def _blocks_arrived(self, candidate: _PreambleMatch) -> int:
        """Return the number of whole blocks that have arrived after a candidate's preamble."""
        return int(self._origin + self._symbols.shape[1] - candidate.start) // self._code.length - 1

    def _readings(self, candidate: _PreambleMatch, count: int) -> Iterator[Blocks]:
        """Yield the `count` blocks after a candidate's preamble, as decoded from each distinct reading."""
        code = self._code
        first = candidate.start - self._origin + self._code.length
        known = np.concatenate([code.graph.spelled[code.anchor], self._preambles[candidate.is_beacon]])
        for symbols in _distinct(self._symbols[:, first : first + max(0, count) * code.length]):
            yield code.decode(np.concatenate([known[-code.graph.length :].astype(np.uint8), symbols]))


def _distinct(readings: Bytes) -> Bytes:
    """Return only the first reading if all are the same, or else all of them."""
    return readings[:1] if (readings == readings[0]).all() else readings
