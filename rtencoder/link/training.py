"""Simulated runs of an oscillator, on which a detector is trained."""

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

_SEED = 1 << 40  # no transmitter is likely to use the same

# The most words that a detector may have. Its running time is in proportion to them.
_CLOCKED_WORDS = 384  # with a periodic drive
_STEERED_WORDS = 128  # without one, for messages only
_FREE_WORDS = 256  # without one, for any run


def learn_steered_run(signal: Signal, partition: Partition, code: Code, samples_a_cycle: float) -> Cylinders:
    """Train a detector for messages only. Knowing that they avoid most of the attractor makes it better."""
    _check_rate(samples_a_cycle)
    return _train(signal, partition, [_steered_run(signal, partition, code)], samples_a_cycle, _STEERED_WORDS)


def learn_any_run(signal: Signal, partition: Partition, samples_a_cycle: float) -> Cylinders:
    """Train a detector for a free run and for messages too, which may often go where a free run seldom does."""
    _check_rate(samples_a_cycle)
    runs = [np.concatenate(list(run_free(signal.flow, partition, _SEED, _training_cycles(signal))))]
    with suppress(RtencoderError):  # not every attractor can carry a message
        runs.append(_steered_run(signal, partition, Code(make_graph(partition))))
    return _train(signal, partition, runs, samples_a_cycle, _FREE_WORDS)


def _train(signal: Signal, partition: Partition, runs: list[Floats], cycle: float, unclocked_words: int) -> Cylinders:
    """Train and validate a detector on `runs`, at `cycle` samples a cycle.

    Without a drive's clock, each word is scored at every sample and not once a cycle, so fewer can be afforded.
    """
    words = _CLOCKED_WORDS if isinstance(signal.flow, DrivenFlow) else unclocked_words
    return validated_cylinders(TrainingSet(signal, partition, runs, cycle, words))


def _steered_run(signal: Signal, partition: Partition, code: Code) -> Floats:
    """Return the section states of a run that carries random bytes."""
    return Transmitter(signal.flow, partition, code, _SEED).random_run(_training_cycles(signal) // 2)


def _training_cycles(signal: Signal) -> int:
    """Return the number of cycles to train on, which take about a second to simulate."""
    return int(np.clip(2.5e7 / signal.flow.cost, 40_000, 120_000))


def _check_rate(samples_a_cycle: float) -> None:
    if not FEWEST_SAMPLES <= samples_a_cycle <= MOST_SAMPLES:
        raise RtencoderError(
            f"the detector needs {FEWEST_SAMPLES} to {MOST_SAMPLES} samples a cycle, not {samples_a_cycle:g}"
        )
