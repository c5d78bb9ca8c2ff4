"""What the detector knows of an oscillator: the mean waveform of each small cylinder, learnt from a run.

A cylinder is the set of section points that share a word of past and future symbols. Under a generating partition its
points lie together (Plumecoq and Lefranc II, section VI), so their cycles look alike. The words therefore act as a
code, and each one's mean waveform as its matched filter.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Bools, Bytes, Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.detection.readout import Readout, learn_readout
from rtencoder.frontend.detection.resampling import make_filter
from rtencoder.frontend.detection.words import choose_words, transitions
from rtencoder.frontend.points_to_samples import cubic, waveform
from rtencoder.jit import compiled
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import UNCERTAIN
from rtencoder.partition.model import Partition, points_of
from rtencoder.partition.words import codes
from rtencoder.systems.flow import DrivenFlow, Flow
from rtencoder.systems.signals import Signal, mean_cycle

# Chosen: the limits that docs/one-wire.md states.
BEHIND, AHEAD = 3, 1  # cycles round a cylinder's own, from which a channel may bring something into it
FEWEST_SAMPLES, MOST_SAMPLES = 4, 4096  # a cycle
FINEST = 64  # of the detector's rates

# Tuned on the presets' signals.
_PASTS = 12  # the most that the symbols before a point are split into
_DENSE = FINEST  # samples a cycle of the run
_RATES = 8, 12, 16, 24, 32  # samples a cycle at which the detector may work
_UNCLOCKED_RATE = 16  # at least, since a cycle can end only between two samples
_CUT_OFF = 0.003  # the share of the signal's power that the detector's rate may leave out
_LONGEST = 8  # mean cycles
_AVERAGED = 300  # cycles for each mean waveform
_LATE = 1.0, 0.1  # samples by which a cycle's end may be misplaced, without a clock and with one
_THIN = 0.01  # of a cylinder's length: a width that shows nothing of its hidden coordinates
_EDGE = 64  # cycles of the run that are only context
_SKEWED = 0.06  # a third moment beyond this shows which way up a signal is


@dataclass(frozen=True, eq=False)
class Cylinders:
    """One row for each word, the longest cycle first. Waveforms are in standard deviations from the signal's mean."""

    signal: str
    flow: Flow
    cycle: float  # the input's nominal samples a mean cycle
    rate: int  # the detector's samples a mean cycle, and its unit of time
    band: float  # the rate whose band the waveforms fill; lower if the input is coarse
    clocked: bool  # whether a drive makes all cycles equally long
    mirror: Bytes | None  # if the negative of a waveform is one too: the symbol that it has, for each symbol
    symbols: Bytes
    points: Floats  # a typical one
    rough: Bools  # whether it reaches into the uncertain region, or may last long enough to hide another cycle
    shares: Floats  # of the run
    before: Ints  # see `transitions`
    surprise: Floats
    durations: Floats
    jitters: Floats  # the standard deviations of the durations
    shapes: Floats  # backwards in time, from AHEAD cycles after the cycle's end to BEHIND before the longest's start
    spreads: Floats  # the mean squared distance of a cycle from the shape
    readout: Readout
    hidden: Floats  # [word, 3, coordinate]: the hidden coordinates, as linear in 1, x and y over its cylinder

    @property
    def ambiguous(self) -> bool:
        """Whether the symbols depend on a sign that the signal cannot show."""
        return self.mirror is not None and bool((self.mirror != np.arange(len(self.mirror))).any())


class TrainingSet(NamedTuple):
    """What cylinders are learnt from, and for."""

    signal: Signal
    partition: Partition
    runs: list[Floats]  # of section states; the first shows whether the signal is symmetric
    samples_a_cycle: float  # of the input
    words: int
    least_rate: int = 0  # whatever the signal's band; at most FINEST


