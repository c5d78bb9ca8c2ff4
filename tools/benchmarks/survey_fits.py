"""Fit published flows to simulated recordings, and judge each partition on a fresh run of the true equations."""

import json
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor

import catalogue
import numpy as np
from judge import entropy, strays
from scipy.spatial import cKDTree
from surveying import row_from_process, survey_parser, tally

import offline
import rtencoder
from offline.progress import showing
from rtencoder import Encoder
from rtencoder.frontend.observation.observer import Observer
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.frontend.states_to_points import CrossingFinder
from rtencoder.partition.self_check import ENTROPY_RANGE, MOST_STRAYS
from rtencoder.partition.summary import describe
from rtencoder.systems.catalogue import flow_of
from rtencoder.systems.flow import AutonomousFlow

# Every other flow. Thresholds were settled on the first group.
GROUPS = {"tuning": [*catalogue.NAMES[::2], "laser", "spiral-laser"], "unseen": catalogue.NAMES[1::2]}
CYCLES, SAMPLES, NOISE, OFF = 200, 50.3, 0.01, 0.1
RUNS, FRESH = 32, 1500
MOST_WRONG, ALIKE, FINE, SECONDS = 0.002, 0.03, 0.03, 600


def true_runs(flow, truth, count, cycles, seed):
    """For each run: its first coordinate, or a laser's intensity; its section points; and their samples."""
    rng = np.random.default_rng(seed)
    starts = rng.choice(truth.orbits.points, count + 8) + 1e-6 * truth.frame.width * rng.normal(size=(count + 8, 2))
    points = flow.run(starts, 200 + cycles)[200:]
    points = points[:, np.isfinite(points).all(axis=(0, 2))][:, :count].swapaxes(0, 1)
    if not isinstance(flow, AutonomousFlow):  # at the 64 phases of a trace, so that no pulse is interpolated
        return [(np.exp(flow.trace(run)[0][:, :-1, 0]).ravel(), run, 64 * np.arange(cycles)) for run in points]
    lapse = flow.trace(flow.run(truth.orbits.points[:1] * (1 + 1e-7), 2000)[100:, 0], 1)[1].mean() / SAMPLES
    steps = int(np.ceil(lapse / flow.dt / 0.7))
    paths = flow.paths(flow.plane.states(points[:, 0]), lapse / steps, round(cycles * SAMPLES), steps)
    found = [(path[:, 0], CrossingFinder(flow.plane).crossings(path, last=True)) for path in paths]
    return [(signal, run.points, run.samples) for signal, run in found if np.isfinite(signal).all()]


class Scope:
    """8 bits over the range of a first signal and a tenth more, with noise of a share of that signal's range."""

    def __init__(self, signal, rng):
        self.low, self.range, self.rng = signal.min(), np.ptp(signal), rng
        self.sign = rng.choice([-1, 1])

    def clean(self, signal):
        return 128 + self.sign * 230 * ((signal[:, None] - self.low) / self.range - 0.5)

    def noisy(self, signal):
        return np.round(self.clean(signal + NOISE * self.range * self.rng.normal(size=len(signal))))


def nearest(times, others):
    return cKDTree(others[:, None]).query(times[:, None])[1]


def differing(seen, truths):
    """The share of points whose symbol is not the true partition's, up to a shift and the symbols' names."""
    least, total, cycle = 1.0, sum(len(run.flags) for run in seen), np.diff(truths[0][1]).mean()
    for late in np.arange(-4, 4, 0.25) * cycle:
        counts = np.zeros((8, 8), dtype=int)
        for run, (result, times) in zip(seen, truths, strict=True):
            at = np.searchsorted(times, run.index + late).clip(5, len(times) - 1)
            sure = (run.flags == 0) & (result.flags[at] == 0) & (at > 5) & (at < len(times) - 1)
            np.add.at(counts, (run.symbols[sure], result.symbols[at[sure]]), 1)
        least = min(least, max(counts.sum() - counts.max(axis=axis).sum() for axis in (0, 1)) / total)
    return float(least)


