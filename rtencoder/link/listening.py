"""Receiving a message from a waveform, with no server."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from rtencoder.arrays import Floats
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.detector import Detector
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.values import Result
from rtencoder.link.code import Code
from rtencoder.link.receiver import Receiver
from rtencoder.partition.model import Partition


def listen(
    partition: Partition,
    code: Code,
    cylinders: Cylinders,
    chunks: Iterable[Floats],
    resampled: float = 1.0,
    live: bool = False,
) -> tuple[Receiver, dict[str, Any]]:
    """Read samples until they end, or Ctrl-C; if `live`, until the message is complete at the latest.

    Returns the receiver and its line's report. A symmetric signal is read both ways up, until one gives a frame.
    """
    encoder = Encoder(partition, horizon=0)
    rivals = [
        (Detector(cylinders, encoder, resampled, signs), Receiver(partition, code))
        for signs in ([(1,), (-1,)] if cylinders.ambiguous else [(1, -1)])
    ]
    with suppress(KeyboardInterrupt):  # what has come is still worth keeping
        for chunk in chunks:
            for detector, receiver in rivals:
                receiver.feed(detector.feed(chunk), detected=True)
            rivals = [rival for rival in rivals if rival[1].header][:1] or rivals
            if live and rivals[0][1].complete:
                break
    for detector, receiver in rivals:
        receiver.feed(detector.feed(np.zeros(0), last=True), detected=True)
        receiver.flush()
    detector, receiver = max(rivals, key=lambda rival: (rival[1].header is not None, rival[0].meter.cycles))
    return receiver, detector.meter.report()


def listen_to_observer(partition: Partition, code: Code, results: Iterable[Result], live: bool = False) -> Receiver:
    """The same for the points of a fitted oscillator."""
    receiver = Receiver(partition, code)
    with suppress(KeyboardInterrupt):
        for result in results:
            receiver.feed(result)
            if live and receiver.complete:
                break
    receiver.flush()
    return receiver
