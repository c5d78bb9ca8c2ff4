"""`receive -o`: decoding one message, or with `--follow` all of them."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from rtencoder.cli import options
from rtencoder.cli.options import say
from rtencoder.client.receiving import Reception
from rtencoder.common.arrays import Floats
from rtencoder.common.atomic import check_writable, naming, opened, replacing
from rtencoder.common.errors import RtencoderError
from rtencoder.files.signal import read_signal
from rtencoder.files.symbols import read_symbols
from rtencoder.files.table import Reading
from rtencoder.files.writing.samples import STANDARD
from rtencoder.kernels.values import Result
from rtencoder.link import diagnosis
from rtencoder.link.budget import LinkBudget
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.follower import Follower
from rtencoder.link.listening import follow, listen, listen_to_observer
from rtencoder.link.receiver import Receiver
from rtencoder.partition.model import Partition
from rtencoder.systems.signals import open_signal
from rtencoder.wire.line import describe_line
from rtencoder.wire.protocol import Message


class Messages:
    """Call one of the `read_` methods, and then `finish`. `given` holds the command's other options."""

    def __init__(self, partition: Partition, gap: float, guard: float, output: Path, given: dict[str, Any]) -> None:
        if output != STANDARD:
            check_writable(output)
        self._partition, self._output, self._given = partition, output, given
        self._name = "standard output" if output == STANDARD else str(output)
        self._code = Code(make_graph(partition, gap, guard))
        self._receiver, self._followers = Receiver(partition, self._code), list[Follower]()
        self._line: Message | None = None
        self._cause: Callable[[diagnosis.Outcome, Message | None], str] = diagnosis.cause_without_samples
        self._file: BinaryIO | None = None

    def read_replies(self, reception: Reception) -> None:
        """From a server."""
        if self._given["follow"]:
            self._followers = [self._new_follower(), self._new_follower()]
            reception.follow(self._followers[0], self._followers[1], self._given["stream"])
        else:
            self._receiver = reception.collect(self._receiver, self._given["stream"])
        self._line = reception.line

    def read_file(self, file: Path) -> None:
        """From a file of samples, or standard input."""
        partition, given, live = self._partition, self._given, file == STANDARD or not file.is_file()
        if given["waveform"]:
            self._read_waveform(file, Reading(**options.taken(given, Reading)), live)
        else:
            self._read_cycles(options.file_cycles(partition, file, given) or (), live)

    def read_symbols(self, file: Path) -> None:
        """From the symbols of an observer elsewhere."""
        self._read_cycles(read_symbols(file, self._partition.alphabet, say), file == STANDARD or not file.is_file())

    def _read_cycles(self, cycles: Iterable[Result], live: bool) -> None:
        if not self._given["follow"]:
            self._receiver = listen_to_observer(self._partition, self._code, cycles, live)
            return
        self._followers = [follower := self._new_follower()]
        with suppress(KeyboardInterrupt):
            for found in cycles:
                follower.feed(found, detected=True)
        follower.flush()

    def _read_waveform(self, file: Path, reading: Reading, live: bool) -> None:
        partition, given = self._partition, self._given
        signal = open_signal(partition, given["signal"], given["system"])
        chunks, resampled = read_signal(file, reading, signal.name, say)
        budget, excerpt = (
            LinkBudget(signal, partition, self._code, given["waveform"]),
            diagnosis.Excerpt(given["waveform"]),
        )

        def kept() -> Iterator[Floats]:
            for chunk in chunks:
                excerpt.add(chunk)
                yield chunk

        self._cause = partial(diagnosis.cause_of_loss, excerpt, budget, resampled)
        cylinders = budget.cylinders
        if given["follow"]:
            say("listening")
            self._followers, self._line = follow(partition, cylinders, kept(), resampled, self._new_follower)
        else:
            self._receiver, self._line = listen(partition, self._code, cylinders, kept(), resampled, live)

    def finish(self) -> None:
        """Write what is left to write, and say how it went. It is an error if anything was lost."""
        if self._file and self._output != STANDARD:
            self._file.close()
        receiver, line = self._receiver, self._line
        if line and line["cycles"]:
            say(describe_line(line, receiver.cycles_a_bit if receiver.header and receiver.header.length else None))
        if self._followers:
            self._finish_following()
            return
        outcome = diagnosis.outcome_of(receiver)
        if receiver.header is None:
            raise RtencoderError(
                f"no intact frame came, and {self._name} was not written: {self._cause(outcome, line)}"
            )
        if receiver.others:
            sizes = ", ".join(str(size) for size in sorted(other.length for other in receiver.others))
            say(f"warning: only the first message is decoded; {len(receiver.others)} more came, of {sizes} bytes")
        data, missing = receiver.message()
        if self._output == STANDARD:
            self._deliver(data)
        else:
            with replacing(self._output) as file:
                file.write(data)
        if missing:
            say(self._cause(outcome, line))
            spans = ", ".join(f"{span.start}-{span.stop - 1}" for span in missing)
            raise RtencoderError(
                f"{sum(map(len, missing))} of {len(data)} bytes are missing, and are zeros in {self._name}: "
                f"bytes {spans}"
            )
        repairs = f"{receiver.repaired} symbols repaired, {receiver.corrected} blocks corrected"
        say(f"wrote {self._name}: {len(data)} bytes, intact; {repairs}")

    def _finish_following(self) -> None:
        intact, lost = (sum(getattr(one, name) for one in self._followers) for name in ("intact", "lost"))
        heard, counts = any(one.heard for one in self._followers), f"{intact} message(s) intact, and {lost} lost"
        if lost or not heard:
            raise RtencoderError(f"{counts}: {self._cause(diagnosis.Outcome(heard or lost > 0), self._line)}")
        say(counts)

    def _new_follower(self) -> Follower:
        return Follower(self._partition, self._code, self._deliver, say)

    def _deliver(self, message: bytes) -> None:
        with naming(self._name):
            self._file = self._file or (sys.stdout.buffer if self._output == STANDARD else opened(self._output))
            self._file.write(message)
            self._file.flush()
