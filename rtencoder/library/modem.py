"""`rtencoder.Modem`, which turns a message into a chaotic waveform and back."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.library.signals import as_columns
from rtencoder.link.budget import LinkBudget
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.defaults import GAP, GUARD
from rtencoder.link.diagnosis import Excerpt, cause_of_loss, outcome_of
from rtencoder.link.frames import as_message
from rtencoder.link.listening import listen
from rtencoder.link.transmitter import Transmitter
from rtencoder.partition.model import Partition
from rtencoder.systems.catalogue import SystemLike
from rtencoder.systems.signals import mean_cycle, open_signal


class Modem:
    """Converts a message to one `signal` of the steered oscillator, at `samples` samples a cycle, and back.

    It is the link of `transmit --waveform` and `receive --input`, so either end may be the command.
    """

    def __init__(
        self,
        partition: Partition,
        samples: float = 32,
        signal: str | None = None,
        *,
        system: SystemLike | None = None,
        gap: float = GAP,
        guard: float = GUARD,
    ) -> None:
        self._partition, sent = partition, open_signal(partition, signal, system)
        self._link = LinkBudget(sent, partition, Code(make_graph(partition, gap, guard)), samples)
        self._link.check()
        self._made_from = partition, samples, signal, sent.flow.system, gap, guard

    def __getstate__(self) -> tuple[Any, ...]:
        return self._made_from

    def __setstate__(self, made_from: tuple[Any, ...]) -> None:
        partition, samples, signal, system, gap, guard = made_from
        Modem.__init__(self, partition, samples, signal, system=system, gap=gap, guard=guard)

    def modulate(self, message: bytes, seed: int = 0) -> Floats:
        """Return the waveform that carries `message`, in the signal's units. `seed` chooses the initial state."""
        link, flow = self._link, self._link.signal.flow
        points = Transmitter(flow, self._partition, link.code, seed).send(as_message(message))
        parts = waveform(link.signal, points, link.cycle, mean_cycle(flow, self._partition))
        return np.concatenate([samples for samples, _ in parts])

    def demodulate(self, samples: ArrayLike) -> bytes:
        """Return the first message in `samples`, verified as intact, or raise an error that names the likely cause."""
        link, heard = self._link, as_columns(samples, 1, "samples")[:, 0]
        receiver, line = listen(self._partition, link.code, link.cylinders, [heard], ended_by=())
        if receiver.complete and not (whole := receiver.message())[1]:
            return whole[0]
        excerpt = Excerpt(link.cycle)
        excerpt.add(heard)
        raise RtencoderError(f"no intact message came: {cause_of_loss(excerpt, link, 1.0, outcome_of(receiver), line)}")
