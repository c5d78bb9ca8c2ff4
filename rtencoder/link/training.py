"""The runs from which a detector learns an oscillator."""

from contextlib import suppress

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.detection.cylinders import FEWEST_SAMPLES, MOST_SAMPLES, Cylinders, TrainingSet
from rtencoder.frontend.detection.validation import validated_cylinders
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.transmitter import Transmitter
from rtencoder.partition.model import Partition
from rtencoder.systems.flow import DrivenFlow
from rtencoder.systems.free_run import run_free
from rtencoder.systems.signals import Signal

_SEED = 1 << 40  # chosen so that no transmitter is likely to repeat it

# Budgets: the detector's time is in proportion to its words.
_WORDS = 384  # with a drive
_STEERED_WORDS, _FREE_WORDS = 128, 256  # without


def learn_steered_run(signal: Signal, partition: Partition, code: Code, samples_a_cycle: float) -> Cylinders:
    """For messages only. Knowing that they avoid most of the attractor makes a better detector."""
    _check_rate(samples_a_cycle)
    return _learnt(signal, partition, [_steered(signal, partition, code)], samples_a_cycle, _STEERED_WORDS)


def learn_any_run(signal: Signal, partition: Partition, samples_a_cycle: float) -> Cylinders:
    """For a free run, and for messages too, which may often go where a free run seldom does."""
    _check_rate(samples_a_cycle)
    runs = [np.concatenate(list(run_free(signal.flow, partition, _SEED, _length(signal))))]
    with suppress(RtencoderError):  # not every attractor can carry a message
        runs.append(_steered(signal, partition, Code(make_graph(partition))))
    return _learnt(signal, partition, runs, samples_a_cycle, _FREE_WORDS)


def _learnt(signal: Signal, partition: Partition, runs: list[Floats], cycle: float, unclocked_words: int) -> Cylinders:
    """Without a drive's clock each word is scored at every sample, not once a cycle, so fewer can be afforded."""
    words = _WORDS if isinstance(signal.flow, DrivenFlow) else unclocked_words
    return validated_cylinders(TrainingSet(signal, partition, runs, cycle, words))


def _steered(signal: Signal, partition: Partition, code: Code) -> Floats:
    return Transmitter(signal.flow, partition, code, _SEED).random_run(_length(signal) // 2)


def _length(signal: Signal) -> int:
    """Cycles: about a second's worth."""
    return int(np.clip(2.5e7 / signal.flow.cost, 40_000, 120_000))


def _check_rate(samples_a_cycle: float) -> None:
    if not FEWEST_SAMPLES <= samples_a_cycle <= MOST_SAMPLES:
        raise RtencoderError(
            f"the detector needs {FEWEST_SAMPLES} to {MOST_SAMPLES} samples a cycle, not {samples_a_cycle:g}"
        )
