"""A driver for a process outside: samples come, and inputs go, as little-endian float32."""

import io
from collections.abc import Callable

import numpy as np
import zmq

from rtencoder.common.errors import RtencoderError
from rtencoder.drive.driver import Driver
from rtencoder.wire.endpoints import attach, is_local

_MOST = 1 << 20  # bytes in a frame, or in one read, by the format


class Relay:
    """Takes samples through a driver, and tells `say` of each change in its status."""

    def __init__(self, driver: Driver, channels: int, say: Callable[[str], None]) -> None:
        self.driver, self.row, self.samples, self.say = driver, 4 * channels, 0, say
        self._channels, self._status = channels, ""

    @property
    def going(self) -> bool:
        """Whether there is more to send, and it still can."""
        return self.driver.busy and not self.driver.fault

    def inputs(self, data: bytes) -> bytes:
        """One for each whole sample. Once it is no longer `going`, they are at rest."""
        driver, samples = self.driver, np.frombuffer(data, "<f4")
        values = []
        for sample in (samples if self._channels == 1 else samples.reshape(-1, self._channels)).tolist():
            values.append(driver.step(sample) if self.going else driver.rest)
            self.samples += 1
            if driver.status != self._status:
                self._status = driver.status
                self.say(f"sample {self.samples}: {driver.status}")
        wanted = np.array(values)
        single = wanted.astype("<f4")
        beyond = np.abs(single - np.float64(driver.rest)) > np.abs(
            wanted - driver.rest
        )  # rounding must not pass the limit
        return np.where(
            beyond & (wanted != driver.rest), np.nextafter(single, np.float32(driver.rest)), single
        ).tobytes()

    def conclude(self) -> None:
        """Raise unless all has gone."""
        if self.driver.busy:
            raise RtencoderError(
                self.driver.fault or f"the samples ended after {self.samples}, before the message had gone"
            )


def over_pipes(relay: Relay, source: io.BufferedReader, sink: io.BufferedWriter) -> None:
    """Each sample is answered as soon as it has come. The last input is at rest."""
    data = b""
    while relay.going and (more := source.read1(_MOST)):
        data += more
        whole = len(data) - len(data) % relay.row
        sink.write(relay.inputs(data[:whole]))
        sink.flush()
        data = data[whole:]
    try:
        sink.write(np.array([relay.driver.rest], "<f4").tobytes())
        sink.flush()
    except BrokenPipeError:  # the other end has gone, and has no input left to rest
        pass


def over_socket(relay: Relay, endpoint: str, timeout: float) -> None:
    """A REP socket answers each frame of samples with as many inputs. An empty answer means: rest, and stop."""
    with zmq.Context() as context, context.socket(zmq.REP) as sock:
        sock.linger, sock.maxmsgsize = 1000, _MOST
        endpoint = attach(sock, endpoint, bind=True)
        if not is_local(endpoint):
            relay.say(f"warning: {endpoint} is open to other machines, unencrypted and to anyone")
        relay.say(f"ready {endpoint}")
        while sock.poll(round(1000 * timeout) if relay.samples else None):
            data, *others = sock.recv_multipart()
            sound = bool(data) and not others and not len(data) % relay.row
            answer = relay.inputs(data) if sound and relay.going else b""
            sock.send(answer)
            if data and not sound:
                raise RtencoderError(
                    f"a request must be one frame of whole samples, {relay.row} bytes each; it had {len(data)} bytes"
                    + f", and {len(others)} more frame(s)" * bool(others)
                )
            if not answer:
                return
        relay.say(f"no sample came for {timeout:g} s")
