"""From a stream of results back to the message."""

import zlib
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtencoder.arrays import Bytes
from rtencoder.kernels.marks import NO_SYMBOL
from rtencoder.kernels.values import Result
from rtencoder.link.code import Code
from rtencoder.link.frames import FULL_BLOCKS, HEADER_BLOCKS, PARITY, SYNC, Blocks, Header, likely_size, read_frame
from rtencoder.link.modem import message_cycles
from rtencoder.link.repair import Repairer, SequenceRepairer
from rtencoder.partition.model import Partition

_LONGEST_HOLE = 32  # blocks; no frame outlasts a longer hole, so it need not be counted out
_SEARCHED = 64  # blocks looked through at a time for a SYNC
_SYNC_SLACK = 8  # one symbol in this many of a SYNC may be wrong


class Receiver:
    """Collects the frames of the first message that it meets, wherever in the stream it joins."""

    def __init__(self, partition: Partition, code: Code) -> None:
        self.header: Header | None = None
        self.corrected = 0  # blocks that the parity has made good
        self.others: set[Header] = set()  # of the later messages that it has met, and passed over
        self._partition, self._code = partition, code
        self._repairer: Repairer | SequenceRepairer | None = None
        self._payloads: dict[int, bytes] = {}
        self._symbols = np.zeros(0, dtype=np.uint8)
        self._tried: set[int] = set()  # sizes at which the frame in hand has failed
        self._sync = np.array(code.encode(SYNC, code.anchor)[0], dtype=np.uint8)
        self._opening = np.concatenate([code.graph.spelled[code.anchor], self._sync]).astype(np.uint8)

    @property
    def repaired(self) -> int:
        """How many symbols the repair has changed."""
        return self._repairer.changed if self._repairer else 0

    @property
    def complete(self) -> bool:
        """Whether every frame has come."""
        return self.header is not None and len(self._payloads) == self.header.frames

    @property
    def cycles_a_bit(self) -> float:
        """Of the message, with all that frames it."""
        assert self.header is not None
        return message_cycles(self._code, self.header.length) / max(1, 8 * self.header.length)

    def twin(self) -> "Receiver":
        """A fresh receiver for the same link."""
        return Receiver(self._partition, self._code)

    def feed(self, result: Result, lost: int = 0, detected: bool = False) -> None:
        """Take in the next result, after `lost` missing points. It may have been `detected` in a waveform."""
        if self._repairer is None:
            graph, horizon = self._code.graph, result.ahead.shape[1]
            detected |= self._partition.fit is not None  # an observer's points follow from each other too
            self._repairer = SequenceRepairer(graph) if detected else Repairer(self._partition, graph, horizon)
        self._scan(self._repairer.feed(result, min(lost, _LONGEST_HOLE * self._code.length)))

    def flush(self) -> None:
        """Make what can be made of the rest, at the end of a stream."""
        if self._repairer:  # missing points stand in for the end of a frame that was cut short
            missing = np.full((1 + FULL_BLOCKS) * self._code.length, NO_SYMBOL, dtype=np.uint8)
            self._scan(np.concatenate([self._repairer.flush(), missing]))
            self._symbols = self._symbols[:0]

    def message(self) -> tuple[bytes, list[range]]:
        """The message, with zeros for the bytes that are missing, and which those are."""
        assert self.header is not None
        data = bytearray(self.header.length)
        missing: list[range] = []
        for number in range(self.header.frames):
            span = replace(self.header, number=number).span
            if number in self._payloads:
                data[span.start : span.stop] = self._payloads[number]
            elif missing and missing[-1].stop == span.start:
                missing[-1] = range(missing[-1].start, span.stop)
            else:
                missing.append(span)
        if not missing and zlib.crc32(data) != self.header.checksum:  # some frame fooled its own checksum
            missing = [range(len(data))]
        return bytes(data), missing

    def _scan(self, symbols: Bytes) -> None:
        if not len(symbols):
            return
        self._symbols, block = np.concatenate([self._symbols, symbols]), self._code.length
        while len(self._symbols) >= block:
            distance = (sliding_window_view(self._symbols[: _SEARCHED * block], block) != self._sync).sum(axis=1)
            starts = np.flatnonzero(distance <= block // _SYNC_SLACK)
            self._symbols = self._symbols[starts[0] if len(starts) else len(distance) :]
            if len(starts):
                if not (used := self._read_frame()):
                    return
                self._symbols = self._symbols[used:]

    def _read_frame(self) -> int:
        """Read the frame that seems to start here. Returns how many symbols to pass over; 0 to wait for more."""
        block, frame = self._code.length, None
        if len(self._symbols) < (1 + HEADER_BLOCKS) * block:
            return 0
        sizes = {likely_size(self._blocks(HEADER_BLOCKS)), FULL_BLOCKS}
        if self.header:  # in case the header of the last, short frame is itself damaged
            sizes.add(replace(self.header, number=self.header.frames - 1).blocks)
        for size in sorted(sizes - self._tried):
            if len(self._symbols) < (1 + size) * block:
                return 0
            self._tried.add(size)
            if frame := read_frame(self._blocks(size)):
                break
        self._tried.clear()
        if frame is None:
            return 1
        header, payload, corrected = frame
        self.header = self.header or header
        if replace(header, number=self.header.number) == self.header:
            self._payloads[header.number] = payload
            self.corrected += corrected
        else:
            self.others.add(replace(header, number=0))
        return (1 + header.blocks - PARITY) * block  # a slip that the parity has made good brings the next SYNC nearer

    def _blocks(self, count: int) -> Blocks:
        block, known = self._code.length, self._opening[-self._code.graph.length :]
        return self._code.decode(np.concatenate([known, self._symbols[block : (1 + count) * block]]))
