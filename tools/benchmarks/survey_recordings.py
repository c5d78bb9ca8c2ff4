"""Build from simulated recordings of published flows, and compare with each model's own partition."""

import argparse
import pickle
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import catalogue
from surveying import tally

sys.path.insert(0, str(Path(__file__).parents[2] / "tests" / "support"))
from scope import Trace

import offline
from rtencoder import RtencoderError
from rtencoder.systems.catalogue import flow_of

# Those of docs/catalogue.md with 2 or 3 symbols and a quick build, and the lasers. Thresholds were settled on them.
TUNING = str.split(
    "BelousovZhabotinsky Blasius Chua CoevolvingPredatorPrey Coullet GenesioTesi HastingsPowell Laser Lorenz "
    "LorenzBounded LuChen LuChenCheng RikitakeDynamo Rossler Rucklidge SaltonSea ShimizuMorioka SprottD SprottE "
    "SprottG SprottH SprottI SprottJ SprottJerk SprottK SprottL SprottM SprottN SprottO SprottP SprottQ SprottR "
    "SprottS VallisElNino YuWang YuWang2 laser spiral-laser"
)
# All the others with at most 4 symbols whose own build is right, without a warning and in time.
UNSEEN = str.split(
    "AtmosphericRegime Bouali ChenLee Finance Halvorsen IsothermalChemical ItikBanksTumor NewtonLiepnik RayleighBenard"
)
GROUPS = {"tuning": TUNING, "unseen": UNSEEN}
LENGTHS, FRESH, NOISE = (60, 200, 2000), 4000, 0.01


def long_run(flow, model):
    """A rare run leaves its attractor, as Bouali's can; which one does depends on rounding. Another then serves."""
    for seed in range(4):
        try:
            return Trace.of(flow, model, 16_000, seed=seed)
        except RtencoderError as error:
            print(f"run {seed}: {error}", file=sys.stderr)
    raise RtencoderError(f"{flow.name} gave no long run")


def trace_of(name, folder):
    """The first coordinate of a long run. The model takes a minute to build, so it is kept."""
    path = folder / f"{name}.pickle"
    if not path.exists():
        system = catalogue.system(name) if name in catalogue.NAMES else None
        model = offline.build(system or name, options=offline.Options(horizon=0))
        path.write_bytes(pickle.dumps(long_run(flow_of(model, system), model)))
    return pickle.loads(path.read_bytes())


def survey(name, folder, seed):
    """For each length: the outcome; that with the shares of fresh points wrong and flagged; and the seconds."""
    trace, cells = trace_of(name, folder).digitised(NOISE, seed), []
    for cycles in LENGTHS:
        start = time.perf_counter()
        try:
            partition = offline.build_recording(trace.part(FRESH + 2300 * (seed % 5), cycles).samples)
        except RtencoderError:
            cells.append(("refused", "refused", time.perf_counter() - start))
            continue
        seconds, fresh = time.perf_counter() - start, trace.part(0, FRESH)
        wrong, flagged = fresh.judge(partition)
        kind = "warned" if partition.warnings else "right" if wrong <= 0.01 else "WRONG"
        shown = f"{kind}: {wrong:.1%}, {flagged:.0%}"
        if kind == "WRONG":  # it may still be another generating partition, three of whose symbols tell the model's
            shown += f" ({fresh.judge(partition, context=1)[0]:.1%} as a recoding)"
        cells.append((kind, shown, seconds))
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(GROUPS))
    parser.add_argument("--seed", type=int, default=0, help="chooses the noise, and the stretch that is recorded")
    parser.add_argument("--jobs", type=int, default=1, help="builds at once")
    parser.add_argument("--folder", type=Path, default=Path("build/recordings"), help="for the models' runs")
    options, outcomes = parser.parse_args(), []
    options.folder.mkdir(parents=True, exist_ok=True)
    for group in options.groups:
        print(f"\n| {group} | " + " | ".join(f"{cycles} cycles: wrong, flagged" for cycles in LENGTHS) + " |")
        with ProcessPoolExecutor(options.jobs) as pool:
            rows = list(pool.map(partial(survey, folder=options.folder, seed=options.seed), GROUPS[group]))
        for name, cells in zip(GROUPS[group], rows, strict=True):
            print(f"| {name} | {' | '.join(cell[1] for cell in cells)} |")
        for cycles, column in zip(LENGTHS, zip(*rows, strict=True), strict=True):
            kinds = [cell[0] for cell in column]
            print(f"{cycles} cycles: {tally(kinds)}; at most {max(cell[2] for cell in column):.1f} s")
            outcomes += kinds
    sys.exit("WRONG" in outcomes)


if __name__ == "__main__":
    main()
