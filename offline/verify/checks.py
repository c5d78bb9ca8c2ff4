"""The tests of `rtencoder verify`, each with the rule by which it passes.

The tests of initial partitions, tangencies, cylinders and entropy follow Plumecoq and Lefranc II, sections III, V, VI
and VII.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from offline.attractor.tangents import area_growth
from offline.border.aimed_orbits import IMAGES, lag, near_border, tangencies_beside
from offline.border.grammar import find_grammar
from offline.border.uncertain_region import MARGIN, Sides
from offline.progress import Progress
from offline.topology.orbit_names import least_rotation
from offline.verify.cylinders import diameters
from offline.verify.entropy import conditional_entropies, topological_entropy
from offline.verify.generating import stray_share
from offline.verify.names import against_braid, check_names
from offline.verify.recorded import CHECKS, FIT_CHECKS, Fresh
from offline.verify.restarts import check_restarts
from offline.verify.subject import Outcome, Subject
from rtencoder.common.arrays import Floats
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import NO_SYMBOL, UNCERTAIN, UNSURE
from rtencoder.kernels.values import Located
from rtencoder.partition.model import Partition, points_of, spell
from rtencoder.partition.self_check import MOST_STRAYS, STRAY_DISTANCE
from rtencoder.systems.flow import Flow, MapFlow
from rtencoder.systems.signals import mean_cycle

# The paper states results, and no limits. These leave room round what the presets reach: tighter limits would fail a
# sound partition on another sample, and looser ones would pass a misplaced border.
_MAX_UNMARKED_ERRORS = 1e-3  # the share of predictions that are wrong without a mark
_ENTROPY_ERROR = 0.05, 0.02  # |h / λ₁ − 1|, in the quick and the thorough mode. The paper has 0.003, at l = 30
_MIN_TOPOLOGICAL_RATIO = 0.99  # h_top / λ₁, which only the error of λ₁ can put below 1
# ρ(70) must be under this many widths, plus this many resolutions. The paper has 3 resolutions.
_CYLINDER_WIDTHS = 0.003
_CYLINDER_RESOLUTIONS = 5


@dataclass(frozen=True)
class Verdict:
    """The result of one test. `passed` is None if the test could not be run."""

    name: str
    passed: bool | None
    summary: str
    figures: dict[str, Any] = field(default_factory=dict)

    @property
    def status(self) -> str:
        """The verdict in a word."""
        return {True: "pass", False: "FAIL", None: "skipped"}[self.passed]


def check_compaction(partition: Partition) -> Outcome:
    """Test that every periodic point keeps its symbol under every shift, and that no two orbits share a name."""
    orbits, result = partition.orbits, Encoder(partition).encode(partition.orbits.points)
    read = np.column_stack([result.symbols, result.ahead % UNSURE])
    wrong = int((read != partition.itineraries(0, partition.horizon + 1)).any(axis=1).sum())
    shared = len(orbits) - len({least_rotation(partition.symbols[orbits.span(i)]) for i in range(len(orbits))})
    summary = f"{wrong} of {len(read)} periodic points misread; {shared} names shared"
    return wrong == shared == 0, summary, {"misread": wrong, "shared_names": shared}


def check_predictions(subject: Subject) -> Outcome:
    """Test that few predictions of later symbols are wrong without being marked as unsure."""
    runs = subject.attractor.runs
    result = Encoder(subject.partition).encode(points_of(runs).reshape(-1, 2))
    symbols, rows = result.symbols.reshape(runs.shape[:2]), []
    for n, column in enumerate(result.ahead.T, 1):
        ahead = column.reshape(symbols.shape)[:-n]
        wrong, marked = ahead % UNSURE != symbols[n:], ahead >= UNSURE
        rows.append(
            {"wrong": float(wrong.mean()), "marked": float(marked.mean()), "unmarked": float((wrong & ~marked).mean())}
        )
    worst, flagged = max((row["unmarked"] for row in rows), default=0.0), float(np.mean(result.flags != 0))
    summary = f"{flagged:.3%} of points flagged; at most {worst:.1e} of predictions wrong without a mark"
    return worst < _MAX_UNMARKED_ERRORS, summary, {"flagged": flagged, "horizons": rows}


def check_grammar(subject: Subject, aimed: bool = False) -> Outcome:
    """Test that no word that the file forbids occurs, and that the topological entropy's bound is not below λ₁.

    A word occurs if a free run shows it at unflagged points; or, with `aimed`, if the runs of `find_grammar` show it.
    """
    partition = subject.partition
    length = 17 if partition.alphabet == 2 else 8
    grammar = find_grammar(subject.flow, subject.attractor, subject.read, partition, length)
    words, entropy = list(map(spell, grammar.forbidden)), topological_entropy(grammar.forbidden, partition.alphabet)
    if aimed:
        in_file = map(spell, partition.forbidden)
        seen = [word for word in in_file if len(word) <= length and not any(part in word for part in words)]
    else:
        result = Encoder(partition, 0).encode(points_of(subject.attractor.runs).swapaxes(0, 1).reshape(-1, 2))
        sure = np.where(result.flags == 0, result.symbols, NO_SYMBOL).astype(np.uint8)
        text = b"\xff".join(map(bytes, sure.reshape(subject.attractor.runs.shape[1], -1)))
        seen = [spell(word) for word in partition.forbidden if bytes(word) in text]
    summary = (
        f"{len(words)} up to length {length}, and {len(grammar.rare)} only rare; h_top ≤ {entropy:.4f} nats a cycle"
    )
    figures = {
        "length": length,
        "forbidden": words,
        "rare": list(map(spell, grammar.rare)),
        "topological_entropy": entropy,
    }
    return (
        not seen and entropy > _MIN_TOPOLOGICAL_RATIO * subject.exponent,
        summary + (f"; but {seen[0]} occurs" if seen else ""),
        figures,
    )


def check_entropy(subject: Subject) -> Outcome:
    """Test that the entropy of the symbols equals λ₁. The quick mode allows more error, since its words are short."""
    stretches = 50 if subject.thorough else 4
    count = stretches * subject.attractor.runs[..., 0].size
    length = min(30, int(62 / math.log2(subject.partition.alphabet)), int(math.log(count / 50) / subject.exponent))
    entropies = conditional_entropies(map(subject.read, subject.runs(stretches)), subject.partition.alphabet, length)
    length, excess = len(entropies), entropies[-1] / subject.exponent - 1
    cycle = None if isinstance(subject.flow, MapFlow) else mean_cycle(subject.flow, subject.partition)
    summary = f"h({length}) = {entropies[-1]:.4f} on {count:.0e} symbols; "
    summary += f"λ₁ = {subject.exponent:.4f} ({excess:+.2%}), in nats a cycle"
    summary += f"; {entropies[-1] / cycle:.4g} and {subject.exponent / cycle:.4g} a unit of time" if cycle else ""
    figures = {"h": entropies, "entropy": entropies[-1], "lyapunov": subject.exponent, "symbols": count, "cycle": cycle}
    return abs(excess) < _ENTROPY_ERROR[bool(subject.thorough)], summary, figures


def check_tangencies(subject: Subject, images: int = IMAGES, fewest: int = 0) -> Outcome:
    """Test that each homoclinic tangency beside the border lies in the uncertain region.

    It is enough that an image or preimage does, up to `images` cycles away: where lines of tangencies crowd, one beside
    the border may be an image of one on it. At least `fewest` must be found; a border along a tear needs none at all.
    """
    if subject.attractor.ripple:
        return None, "needs a smooth field: kinks make the stable and unstable directions jump", {}
    partition, frame = subject.partition, subject.partition.frame
    if not partition.resolution:
        return None, "the border crosses no piece of the attractor", {}
    compact = Sides(frame.to_unit(partition.reference_points), partition.reference_symbols)
    sides, middle = Sides(frame.to_unit(partition.orbits.points), partition.symbols), lag(subject.attractor)
    histories = near_border(subject.attractor, compact)[:, :: 1 if subject.thorough else 6]
    runs = tangencies_beside(subject.flow, subject.attractor, sides, histories, MARGIN + partition.resolution)
    reach = min(images, middle)
    points, near = points_of(runs[middle]), points_of(runs[middle - reach : middle + reach + 1])
    flags = Encoder(partition, 0).encode(near.reshape(-1, 2)).flags.reshape(near.shape[:2])
    outside = int(np.count_nonzero((flags != UNCERTAIN).all(axis=0)))
    summary = f"{len(points)} found beside the border, {outside} outside the uncertain region"
    return (
        outside == 0 and len(points) >= fewest,
        summary,
        {"found": len(points), "outside": outside, "points": points[:200].tolist()},
    )


def check_cylinders(subject: Subject) -> Outcome:
    """Test that the largest cylinder's diameter shrinks to about the resolution as the words grow longer."""
    frame = subject.partition.frame
    runs = np.concatenate(list(subject.runs(8 if subject.thorough else 1)))
    symbols, points = subject.read(runs).T.copy(), frame.to_unit(runs).astype(np.float32).swapaxes(0, 1).copy()
    area = area_growth(subject.flow.linearise(runs[:20], frame.scale)[1], 1e-30)
    share = subject.exponent / (2 * subject.exponent - min(area, 0))  # λ₁ / (λ₁ + |λ₂|)
    lengths = [4, 8, 12, 16, 20, 24, 28, 31, 34, 40, 50, 60, 70] if subject.thorough else [4, 12, 20, 31, 45, 70]
    largest, mean = zip(*(diameters(points, symbols, length, share) for length in lengths), strict=True)
    summary = ", ".join(
        f"ρ({length}) = {rho:.2g}" for length, rho in zip(lengths, largest, strict=True) if length in (12, 31, 70)
    )
    figures = {"lengths": lengths, "largest": largest, "geometric_mean": [None if math.isnan(m) else m for m in mean]}
    return largest[-1] < _CYLINDER_WIDTHS + _CYLINDER_RESOLUTIONS * subject.partition.resolution, summary, figures


