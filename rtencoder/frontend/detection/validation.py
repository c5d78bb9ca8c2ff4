"""Validation: running a detector on noiseless data that it was not trained on, to find the words that it misreads."""

from dataclasses import replace

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.detection.cylinders import MAX_RATE, Cylinders, TrainingSet, learn
from rtencoder.frontend.detection.detector import Detector
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.kernels.encoder import Encoder
from rtencoder.partition.model import points_of
from rtencoder.systems.signals import mean_cycle

_HELD_OUT_PARTS = 5  # one part in this many of each run is held out
_MAX_SAMPLES_PER_CYCLE = 64  # in the test signal; more would show nothing new
_CLOCK_RATIO = 1.0007  # the test signal's clock is slightly off, so that its samples fall at every phase
# Above this share of wrong symbols, a higher rate is tried. A lower share would slow the detector for little gain; a
# higher one would leave more words flagged.
_ACCEPTABLE_ERROR_RATE = 0.001
_REQUIRED_ERROR_RATIO = 0.6  # if a higher rate leaves more than this share of the errors, timing is not their cause
_MAX_FLAGGED = 0.5  # a signal is refused if more than this share of its symbols is flagged


def validated_cylinders(whole: TrainingSet) -> Cylinders:
    """Learn cylinders from most of each run, and mark as rough every word that is misread in the rest."""
    signal = whole.signal
    training = whole._replace(runs=[run[: -len(run) // _HELD_OUT_PARTS] for run in whole.runs])
    held_out = [run[len(learnt) :] for run, learnt in zip(whole.runs, training.runs, strict=True)]
    cylinders, wrong, flagged = _validate(training, held_out)
    # Without a clock a cycle can end only at a sample. Near a fold, that error outweighs what tells symbols apart.
    previous_wrong = 1.0
    while (
        _ACCEPTABLE_ERROR_RATE < wrong < _REQUIRED_ERROR_RATIO * previous_wrong
        and not cylinders.clocked
        and cylinders.rate < MAX_RATE
    ):
        previous_wrong = wrong
        rate = MAX_RATE // 2 if cylinders.rate < MAX_RATE // 2 else MAX_RATE
        cylinders, wrong, flagged = _validate(training._replace(least_rate=rate), held_out)
    if flagged > _MAX_FLAGGED:
        raise RtencoderError(
            f"the signal {signal.name} does not show the symbols of {signal.flow.name}: even without noise, "
            f"{flagged:.0%} would be flagged at {cylinders.cycle:g} samples a cycle. Try another --signal"
        )
    return cylinders


def _validate(training: TrainingSet, held_out: list[Floats]) -> tuple[Cylinders, float, float]:
    """Learn cylinders and test them on `held_out`. Returns them, and the shares of wrong and of flagged symbols."""
    signal, partition = training.signal, training.partition
    cylinders, encoder = learn(training), Encoder(partition, horizon=0)
    tried, rough = replace(cylinders, cycle=min(cylinders.cycle, _MAX_SAMPLES_PER_CYCLE)), cylinders.rough.copy()
    read, wrong = [], []
    for points in held_out:
        parts = waveform(signal, [points], tried.cycle * _CLOCK_RATIO, mean_cycle(signal.flow, partition))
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