def judge(partition, system, flow, truth, scope):
    """A point is wrong if the same run without noise gives another symbol. Those symbols must be generating.

    Where they are nearly those of the true equations' own partition, and that has a fine border, a point that
    differs from it is wrong too.
    """
    oscillator, runs = (
        Oscillator(Encoder(partition, 0), flow_of(partition, system)),
        true_runs(flow, truth, RUNS, FRESH, 1234),
    )
    seen = [Observer(oscillator).feed(scope.noisy(signal), last=True) for signal, *_ in runs]
    clean = [Observer(oscillator).feed(scope.clean(signal), last=True) for signal, *_ in runs]
    pairs = zip(seen, clean, strict=True)
    wrong = np.concatenate([(a.flags == 0) & (a.symbols != b.symbols[nearest(a.index, b.index)]) for a, b in pairs])
    read = [run.symbols != 255 for run in clean]
    symbols, points = ([getattr(r, key)[k] for r, k in zip(clean, read, strict=True)] for key in ("symbols", "points"))
    # From the true section's cycles to this one's. A run that leaves for another attractor must not count.
    crossings = np.median([len(times) / len(run.flags) for (*_, times), run in zip(runs, clean, strict=True)])
    exponent = truth.self_check.exponent * crossings
    encoder = rtencoder.Encoder(truth, 0)
    differs = differing(seen, [(encoder.encode(points), times) for _, points, times in runs])
    alike = differs < ALIKE and truth.resolution < FINE
    row = {
        "entropy": float(entropy(symbols) / exponent),
        "strays": strays(points, symbols, exponent),
        "flagged": float(np.mean(np.concatenate([run.flags for run in seen]) != 0)),
        "wrong": max(float(wrong.mean()), differs * alike),
        "alike": bool(alike),
    }
    generating = ENTROPY_RANGE[0] <= row["entropy"] <= ENTROPY_RANGE[1] and row["strays"] < MOST_STRAYS
    return row | {"right": bool(generating and row["wrong"] <= MOST_WRONG)}


def recorded(name, folder, seed):
    """A flow's system, true partition and flow; a scope and its record; and starting values."""
    system, path = catalogue.with_parameters(name) if name in catalogue.NAMES else name, folder / f"{name}.msgpack"
    if not path.exists():
        rtencoder.save(offline.build(system), path)
    truth, rng = rtencoder.load(path), np.random.default_rng([seed, *name.encode()])
    flow = flow_of(truth, system)
    signal = true_runs(flow, truth, 1, CYCLES, seed)[0][0]
    scope = Scope(signal, rng)
    start = {key: value * (1 + OFF * float(rng.choice([-1, 1]))) for key, value in flow.parameters.items()}
    return system, truth, flow, scope, scope.noisy(signal), start


def fit_and_judge(name, folder, seed):
    system, truth, flow, scope, samples, start = recorded(name, folder, seed)
    with showing() as progress:
        partition = offline.build_fitted(system, samples, start, progress=progress)
    print(describe(partition), progress.summary(), sep="\n", file=sys.stderr, flush=True)
    rtencoder.save(partition, folder / f"{name}-fitted.msgpack")
    row = {
        "symbols": partition.alphabet,
        "seconds": progress.seconds["fit"] + progress.seconds["observer"],
        "warning": "; ".join(partition.warnings),
    }
    print(json.dumps(row | judge(partition, system, flow, truth, scope)))


def outcome(row):
    if "right" not in row:
        return "refused"
    return "warned" if row["warning"] else "right" if row["right"] else "WRONG"


def line(name, row):
    if "right" not in row:
        return f"| {name} | | | | | | | refused: {row['cause']} |"
    return (
        f"| {name} | {row['symbols']} | {row['entropy']:.3f} | {row['strays']:.2%} "
        f"| {row['wrong']:.2%}{'*' * row['alike']} | {row['flagged']:.1%} | {row['seconds']:.0f} "
        f"| {outcome(row)}{': ' * bool(row['warning'])}{row['warning'][:160]} |"
    )


def main():
    parser = survey_parser(__doc__, GROUPS)
    parser.add_argument("--seed", type=int, default=0, help="chooses the record, its noise and the starting values")
    options, wrong = parser.parse_args(), False
    options.folder.mkdir(parents=True, exist_ok=True)
    if options.one:
        return fit_and_judge(options.names[0], options.folder, options.seed)

    def run(name):
        row = row_from_process(__file__, name, options.folder / f"{name}-fitted.log", SECONDS, f"--seed={options.seed}")
        print(line(name, row), flush=True)
        return row

    asked = {name: GROUPS[name] for name in options.names if name in GROUPS}
    for group, names in (asked or {"Flow": options.names}).items():
        print(f"\n| {group} | Symbols | h/λ₁ | Strays | Wrong | Flagged | Seconds | |\n" + "|---" * 8 + "|")
        with ThreadPoolExecutor(options.jobs) as pool:
            rows = list(pool.map(run, names))
        outcomes, seconds = list(map(outcome, rows)), [row["seconds"] for row in rows if "right" in row] or [0]
        print("\n" + tally(outcomes), end="; ")
        print(f"the fit adds a median of {statistics.median(seconds):.0f} s, and at most {max(seconds):.0f} s")
        wrong |= "WRONG" in outcomes
    sys.exit(wrong)


if __name__ == "__main__":
    main()