def check_strays(subject: Subject) -> Outcome:
    """Test that points with the same past and future symbols lie together. Entropy cannot tell mirror images apart."""
    runs = subject.attractor.runs
    share = stray_share(subject.attractor.unit, subject.read(runs), subject.exponent)
    summary = f"{share:.3%} of points lie over {STRAY_DISTANCE} widths from the last with the same symbols"
    return share < MOST_STRAYS, summary, {"share": share}


_NEEDING_EQUATIONS: dict[str, Callable[[Subject], Outcome]] = {
    "names": check_names,
    "predictions": check_predictions,
    "forbidden words": check_grammar,
    "entropy": check_entropy,
    "tangencies": check_tangencies,
    "cylinders": check_cylinders,
    "initial partitions": lambda _: (None, "needs a braid, whose invariants name the orbits from any start", {}),
    "strays": check_strays,
}
# Names that come from a braid promise more, so these stricter tests replace the usual ones. The border is then short,
# and is exactly a line of tangencies.
_OF_A_BRAID: dict[str, Callable[[Subject], Outcome]] = {
    "names": partial(check_names, on_template=against_braid),
    "forbidden words": partial(check_grammar, aimed=True),
    "tangencies": partial(check_tangencies, images=0, fewest=1),
    "initial partitions": check_restarts,
}


