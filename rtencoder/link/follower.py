"""Every message of a live link, as it comes; and word of each that did not."""

from collections.abc import Callable

from rtencoder.link.code import Code
from rtencoder.link.receiver import Assembly, Demodulator
from rtencoder.link.repair import warm_up
from rtencoder.link.scanner import Beacon, Damaged, Found, IntactFrame
from rtencoder.partition.model import Partition

_WRAP = 1 << 16  # of a beacon's count, by the format


class Follower(Demodulator):
    """Intact messages go to `deliver`. Beacons count even those of which nothing was heard."""

    def __init__(
        self, partition: Partition, code: Code, deliver: Callable[[bytes], None], say: Callable[[str], None]
    ) -> None:
        super().__init__(partition, code, eager=True)
        warm_up()
        self.intact = self.lost = 0
        self.heard = False  # whether any frame or beacon has been intact
        self._deliver, self._say = deliver, say
        self._assembly: Assembly | None = None
        self._delivered: Assembly | None = None  # the last message, until a beacon or another frame comes
        self._damaged = False  # by a damaged frame that has not been accounted for
        self._beacon: Beacon | None = None
        self._accounted = 0  # messages, intact or lost, as of that beacon

    def flush(self) -> None:
        """At the end of a stream."""
        super().flush()
        self._lose(bool(self._assembly or self._damaged))

    def _take(self, found: Found) -> None:
        self.heard |= not isinstance(found, Damaged)
        if isinstance(found, IntactFrame):
            self._take_frame(found)
        elif isinstance(found, Beacon):
            self._take_beacon(found)
        elif found.header and found.header.frames == 1:
            self._lose(1 + bool(self._assembly))
        else:
            self._damaged = True

    def _take_frame(self, frame: IntactFrame) -> None:
        """A driver resends from the first frame that it could not read back, so any may come twice."""
        header, assembly = frame.header, self._assembly
        if not (assembly and assembly.owns(header)):
            if header.number and self._delivered and self._delivered.owns(header):
                return
            self._lose(bool(assembly or (self._damaged and not header.number)))
            assembly = self._assembly = Assembly(header)
        assembly.payloads[header.number], self._delivered = frame.payload, None
        if assembly.complete:
            data, missing = assembly.message()
            self._lose(bool(missing))
            if not missing:
                self.intact, self._delivered = self.intact + 1, Assembly(header)
                self._deliver(data)

    def _take_beacon(self, beacon: Beacon) -> None:
        last, since = self._beacon, self.intact + self.lost - self._accounted
        sent = (beacon.sent - last.sent) % _WRAP if last else 0
        if last and last.run == beacon.run and sent < _WRAP // 2:
            self._lose(max(0, sent - since))
        elif last and last.run == beacon.run:  # its count has gone back, as when a recording is played again
            self._lose(bool(self._assembly or self._damaged))
            self._say("the transmitter has restarted")
        else:
            pending = int(bool(self._assembly or self._damaged))
            self._lose(max(pending, beacon.sent - since) if last else pending)
            earlier = 0 if last else max(0, beacon.sent - since - pending)
            self._say("a transmitter is on the line" + f"; it sent {earlier} message(s) before this" * bool(earlier))
        self._beacon, self._accounted, self._delivered = beacon, self.intact + self.lost, None

    def _lose(self, count: int) -> None:
        """Close whatever was in hand."""
        self._assembly, self._damaged, self.lost = None, False, self.lost + count
        if count:
            self._say(f"warning: {count:d} message(s) lost")
