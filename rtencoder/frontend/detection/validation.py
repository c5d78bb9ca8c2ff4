"""Trying a detector on a clean run that it has not learnt from, to see what it can be trusted with."""

from dataclasses import replace

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.detection.cylinders import FINEST, Cylinders, TrainingSet, learn
from rtencoder.frontend.detection.detector import Detector
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.kernels.encoder import Encoder
from rtencoder.partition.model import points_of
from rtencoder.systems.signals import mean_cycle

# Tuned on the presets' signals.
_KEPT_BACK = 5  # one part in this many of each run
_DENSEST = 64  # samples a cycle; more would tell no more
_SLIDING = 1.0007  # of the clock, so that samples fall at every phase
_COARSE = 0.001  # a share of wrong symbols that a higher rate may lower
_HELPED = 0.6  # the share of them that a higher rate leaves, at most, if they were due to timing
_USELESS = 0.5  # of flagged ones, beyond which the signal is refused


def validated_cylinders(whole: TrainingSet) -> Cylinders:
    """Learn from most of each run. Every word that is then misread in the rest is marked as rough."""
    signal, training = whole.signal, whole._replace(runs=[run[: -len(run) // _KEPT_BACK] for run in whole.runs])
    held_out = [run[len(learnt) :] for run, learnt in zip(whole.runs, training.runs, strict=True)]
    cylinders, wrong, flagged = _validate(training, held_out)
    # Without a clock a cycle can end only at a sample. Near a fold, that error outweighs what tells symbols apart.
    before = 1.0
    while _COARSE < wrong < _HELPED * before and not cylinders.clocked and cylinders.rate < FINEST:
        before, rate = wrong, FINEST // 2 if cylinders.rate < FINEST // 2 else FINEST
        cylinders, wrong, flagged = _validate(training._replace(least_rate=rate), held_out)
    if flagged > _USELESS:
        raise RtencoderError(
            f"the signal {signal.name} does not show the symbols of {signal.flow.name}: even without noise, "
            f"{flagged:.0%} would be flagged at {cylinders.cycle:g} samples a cycle. Try another --signal"
        )
    return cylinders


def _validate(training: TrainingSet, held_out: list[Floats]) -> tuple[Cylinders, float, float]:
    """The cylinders, and the shares of symbols that are wrong and flagged."""
    signal, partition = training.signal, training.partition
    cylinders, encoder = learn(training), Encoder(partition, horizon=0)
    tried, rough = replace(cylinders, cycle=min(cylinders.cycle, _DENSEST)), cylinders.rough.copy()
    read, wrong = [], []
    for points in held_out:
        parts = waveform(signal, [points], tried.cycle * _SLIDING, mean_cycle(signal.flow, partition))
        samples, lengths = map(np.concatenate, zip(*parts, strict=True))
        detector = Detector(tried, encoder, signs=(1,))
        found = detector.feed(samples, last=True)
        sent = np.searchsorted(np.cumsum(lengths) - lengths / 2, found.index).clip(max=len(points) - 1)
        slipped = np.diff(sent, prepend=sent[0] - 1) != 1
        wrong.append(
            ((found.symbols != encoder.encode(points_of(points)).symbols[sent]) | slipped) & (detector.words >= 0)
        )
        rough[detector.words[wrong[-1]]] = True
        read.append(found)
    flagged = np.concatenate([found.flags != 0 for found in read])
    return replace(cylinders, rough=rough), float(np.concatenate(wrong).mean()), float(flagged.mean())