def verify(
    partition: Partition, flow: Flow | None, thorough: bool = False, seed: int = 0, progress: Progress | None = None
) -> list[Verdict]:
    """Run every test, and return the verdicts. Without a `flow`, the tests that need the equations are skipped."""
    progress, verdicts = progress or Progress(), [Verdict("compaction", *check_compaction(partition))]
    if flow is None:
        return verdicts + [Verdict(name, None, "needs the equations") for name in _NEEDING_EQUATIONS]
    with progress.stage("fresh trajectory"):
        subject = Subject(partition, flow, thorough, seed, progress)
    for name, check in (_NEEDING_EQUATIONS | (_OF_A_BRAID if partition.has_braid else {})).items():
        with progress.stage(name):
            passed, summary, figures = check(subject)
            verdicts.append(Verdict(name, None if passed is None else bool(passed), summary, figures))
    return verdicts


def verify_recording(partition: Partition, points: Floats | None = None) -> list[Verdict]:
    """Test a recording's partition on fresh section `points`, which are by default those that its build held out."""
    if points is None and partition.recorded:
        points = partition.recorded.held_out
    verdicts, fresh = verify(partition, None), Fresh(partition, points) if points is not None and len(points) else None
    for place, verdict in enumerate(verdicts):
        if check := CHECKS.get(verdict.name):
            passed, summary, figures = check(fresh) if fresh else (None, "needs a second file, as --recording", {})
            verdicts[place] = Verdict(verdict.name, None if passed is None else bool(passed), summary, figures)
    return verdicts


def verify_fit(partition: Partition, seen: Located | None = None) -> list[Verdict]:
    """Test a fitted partition on what its observer has `seen` in a recording; by default, on the held-out points."""
    faults = "; ".join(partition.recorded.warnings) if partition.recorded else ""
    verdicts = [Verdict("fit", not faults, faults or "its build found no fault, on cycles that it held out")]
    if seen:
        fresh = Fresh(partition, seen.points, seen)
    elif partition.recorded and len(partition.recorded.held_out):
        fresh = Fresh(partition, partition.recorded.held_out)
    else:
        return verdicts
    for name, check in FIT_CHECKS.items():
        passed, summary, figures = check(fresh) if seen or name == "coverage" else (None, "needs --recording", {})
        verdicts.append(Verdict(name, None if passed is None else bool(passed), summary, figures))
    return verdicts
