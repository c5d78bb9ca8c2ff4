"""Build and judge the published flows, from `field` and `start` alone: `tools/catalogue --help`."""

import json
import math
import resource
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import catalogue
from surveying import row_from_process, survey_parser, tally

SECONDS, MEGABYTES = 300, 2000


def build_and_judge(name, seed, move, folder):
    """In a process of its own, so that its memory can be measured."""
    from judge import judge

    import offline
    import rtencoder
    from offline.progress import showing
    from rtencoder.partition.summary import describe

    system, start = catalogue.system(name, seed, move), time.perf_counter()
    with showing() as progress:
        partition = offline.build(system, progress=progress)
    row = {
        "seconds": time.perf_counter() - start,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
        "symbols": partition.alphabet,
        "points": len(partition.reference_points),
        "evidence": partition.evidence[0].split()[0]
        + ", template" * bool(partition.template and not partition.has_braid),
        "warned": bool(partition.warnings),
    }
    print(describe(partition), progress.summary(), sep="\n", file=sys.stderr, flush=True)
    rtencoder.save(partition, folder / f"{name}.msgpack")
    print(json.dumps(row | judge(rtencoder.load(folder / f"{name}.msgpack"))))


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
        return f"| {name} | | | | | | | | refused: {row['cause']} |"
    return (
        f"| {name} | {row['symbols']} | {row['points']} | {row['evidence']} | {row['entropy']:.3f} "
        f"| {row['strays']:.2%} | {row['flagged']:.2%} | {row['seconds']:.0f} | {outcome(row)} |"
    )


def main():
    parser = survey_parser(__doc__, catalogue.NAMES)
    parser.add_argument(
        "--disguise", type=int, metavar="SEED", help="rotate, scale and shift the coordinates, and scale time"
    )
    parser.add_argument("--move", type=float, default=0, metavar="PERCENT", help="change each first parameter by this")
    parser.add_argument("--higher", action="store_true", help="take the flows of over three dimensions instead")
    options = parser.parse_args()
    higher_names = [*catalogue.HIGHER, *catalogue.higher.SYSTEMS, *catalogue.HYPERCHAOTIC]
    options.names = higher_names if options.higher else options.names
    options.folder.mkdir(parents=True, exist_ok=True)
    if options.one:
        return build_and_judge(options.names[0], options.disguise, options.move, options.folder)

    def run(name):
        arguments = [f"--move={options.move}"]
        if options.disguise is not None:
            arguments.append(f"--disguise={options.disguise + [*catalogue.NAMES, *higher_names].index(name)}")
        row = row_from_process(__file__, name, options.folder / f"{name}.log", 2 * SECONDS, *arguments)
        print(line(name, row), flush=True)
        return row

    print("| Flow | Symbols | Points | Evidence | h/λ₁ | Strays | Flagged | Seconds | |\n" + "|---" * 9 + "|")
    with ThreadPoolExecutor(options.jobs) as pool:
        rows = list(pool.map(run, options.names))
    outcomes = list(map(outcome, rows))
    print("\n" + tally(outcomes), end="; ")
    print(f"at most {max(row.get('megabytes', 0) for row in rows):.0f} MB")
    if built := [row for row in rows if "right" in row]:
        points = [row["points"] for row in built]
        print(
            f"{sum(count <= 24 for count in points)} with 24 reference points or fewer, and at most {max(points)}; "
            f"{sum(row['flagged'] <= 0.01 for row in built)} flag 1% or less; "
            f"a median of {statistics.median(row.get('seconds', math.inf) for row in rows):.0f} s"
        )
    sys.exit("WRONG" in outcomes)


if __name__ == "__main__":
    main()
