"""The detector's model of an oscillator: the mean waveform of each small cylinder, learnt from a run.

A cylinder is the set of section points that share a word of past and future symbols. Under a generating partition, its
points lie close together (Plumecoq and Lefranc II, section VI), so their cycles look alike. The words therefore act as
a code, and each word's mean waveform acts as its matched filter.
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

# docs/one-wire.md states these limits.
BEHIND, AHEAD = 3, 1  # a channel may mix this many earlier and later cycles into a cylinder's own
FEWEST_SAMPLES, MOST_SAMPLES = 4, 4096  # input samples per cycle
MAX_RATE = 64  # the most samples per cycle at which the detector works

_MAX_PASTS = 12  # a word reaches back only so far that there are at most this many distinct pasts
_TRAINING_RATE = MAX_RATE  # samples per cycle of the training waveform
_RATES = 8, 12, 16, 24, 32  # samples per cycle at which the detector may work
_UNCLOCKED_RATE = 16  # the least rate without a drive, since a cycle can end only between two samples
# The detector's rate may leave out this share of the signal's power. With less, the detector would be slower; with
# more, it would lose detail that tells the words apart.
_MAX_POWER_LOST = 0.003
_MAX_DURATION = 8  # mean cycles; a longer cycle is cut to this length
_CYCLES_AVERAGED = 300  # the most cycles that go into one mean waveform
_TIMING_JITTER = 1.0, 0.1  # samples by which a cycle's end may be misplaced, without a clock and with one
_MIN_ASPECT_RATIO = 0.01  # across a cylinder that is thinner than this, no slope of its hidden coordinates is fitted
_EDGE_CYCLES = 64  # cycles at each end of the run that serve only as context
# A third moment beyond this shows which way up a signal is. With less, sampling error would make a symmetric signal
# look skewed; with more, a skewed one would be tried with one polarity only.
_MAX_SYMMETRIC_MOMENT = 0.06


@dataclass(frozen=True, eq=False)
class Cylinders:
    """The detector's tables, with a row for each word, in order of decreasing duration.

    Waveforms are in standard deviations from the signal's mean.
    """

    signal: str
    flow: Flow
    cycle: float  # the input's nominal samples per mean cycle
    rate: int  # the detector's samples per mean cycle; one such sample is its unit of time
    band: float  # the rate whose band the waveforms fill; it is below `rate` if the input is coarse
    clocked: bool  # whether a drive makes all cycles equally long
    mirror: Bytes | None  # if the signal is symmetric: for each symbol, the symbol of the negated waveform
    symbols: Bytes  # the symbol of the word's own cycle
    points: Floats  # a typical point of the cylinder
    rough: Bools  # whether the cylinder reaches into the uncertain region, or may last long enough to hide a cycle
    shares: Floats  # the word's relative frequency in the training run
    before: Ints  # [option, word]: the word's predecessors; see `transitions`
    branch_cost: Floats  # [option, word]: −ln of the probability of each of those transitions
    durations: Floats  # the mean length of the word's cycles
    jitters: Floats  # the standard deviation of that length
    # The mean waveform, backwards in time: from AHEAD cycles after the cycle's end to BEHIND cycles before the start of
    # the longest word.
    shapes: Floats
    spreads: Floats  # the mean squared distance of a cycle from the mean waveform
    readout: Readout
    hidden: Floats  # [word, 3, coordinate]: the coefficients of 1, x and y in the section's other coordinates

    @property
    def ambiguous(self) -> bool:
        """Whether the symbols depend on a sign that the signal cannot show."""
        return self.mirror is not None and bool((self.mirror != np.arange(len(self.mirror))).any())


class TrainingSet(NamedTuple):
    """The runs from which cylinders are learnt, and the settings of the detector that will use them."""

    signal: Signal
    partition: Partition
    runs: list[Floats]  # runs of section states; the first is used to test whether the signal is symmetric
    samples_a_cycle: float  # in the detector's input
    words: int  # roughly how many words to choose
    least_rate: int = 0  # a lower bound on the detector's rate, whatever the signal's band; at most MAX_RATE


def learn(training: TrainingSet) -> Cylinders:
    """Learn the words that the training runs pass through, with their waveforms, transitions and readouts."""
    signal, partition, runs, samples_a_cycle = training[:4]
    states = np.concatenate(runs)
    points = points_of(states)

    # Simulate the signal, normalise it, and filter it as the detector will.
    parts = waveform(signal, [states], _TRAINING_RATE, mean_cycle(signal.flow, partition))
    dense, lengths = map(np.concatenate, zip(*parts, strict=True))
    deviation = float(dense.std())
    if not deviation > 1e-12 * np.abs(dense).max():
        raise RtencoderError(f"the signal {signal.name} is constant on the attractor")
    dense -= dense.mean()
    dense /= deviation
    clocked = isinstance(signal.flow, DrivenFlow)
    rate = max(_rate_for(dense, samples_a_cycle), training.least_rate, 0 if clocked else _UNCLOCKED_RATE)
    band, step = min(rate, samples_a_cycle), _TRAINING_RATE / rate
    taps = make_filter(_TRAINING_RATE / band)[0, :-1]
    dense, ends = np.convolve(dense, taps, "same"), np.cumsum(lengths)

    # Choose the words, and number them in order of decreasing duration.
    encoded = Encoder(partition, horizon=0).encode(points)
    symbols = encoded.symbols
    letters = symbols + np.uint8(partition.alphabet * signal.alternates) * (np.arange(len(points)) % 2).astype(np.uint8)
    past = _past_length(symbols, partition.alphabet)
    cycles = np.arange(_EDGE_CYCLES, len(points) - _EDGE_CYCLES)
    # The features span a cycle and a half, so that differences in length count.
    features = _sample_backwards(dense, ends[cycles], 2 * step, 3 * rate // 4)
    features = features[:, : rate // 2] if clocked else features
    words, run = choose_words(letters[cycles - past], features, past + 2, training.words)
    cycles = cycles[: len(run)]
    durations = np.minimum(lengths[cycles] / step, _MAX_DURATION * rate)
    counts = np.bincount(run)
    order = np.argsort(-np.bincount(run, durations) / counts, kind="stable")
    run, counts = np.argsort(order)[run], counts[order]

    # Average the cycles of each word, and fit its readout.
    members = np.split(np.argsort(run, kind="stable"), np.cumsum(counts)[:-1])
    mean_durations = np.bincount(run, durations) / counts
    span = max(2, round(mean_durations.max())) + 1 + (AHEAD + BEHIND) * rate
    shapes, spreads = np.empty((len(counts), span)), np.empty(len(counts))
    typical, readouts, hidden = [], [], []
    rng = np.random.default_rng(0)
    for word, chosen in enumerate(cycles[occurrences[:_CYCLES_AVERAGED]] for occurrences in members):
        rows = _sample_backwards(dense, ends[chosen] + (AHEAD * rate - 0.5) * step, step, span)
        shapes[word] = rows.mean(axis=0)
        spreads[word] = rows[:, AHEAD * rate :][:, : round(mean_durations[word])].var(0).sum()
        unit_points = partition.frame.to_unit(points[chosen])
        typical.append(chosen[((unit_points - unit_points.mean(axis=0)) ** 2).sum(axis=1).argmin()])
        hidden.append(_linear_in_point(unit_points, states[chosen, 2:]))
        timing_errors = _TIMING_JITTER[clocked] * rng.uniform(-1, 1, len(chosen))
        size = max(1, round(mean_durations[word]))
        rows = _sample_backwards(dense, ends[chosen] + (timing_errors - 0.5) * step, step, size)
        readouts.append(
            learn_readout(rows, shapes[word, AHEAD * rate :][:size], unit_points, max(1, round(mean_durations.max())))
        )
    jitters = np.sqrt(np.bincount(run, (durations - mean_durations[run]) ** 2) / counts)
    unreliable = (encoded.flags[cycles] & UNCERTAIN > 0) | (durations - mean_durations[run] > mean_durations.min() / 2)
    first_run = dense[: int(ends[len(runs[0]) - 1])]
    symmetric, centre = _is_symmetric(first_run), first_run.mean()
    return Cylinders(
        signal.name,
        signal.flow,
        samples_a_cycle,
        rate,
        band,
        clocked,
        _mirror_symbols(shapes[:, : 3 * rate] - centre, symbols[typical], counts, partition.alphabet)
        if symmetric
        else None,
        symbols[typical],
        points[typical],
        np.bincount(run, unreliable) > 0,
        counts / len(run),
        *transitions([words[number] for number in order], run),
        mean_durations,
        jitters,
        shapes,
        spreads,
        Readout(*map(np.array, zip(*readouts, strict=True))),
        np.array(hidden),
    )


def _linear_in_point(unit: Floats, values: Floats) -> Floats:
    """Regress `values` on the points `unit` (n, 2), and return the coefficients of 1, x and y.

    A cylinder may be a thin line, and then no slope is fitted across it.
    """
    centre, mean = unit.mean(axis=0), values.mean(axis=0)
    slopes = np.linalg.pinv(unit - centre, _MIN_ASPECT_RATIO) @ (values - mean)
    return np.vstack([mean - centre @ slopes, slopes])


def _rate_for(dense: Floats, samples_a_cycle: float) -> int:
    """Return the lowest rate that keeps nearly all the signal's power, or all of it that the input can hold."""
    cycles = 64
    count = min(256, len(dense) // (cycles * _TRAINING_RATE))  # a steered run's cycles may be shorter than a free one's
    pieces = dense[: count * cycles * _TRAINING_RATE].reshape(count, -1)
    power = (np.abs(np.fft.rfft(pieces * np.hanning(pieces.shape[1]))) ** 2).sum(axis=0)
    for rate in _RATES:
        if rate >= samples_a_cycle or power[int(0.45 * rate * cycles) :].sum() < _MAX_POWER_LOST * power.sum():
            break
    return rate


def _past_length(symbols: Bytes, alphabet: int) -> int:
    """Return how many of a word's symbols come before the symbol of its own cycle."""
    return max(n for n in range(1, 5) if n == 1 or len(np.unique(codes(symbols, alphabet, n))) <= _MAX_PASTS)


def _is_symmetric(dense: Floats) -> bool:
    """Return whether the signal looks the same when negated, by its third moments at lags of up to a cycle."""
    x = dense[:: _TRAINING_RATE // 8]
    x = (x - x.mean()) / x.std()
    moments = [np.mean(x[:-8] ** 2 * x[lag : len(x) - 8 + lag]) for lag in range(9)]
    moments += [np.mean(x[8:] ** 2 * x[8 - lag : len(x) - lag]) for lag in range(1, 9)]
    return bool(np.abs(moments).max() < _MAX_SYMMETRIC_MOMENT)


def _mirror_symbols(shapes: Floats, symbols: Bytes, counts: Ints, alphabet: int) -> Bytes:
    """Return, for each symbol, the symbol that the negatives of its words' waveforms most often have."""
    opposite = ((shapes**2).sum(axis=1) + 2 * shapes @ shapes.T).argmin(axis=1)
    votes = np.eye(alphabet) / 2  # a symbol that never occurs stays itself
    np.add.at(votes, (symbols, symbols[opposite]), counts)
    return np.asarray(votes.argmax(axis=1), dtype=np.uint8)


@compiled
def _sample_backwards(dense: Floats, starts: Floats, step: float, count: int) -> Floats:
    """Return `count` interpolated samples, `step` apart and backwards in time, from each position in `starts`."""
    out = np.empty((len(starts), count))
    for row in range(len(starts)):
        for k in range(count):
            out[row, k] = cubic(dense, max(0.0, starts[row] - k * step))
    return out
