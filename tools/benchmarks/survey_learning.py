"""Learn published flows from one noisy channel, and judge each partition on a fresh run of the true equations."""

import json
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor

import catalogue
import numpy as np
from judge import entropy, strays
from surveying import row_from_process, survey_parser, tally

import rtencoder
from offline.attractor.scouting import scout
from offline.learning.chain import build_learned
from offline.progress import showing
from rtencoder.partition.self_check import ENTROPY_RANGE, MOST_STRAYS
from rtencoder.partition.summary import describe
from rtencoder.systems.catalogue import open_flow

# Every other flow, and four more. Thresholds were settled on some of the first group.
TUNING = [*catalogue.NAMES[::2], "GenesioTesi", "Rossler", "SprottB", "SprottD"]
GROUPS = {"tuning": TUNING, "unseen": [name for name in catalogue.NAMES if name not in TUNING]}
CYCLES, SAMPLES, NOISE = 1000, 48, 0.01  # The noise is a share of the signal's standard deviation.
RUNS, FRESH = 100, 1000  # The catalogue is judged on 10⁵ cycles too.
NOISY = 24  # of those runs are also read as they would be recorded
MOST_WRONG, MOST_FLAGGED, SECONDS = 0.002, 0.25, 420


def true_runs(name, count):
    """The first coordinate of separate runs, at about 48 samples a turn; and a function for λ₁, in nats a sample."""
    flow, rng = open_flow(catalogue.system(name)), np.random.default_rng(1234)
    run = scout(flow)
    nudged = flow.paths(run.states[:1], run.dt, 4000)[0]
    steps = 1 + int(np.linalg.norm((nudged - run.states[1]) @ run.whitening, axis=1)[1:].argmin())
    starts = rng.choice(run.states, RUNS + 9) * (1 + 1e-7 * rng.normal(size=(RUNS + 9, 1)))
    paths = flow.paths(starts[: count + 8], run.dt, (FRESH + 100) * SAMPLES, steps)[:, 100 * SAMPLES :]
    paths = paths[(np.abs(paths - run.states.mean(axis=0)) < 2 * np.ptp(run.states, axis=0)).all(axis=(1, 2))]

    def exponent():
        here, growth = paths[:, 0], []
        offsets = 1e-8 * rng.normal(size=here.shape) @ np.linalg.inv(run.whitening)
        for _ in range(FRESH):
            pairs = flow.paths(np.vstack([here, here + offsets]), run.dt, 1, steps * SAMPLES)[:, 1]
            here, beside = np.split(pairs, 2)
            growth.append(np.linalg.norm((beside - here) @ run.whitening, axis=1) / 1e-8)
            offsets = (beside - here) / growth[-1][:, None]
        return float(np.nanmean(np.log(growth[20:]))) / SAMPLES

    return paths[:count, :, 0], exponent


def digitised(signal, like, noise, rng):
    """In 8 bits over the range of the signal `like`, and a tenth more."""
    levels = 128 + 230 * (
        (signal + noise * like.std() * rng.normal(size=len(signal)) - like.min()) / np.ptp(like) - 0.5
    )
    return np.round(levels) if noise else levels


