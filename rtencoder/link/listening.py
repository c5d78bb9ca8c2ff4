"""Receiving a message from a waveform, with no server."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.detector import Detector
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.values import Result
from rtencoder.link.code import Code
from rtencoder.link.follower import Follower
from rtencoder.link.receiver import Receiver
from rtencoder.partition.model import Partition


def listen(
    partition: Partition,
    code: Code,
    cylinders: Cylinders,
    chunks: Iterable[Floats],
    resampled: float = 1.0,
    live: bool = False,
    ended_by: tuple[type[BaseException], ...] = (KeyboardInterrupt,),
) -> tuple[Receiver, dict[str, Any]]:
    """Read samples until they end, or Ctrl-C; if `live`, until the message is complete at the latest.

    Returns the receiver and its line's report.
    A symmetric signal is read in both polarities, until one gives a frame.
    """
    candidates = [(detector, Receiver(partition, code)) for detector in _detectors(partition, cylinders, resampled)]
    with suppress(*ended_by):  # what has come is still worth keeping
        for chunk in chunks:
            for detector, receiver in candidates:
                receiver.feed(detector.feed(chunk), detected=True)
            candidates = [candidate for candidate in candidates if candidate[1].header][:1] or candidates
            if live and candidates[0][1].complete:
                break
    for detector, receiver in candidates:
        receiver.feed(detector.feed(np.zeros(0), last=True), detected=True)
        receiver.flush()
    detector, receiver = max(
        candidates,
        key=lambda candidate: (
            candidate[1].header is not None,
            candidate[1].cut_short,
            candidate[1].damaged,
            candidate[0].meter.cycles,
        ),
    )
    return receiver, detector.meter.report()


def follow(
    partition: Partition,
    cylinders: Cylinders,
    chunks: Iterable[Floats],
    resampled: float,
    new_follower: Callable[[], Follower],
) -> tuple[list[Follower], dict[str, Any]]:
    """Receive every message, until the samples end or Ctrl-C. Return the followers and the line's report.

    A symmetric signal gets a follower for each polarity. The one with the wrong polarity finds nothing.
    """
    candidates = [(detector, new_follower()) for detector in _detectors(partition, cylinders, resampled)]
    with suppress(KeyboardInterrupt):
        for chunk in chunks:
            for detector, follower in candidates:
                follower.feed(detector.feed(chunk), detected=True)
    for detector, follower in candidates:
        follower.feed(detector.feed(np.zeros(0), last=True), detected=True)
        follower.flush()
    best = max(candidates, key=lambda candidate: (candidate[1].heard, candidate[0].meter.cycles))
    return [follower for _, follower in candidates], best[0].meter.report()


def _detectors(partition: Partition, cylinders: Cylinders, resampled: float) -> list[Detector]:
    """Return one detector that finds the signal's polarity; or one for each polarity, if the signal cannot show it."""
    encoder = Encoder(partition, horizon=0)
    polarities = [(1,), (-1,)] if cylinders.ambiguous else [(1, -1)]
    return [Detector(cylinders, encoder, resampled, signs) for signs in polarities]


def listen_to_observer(partition: Partition, code: Code, results: Iterable[Result], live: bool = False) -> Receiver:
    """Receive a message from the points that an observer has found, stopping as `listen` does."""
    receiver = Receiver(partition, code)
    with suppress(KeyboardInterrupt):
        for result in results:
            receiver.feed(result, detected=True)
            if live and receiver.complete:
                break
    receiver.flush()
    return receiver
