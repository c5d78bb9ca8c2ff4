"""Receiving every message of a live link as it arrives, and reporting each that was lost."""

from collections.abc import Callable

from rtencoder.link.code import Code
from rtencoder.link.receiver import Demodulator, MessageAssembly
from rtencoder.link.repair import warm_up
from rtencoder.link.scanner import Beacon, DamagedFrame, IntactFrame, ScanResult
from rtencoder.partition.model import Partition

_COUNT_MODULUS = 1 << 16  # the modulus of a beacon's count; part of the format


class Follower(Demodulator):
    """Passes each intact message to `deliver`, and each notice for the user to `say`.

    The transmitter's beacons carry its count of messages, so even a message of which nothing was received counts as
    lost.
    """

    def __init__(
        self, partition: Partition, code: Code, deliver: Callable[[bytes], None], say: Callable[[str], None]
    ) -> None:
        super().__init__(partition, code, eager=True)
        warm_up()
        self.intact = self.lost = 0
        self.heard = False  # whether any frame or beacon has been intact
        self._deliver, self._say = deliver, say
        self._assembly: MessageAssembly | None = None
        self._delivered: MessageAssembly | None = None  # the last message, until a beacon or another frame comes
        self._damaged = False  # whether a damaged frame has yet to be counted
        self._beacon: Beacon | None = None
        self._accounted = 0  # the number of messages, intact or lost, as of that beacon

    def flush(self) -> None:
        """Finish at the end of a stream. A message that is still incomplete counts as lost."""
        super().flush()
        self._count_lost(bool(self._assembly or self._damaged))

    def _take(self, found: ScanResult) -> None:
        self.heard |= not isinstance(found, DamagedFrame)
        if isinstance(found, IntactFrame):
            self._take_frame(found)
        elif isinstance(found, Beacon):
            self._take_beacon(found)
        elif found.header and found.header.frames == 1:
            self._count_lost(1 + bool(self._assembly))
        else:
            self._damaged = True

    def _take_frame(self, frame: IntactFrame) -> None:
        """Add a frame to its message, and deliver the message if it is complete.

        A driver resends from the first frame that it could not read back, so any frame may come twice.
        """
        header, assembly = frame.header, self._assembly
        if not (assembly and assembly.owns(header)):
            if header.number and self._delivered and self._delivered.owns(header):
                return
            self._count_lost(bool(assembly or (self._damaged and not header.number)))
            assembly = self._assembly = MessageAssembly(header)
        assembly.payloads[header.number], self._delivered = frame.payload, None
        if assembly.complete:
            data, missing = assembly.message()
            self._count_lost(bool(missing))
            if not missing:
                self.intact += 1
                self._delivered = MessageAssembly(header)
                self._deliver(data)

    def _take_beacon(self, beacon: Beacon) -> None:
        """Compare the beacon's count with the messages seen since the last beacon, and count the rest as lost."""
        last = self._beacon
        since = self.intact + self.lost - self._accounted
        sent = (beacon.sent - last.sent) % _COUNT_MODULUS if last else 0
        if last and last.run == beacon.run and sent < _COUNT_MODULUS // 2:
            self._count_lost(max(0, sent - since))
        elif last and last.run == beacon.run:  # its count has gone back, as when a recording is played again
            self._count_lost(bool(self._assembly or self._damaged))
            self._say("the transmitter has restarted")
        else:
            pending = int(bool(self._assembly or self._damaged))
            self._count_lost(max(pending, beacon.sent - since) if last else pending)
            earlier = 0 if last else max(0, beacon.sent - since - pending)
            self._say("a transmitter is on the line" + f"; it sent {earlier} message(s) before this" * bool(earlier))
        self._beacon = beacon
        self._accounted = self.intact + self.lost
        self._delivered = None

    def _count_lost(self, count: int) -> None:
        """Discard any incomplete message, and report `count` messages as lost."""
        self._assembly = None
        self._damaged = False
        self.lost += count
        if count:
            self._say(f"warning: {count:d} message(s) lost")