def judge(partition, runs, exponent):
    """`runs` are pairs: noiseless samples, whose symbols must be generating; and the same as recorded."""
    encoder = rtencoder.Encoder(partition, 0)
    clean, seen = ([encoder.encode_samples(pair[k]) for pair in runs[:most]] for k, most in ((0, None), (1, NOISY)))
    wrong = []
    for noisy, exact in zip(seen, clean, strict=False):
        nearest = np.searchsorted((exact.index[1:] + exact.index[:-1]) / 2, noisy.index)
        wrong.append((noisy.flags == 0) & (exact.flags[nearest] == 0) & (noisy.symbols != exact.symbols[nearest]))
    read = [run.symbols != 255 for run in clean]
    symbols, points = ([getattr(r, key)[k] for r, k in zip(clean, read, strict=True)] for key in ("symbols", "points"))
    exponent *= sum(len(pair[0]) for pair in runs) / sum(map(len, read))
    row = {
        "entropy": float(entropy(symbols) / exponent),
        "strays": strays(points, symbols, exponent),
        "wrong": float(np.concatenate(wrong).mean()),
        "flagged": float(np.mean(np.concatenate([run.flags for run in seen]) != 0)),
    }
    generating = ENTROPY_RANGE[0] <= row["entropy"] <= ENTROPY_RANGE[1] and row["strays"] < MOST_STRAYS
    return row | {"right": bool(generating and row["wrong"] <= MOST_WRONG and row["flagged"] <= MOST_FLAGGED)}


def learn_and_judge(name, folder):
    """A partition with a warning does not count as right, so it is not judged."""
    first, rng = true_runs(name, 1)[0][0], np.random.default_rng(list(name.encode()))
    samples = digitised(first[: CYCLES * SAMPLES], first, NOISE, rng)
    with showing() as progress:
        partition = build_learned(samples, progress=progress)
    print(describe(partition), progress.summary(), sep="\n", file=sys.stderr, flush=True)
    rtencoder.save(partition, folder / f"{name}-learned.msgpack")
    row = {
        "size": partition.fit.learned.removeprefix("a "),
        "symbols": partition.alphabet,
        "learning": progress.seconds["learning"],
        "seconds": sum(progress.seconds.values()),
        "warning": "; ".join(partition.warnings),
    }
    if not partition.warnings:
        signals, exponent = true_runs(name, RUNS + 1)
        runs = [(digitised(signal, first, 0, rng), digitised(signal, first, NOISE, rng)) for signal in signals[1:]]
        row |= judge(partition, runs, exponent())
    print(json.dumps(row))


def outcome(row):
    if "cause" in row:
        return "refused"
    return "warned" if row["warning"] else "right" if row["right"] else "WRONG"


def line(name, row):
    if "cause" in row:
        return f"| {name} | | | | | | | | refused: {row['cause']} |"
    figures = "{entropy:.3f} | {strays:.2%} | {wrong:.2%} | {flagged:.1%}".format(**row) if "right" in row else "| | |"
    return (
        f"| {name} | {row['size']} | {row['symbols']} | {figures} | {row['learning']:.0f}; {row['seconds']:.0f} "
        f"| {outcome(row)}{': ' * bool(row['warning'])}{row['warning'][:240]} |"
    )


def main():
    parser = survey_parser(__doc__, GROUPS)
    options, failed = parser.parse_args(), False
    options.folder.mkdir(parents=True, exist_ok=True)
    if options.one:
        return learn_and_judge(options.names[0], options.folder)

    def run(name):
        row = row_from_process(__file__, name, options.folder / f"{name}-learned.log", SECONDS)
        print(line(name, row), flush=True)
        return row

    asked = {name: GROUPS[name] for name in options.names if name in GROUPS}
    for group, names in (asked or {"Flow": options.names}).items():
        heads = "Field | Symbols | h/λ₁ | Strays | Wrong | Flagged | Seconds: learning; all"
        print(f"\n| {group} | {heads} | |\n" + "|---" * 9 + "|")
        with ThreadPoolExecutor(options.jobs) as pool:
            rows = list(pool.map(run, names))
        outcomes, built = list(map(outcome, rows)), [row for row in rows if "cause" not in row]
        print("\n" + tally(outcomes), end="; ")
        medians = [statistics.median([row[key] for row in built] or [0]) for key in ("learning", "seconds")]
        print("learning takes a median of {:.0f} s, and the whole build {:.0f} s".format(*medians))
        failed |= "WRONG" in outcomes or outcomes.count("right") < 0.6 * len(outcomes)
    sys.exit(failed)


if __name__ == "__main__":
    main()
