"""The server's sockets: opening them, and telling the person who runs it about their peers."""

import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import zmq

from rtencoder.wire import defaults, ipc, refusals
from rtencoder.wire.endpoints import Context, Socket, attach, close_all, is_local
from rtencoder.wire.keys import Gate
from rtencoder.wire.peers import Peers
from rtencoder.wire.refusals import Refusal

_PATIENCE = 5  # ms that a send waits for room, before its caller checks for other work
_MOST_NOTES = 100
_PEERS = {"in": "PUSH (for a PUB sink, give --subscribe)", "out": "PULL", "control": "REQ or DEALER", "tap": "SUB"}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of the server's sockets. `connect` lists the roles, such as "in", that connect and do not bind."""

    input: str = defaults.IN
    output: str = defaults.OUT
    control: str = defaults.CONTROL
    tap: str | None = None
    connect: tuple[str, ...] = ()
    subscribe: bool = False
    queue: int = 8
    cut_off: int = defaults.CUT_OFF  # MiB. A longer frame cuts its sender off, before it is read
    spin: bool = False
    key: Path | None = None
    allow: tuple[Path, ...] = ()


class Sockets:
    """The server's sockets. The control thread owns `control` and calls `tend`; the pipeline's thread owns the rest."""

    def __init__(self, settings: Settings, say: Callable[[str], None]) -> None:
        self.endpoints: dict[str, str] = {}
        self.exposed: list[str] = []  # bound beyond this machine, without CURVE
        self.losses: deque[Refusal] = deque()  # for the pipeline to report
        self._settings, self._say, self._said = settings, say, set[str]()
        self._context: Context = zmq.Context()
        self._sockets: dict[str, Socket] = {}
        self._peers: dict[str, Peers] = {}
        self._dropped = {role: threading.Event() for role in settings.connect}
        self._tail = ipc.TailWatch(settings.input)
        try:
            self._gate = Gate(self._context, settings.key, settings.allow) if settings.key else None
            self.input = self._open("in", zmq.SUB if settings.subscribe else zmq.PULL, settings.input)
            self.output = self._open("out", zmq.PUSH, settings.output)
            self.control = self._open("control", zmq.ROUTER, settings.control)
            self.tap = self._open("tap", zmq.PUB, settings.tap) if settings.tap else None
            self.input.bind("inproc://wake")
            self.waker = self._context.socket(zmq.PUB if settings.subscribe else zmq.PUSH)
            self.waker.sndhwm = 1
            self.waker.connect("inproc://wake")
        except BaseException:
            self.close(None, 0)
            raise

    @property
    def watched(self) -> list[Socket]:
        """The event sockets to poll. When any of them is readable, `tend` has work to do."""
        return [peers.events for peers in self._peers.values()] + ([self._gate.requests] if self._gate else [])

    def tend(self) -> int:
        """Let in known keys, note what peers have done, and return the number of consumers."""
        for key in self._gate.answer() if self._gate else ():
            self._note(f"refused a client whose key is not among --allow: {key}")
        for role, peers in self._peers.items():
            peers.update()
            if peers.failures > peers.denials:
                kind = "PUB" if role == "in" and self._settings.subscribe else _PEERS[role]
                secured = "have this server's key" if self._gate else "not use CURVE"
                self._note(f"a peer of the {role} socket could not connect; it must be {kind}, and {secured}")
            if role in self._dropped and peers.gave_up():
                if not peers.failures:
                    cause = f"a frame was damaged, or past {self._settings.cut_off} MiB"
                    self.losses.append(Refusal("too_large", f"the {role} socket's peer was cut off: {cause}"))
                peers.forgive()
                self._dropped[role].set()
        if lost := self._tail.lost():
            self.losses.append(refusals.cut_short(lost))
        if (consumers := self._peers["out"].count) > 1:
            self._note(f"{consumers} consumers are connected, and each gets only some results; for copies, use --tap")
        self.reconnect("control")
        return consumers

    def reconnect(self, *roles: str) -> None:
        """Reconnect the sockets of these roles, if ZeroMQ has given up on them. The caller must own the sockets."""
        for role in roles:
            if role in self._dropped and self._dropped[role].is_set():
                self._dropped[role].clear()
                sock = self._sockets[role]
                if sock.type in (zmq.SUB, zmq.PUB):  # they ignore a second connection to one endpoint
                    with suppress(zmq.ZMQError):
                        sock.disconnect(self.endpoints[role])
                sock.connect(self.endpoints[role])

    def close(self, sending: Socket | None, seconds: float) -> bool:
        """Close all sockets. Return False if `sending` could not empty its queue within `seconds`."""
        for peers in self._peers.values():
            peers.close()
        return close_all(self._context, sending, seconds)

    def _note(self, text: str) -> None:
        if text not in self._said and len(self._said) < _MOST_NOTES:
            self._said.add(text)
            self._say(f"warning: {text}")

    def _open(self, role: str, kind: int, endpoint: str) -> Socket:
        sock, bind = self._context.socket(kind), role not in self._settings.connect
        sock.rcvhwm, sock.sndhwm = self._settings.queue, 64 if role == "tap" else self._settings.queue
        sock.maxmsgsize, sock.sndtimeo = self._settings.cut_off << 20, _PATIENCE
        if kind == zmq.PUSH and not bind:
            sock.immediate = True  # queue nothing for a peer that is not there
        if kind == zmq.ROUTER:
            sock.router_mandatory = True
        if kind == zmq.SUB:
            sock.subscribe(b"")
        if self._gate:
            self._gate.secure(sock)
        self._sockets[role] = sock
        self._peers[role] = Peers(sock, True, self._tail.see) if role == "in" else Peers(sock, True)
        self.endpoints[role] = attach(sock, endpoint, bind)
        if bind and not self._gate and not is_local(endpoint):
            self.exposed.append(endpoint)
        return sock