def learn(training: TrainingSet) -> Cylinders:
    """The cylinders that the training runs pass through."""
    signal, partition, runs, samples_a_cycle = training[:4]
    states = np.concatenate(runs)
    points = points_of(states)
    parts = waveform(signal, [states], _DENSE, mean_cycle(signal.flow, partition))
    dense, lengths = map(np.concatenate, zip(*parts, strict=True))
    deviation = float(dense.std())
    if not deviation > 1e-12 * np.abs(dense).max():
        raise RtencoderError(f"the signal {signal.name} is constant on the attractor")
    dense -= dense.mean()
    dense /= deviation
    clocked = isinstance(signal.flow, DrivenFlow)
    rate = max(_rate_for(dense, samples_a_cycle), training.least_rate, 0 if clocked else _UNCLOCKED_RATE)
    band, step = min(rate, samples_a_cycle), _DENSE / rate
    taps = make_filter(_DENSE / band)[0, :-1]
    dense, ends = np.convolve(dense, taps, "same"), np.cumsum(lengths)

    encoded = Encoder(partition, horizon=0).encode(points)
    symbols = encoded.symbols
    letters = symbols + np.uint8(partition.alphabet * signal.alternates) * (np.arange(len(points)) % 2).astype(np.uint8)
    past = _past(symbols, partition.alphabet)
    cycles = np.arange(_EDGE, len(points) - _EDGE)
    own = _sampled_back(dense, ends[cycles], 2 * step, 3 * rate // 4)  # a cycle and a half, so that lengths count
    words, run = choose_words(letters[cycles - past], own[:, : rate // 2] if clocked else own, past + 2, training.words)
    cycles = cycles[: len(run)]
    durations = np.minimum(lengths[cycles] / step, _LONGEST * rate)
    counts = np.bincount(run)
    order = np.argsort(-np.bincount(run, durations) / counts, kind="stable")
    run, counts = np.argsort(order)[run], counts[order]

    members = np.split(np.argsort(run, kind="stable"), np.cumsum(counts)[:-1])
    means = np.bincount(run, durations) / counts
    span = max(2, round(means.max())) + 1 + (AHEAD + BEHIND) * rate
    shapes, spreads, typical = np.empty((len(counts), span)), np.empty(len(counts)), []
    readouts, hidden, rng = [], [], np.random.default_rng(0)
    for word, some in enumerate(cycles[all_of_them[:_AVERAGED]] for all_of_them in members):
        rows = _sampled_back(dense, ends[some] + (AHEAD * rate - 0.5) * step, step, span)
        shapes[word], spreads[word] = rows.mean(axis=0), rows[:, AHEAD * rate :][:, : round(means[word])].var(0).sum()
        unit = partition.frame.to_unit(points[some])
        typical.append(some[((unit - unit.mean(axis=0)) ** 2).sum(axis=1).argmin()])
        hidden.append(_linear_in_point(unit, states[some, 2:]))
        late, size = _LATE[clocked] * rng.uniform(-1, 1, len(some)), max(1, round(means[word]))
        rows = _sampled_back(dense, ends[some] + (late - 0.5) * step, step, size)
        readouts.append(learn_readout(rows, shapes[word, AHEAD * rate :][:size], unit, max(1, round(means.max()))))
    jitters = np.sqrt(np.bincount(run, (durations - means[run]) ** 2) / counts)
    odd = (encoded.flags[cycles] & UNCERTAIN > 0) | (durations - means[run] > means.min() / 2)
    first = dense[: int(ends[len(runs[0]) - 1])]
    symmetric, centre = _is_symmetric(first), first.mean()
    return Cylinders(
        signal.name,
        signal.flow,
        samples_a_cycle,
        rate,
        band,
        clocked,
        _mirror(shapes[:, : 3 * rate] - centre, symbols[typical], counts, partition.alphabet) if symmetric else None,
        symbols[typical],
        points[typical],
        np.bincount(run, odd) > 0,
        counts / len(run),
        *transitions([words[number] for number in order], run),
        means,
        jitters,
        shapes,
        spreads,
        Readout(*map(np.array, zip(*readouts, strict=True))),
        np.array(hidden),
    )


def _linear_in_point(unit: Floats, values: Floats) -> Floats:
    """The coefficients of 1, x and y. A cylinder may be a thin line, across which no slope is taken."""
    centre, mean = unit.mean(axis=0), values.mean(axis=0)
    slopes = np.linalg.pinv(unit - centre, _THIN) @ (values - mean)
    return np.vstack([mean - centre @ slopes, slopes])


def _rate_for(dense: Floats, samples_a_cycle: float) -> int:
    """The lowest rate that keeps the signal's power, or all that the input can hold of it."""
    cycles = 64
    count = min(256, len(dense) // (cycles * _DENSE))  # a steered run's cycles may be shorter than a free one's
    pieces = dense[: count * cycles * _DENSE].reshape(count, -1)
    power = (np.abs(np.fft.rfft(pieces * np.hanning(pieces.shape[1]))) ** 2).sum(axis=0)
    for rate in _RATES:
        if rate >= samples_a_cycle or power[int(0.45 * rate * cycles) :].sum() < _CUT_OFF * power.sum():
            break
    return rate


def _past(symbols: Bytes, alphabet: int) -> int:
    """How many of a word's symbols lie behind its points."""
    return max(n for n in range(1, 5) if n == 1 or len(np.unique(codes(symbols, alphabet, n))) <= _PASTS)


def _is_symmetric(dense: Floats) -> bool:
    x = dense[:: _DENSE // 8]
    x = (x - x.mean()) / x.std()
    moments = [np.mean(x[:-8] ** 2 * x[lag : len(x) - 8 + lag]) for lag in range(9)]
    moments += [np.mean(x[8:] ** 2 * x[8 - lag : len(x) - lag]) for lag in range(1, 9)]
    return bool(np.abs(moments).max() < _SKEWED)


def _mirror(shapes: Floats, symbols: Bytes, counts: Ints, alphabet: int) -> Bytes:
    opposite = ((shapes**2).sum(axis=1) + 2 * shapes @ shapes.T).argmin(axis=1)
    votes = np.eye(alphabet) / 2  # a symbol that never occurs stays itself
    np.add.at(votes, (symbols, symbols[opposite]), counts)
    return np.asarray(votes.argmax(axis=1), dtype=np.uint8)


@compiled
def _sampled_back(dense: Floats, starts: Floats, step: float, count: int) -> Floats:
    out = np.empty((len(starts), count))
    for row in range(len(starts)):
        for k in range(count):
            out[row, k] = cubic(dense, max(0.0, starts[row] - k * step))
    return out
