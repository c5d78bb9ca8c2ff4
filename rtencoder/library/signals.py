"""Encoding a whole trajectory or signal, as `rtencoder encode` does a file of one."""

from collections.abc import Iterable
from dataclasses import fields
from functools import lru_cache
from warnings import warn

import numpy as np
from numpy.typing import ArrayLike

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.files.observing import followed
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.detector import Detector
from rtencoder.frontend.encoded import encode_crossings, encode_sampled
from rtencoder.frontend.observation.observer import Observer, Oscillator
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.kernels.checks import Checker, new_memory
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.values import Located, as_numbers
from rtencoder.link.training import learn_any_run
from rtencoder.systems.catalogue import flow_of, plane_of
from rtencoder.systems.ode import ITERATES
from rtencoder.systems.signals import open_signal
from rtencoder.wire.line import NO_SIGNAL


def encode_states(encoder: Encoder, states: ArrayLike) -> Located:
    """See `Encoder.encode_states`."""
    rows, plane = as_columns(states, 3, "states"), plane_of(encoder.partition, encoder.system)
    return _checked(encoder, _joined(encode_crossings(encoder, plane, [rows], _tell)))


def encode_samples(encoder: Encoder, samples: ArrayLike, waveform: float | None, signal: str | None) -> Located:
    """See `Encoder.encode_samples`."""
    if waveform is None:
        if signal:
            raise RtencoderError("a signal's name needs `waveform`, its samples a cycle")
        return _checked(encoder, read_samples(encoder, samples))
    detector = Detector(_cylinders(encoder, signal, waveform), encoder)
    found = detector.feed(as_columns(samples, 1, "samples")[:, 0], last=True)
    if not detector.meter.cycles:
        raise RtencoderError(NO_SIGNAL)
    return _checked(encoder, found)


def read_samples(encoder: Encoder, samples: ArrayLike) -> Located:
    """The cycles in samples like those of the partition's recording, or in a map's iterates."""
    partition = encoder.partition
    if not partition.columns and partition.origin.labels != ITERATES:
        raise RtencoderError("this partition has no recording to go by; give `waveform`, the signal's samples a cycle")
    rows = as_columns(samples, len(partition.columns) or 1, "samples")
    if partition.fit:
        observer = Observer(Oscillator(partition, flow_of(partition, encoder.system), encoder.horizon))
        (found,) = followed([observer.feed(rows, last=True)], "the signal", _tell)
        return found
    if partition.front_end:
        points, index = Sampler(partition.front_end).feed(rows)
    else:
        points, index = np.hstack([rows[1:], rows[:-1]]), np.arange(1, len(rows))
    return _joined(encode_sampled(encoder, [(points, index, np.zeros(len(index), bool))]))


def as_columns(values: ArrayLike, count: int, what: str) -> Floats:
    """`values` as (n, count) floats."""
    rows = as_numbers(values, what).astype(float)
    rows = rows[:, None] if rows.ndim == 1 and count == 1 else rows
    if rows.ndim != 2 or rows.shape[1] != count:
        hint = "; transpose it, as in solution.y.T" * (rows.ndim == 2 and len(rows) == count)
        raise RtencoderError(f"{what} must have the shape (n, {count}), not {rows.shape}{hint}")
    return np.ascontiguousarray(rows)


@lru_cache(4)
def _cylinders(encoder: Encoder, signal: str | None, waveform: float) -> Cylinders:
    return learn_any_run(open_signal(encoder.partition, signal, encoder.system), encoder.partition, waveform)


def _joined(parts: Iterable[Located]) -> Located:
    whole = list(parts)
    return Located(*(np.concatenate([getattr(part, field.name) for part in whole]) for field in fields(Located)))


def _checked(encoder: Encoder, found: Located) -> Located:
    """With the flags that only a stream has."""
    Checker(encoder.partition).check(found, new_memory())
    return found


def _tell(note: str) -> None:
    warn(note.removeprefix("warning: "), RuntimeWarning, stacklevel=2)
