"""Build and judge the published flows, from `field` and `start` alone: `tools/catalogue --help`."""

import argparse
import json
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import catalogue

SECONDS, MEGABYTES = 300, 2000


def build_and_judge(name, seed, folder):
    """In a process of its own, so that its memory can be measured."""
    from judge import judge

    import offline
    import rtencoder
    from offline.progress import showing
    from rtencoder.partition.summary import describe

    system, start = catalogue.system(name, seed), time.perf_counter()
    with showing() as progress:
        partition = offline.build(system, progress=progress)
    row = {
        "seconds": time.perf_counter() - start,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
        "symbols": partition.alphabet,
        "evidence": "braid" if "braid" in partition.evidence[0] else "folds" + ", template" * bool(partition.template),
        "warned": bool(partition.warnings),
    }
    print(describe(partition), progress.summary(), sep="\n", file=sys.stderr, flush=True)
    rtencoder.save(partition, folder / f"{name}.msgpack")
    print(json.dumps(row | judge(partition, system)))


def outcome(row):
    if "right" not in row:
        return "refused"
    if row["seconds"] > SECONDS or row["megabytes"] > MEGABYTES:
        return "over the limits"
    if row["right"]:
        return "right, warned" if row["warned"] else "right"
    return "wrong, warned" if row["warned"] else "WRONG"


def line(name, row):
    if "right" not in row:
        return f"| {name} | | | | | | | refused: {row['cause']} |"
    return (
        f"| {name} | {row['symbols']} | {row['evidence']} | {row['entropy']:.3f} | {row['strays']:.2%} "
        f"| {row['flagged']:.2%} | {row['seconds']:.0f} | {outcome(row)} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=catalogue.NAMES)
    parser.add_argument(
        "--disguise", type=int, metavar="SEED", help="rotate, scale and shift the coordinates, and scale time"
    )
    parser.add_argument("--jobs", type=int, default=1, help="builds at once")
    parser.add_argument("--folder", type=Path, default=Path("build/catalogue"), help="for partitions and logs")
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    if options.one:
        return build_and_judge(options.names[0], options.disguise, options.folder)

    def run(name):
        command = [sys.executable, __file__, "--one", name, "--folder", options.folder]
        if options.disguise is not None:
            command += ["--disguise", str(options.disguise + catalogue.NAMES.index(name))]
        log = options.folder / f"{name}.log"
        with log.open("w") as errors:
            try:
                output = subprocess.run(command, stdout=subprocess.PIPE, stderr=errors, timeout=2 * SECONDS).stdout
                row = json.loads(output) if output else {"cause": log.read_text().splitlines()[-1][:160]}
            except subprocess.TimeoutExpired:
                row = {"cause": "out of time"}
        print(line(name, row), flush=True)
        return row

    print("| Flow | Symbols | Evidence | h/λ₁ | Strays | Flagged | Seconds | |\n|---|---|---|---|---|---|---|---|")
    with ThreadPoolExecutor(options.jobs) as pool:
        rows = list(pool.map(run, options.names))
    outcomes = list(map(outcome, rows))
    print("\n" + ", ".join(f"{outcomes.count(kind)} {kind}" for kind in sorted(set(outcomes))), end="; ")
    print(f"at most {max(row.get('megabytes', 0) for row in rows):.0f} MB")
    sys.exit("WRONG" in outcomes)


if __name__ == "__main__":
    main()
