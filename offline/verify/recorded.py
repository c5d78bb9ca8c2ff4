"""The tests of a recording's partition, on cycles that its build did not use."""

from collections.abc import Callable

import numpy as np

from offline.recordings.return_map import fit_return_map
from offline.recordings.signal import MIN_CYCLES
from offline.verify.subject import Outcome
from rtencoder.common.arrays import Bools, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.checks import Checker, new_memory
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import CONTRADICTED, FORBIDDEN, NOT_FINITE, OFF_ATTRACTOR, UNCERTAIN
from rtencoder.kernels.values import Located
from rtencoder.partition.model import RETURN_MAP, Partition

# Limits on shares of the fresh points. Lower ones would fail a sound partition for noise, or for leaves that a short
# recording missed; higher ones would pass a recording of another attractor.
_MAX_OFF_ATTRACTOR = 0.15
_MAX_CONTRADICTED = 0.02
_MAX_LOST = 0.05  # the share of cycles that the observer may lose
_FREE_FAILURES = 1  # allowed beyond those shares, so that one point cannot fail a short run


class Fresh:
    """A run of section points that the build did not use, with their symbols and flags."""

    def __init__(self, partition: Partition, points: Floats, result: Located | None = None) -> None:
        self.partition, self.points = partition, points
        self.result = Encoder(partition).encode(points) if result is None else result
        self.sure = self.result.flags == 0
        Checker(partition).check(self.result, new_memory(), np.flatnonzero(result.joined) if result else ())

    def at_most(self, share: float, failed: int, what: str) -> Outcome:
        """Return the outcome of a test in which `failed` points fail. This `share` of the points may, and one more."""
        count = len(self.points)
        return (
            failed <= _FREE_FAILURES + share * count,
            f"{failed} of {count} fresh points {what}",
            {"failed": failed, "points": count},
        )

    def flagged(self, flag: int) -> Bools:
        """Return a mask of the points that have this flag."""
        return self.result.flags & flag > 0


def _check_predictions(fresh: Fresh) -> Outcome:
    """Test that few unflagged points contradict an unmarked prediction."""
    wrong = fresh.flagged(CONTRADICTED) & fresh.sure
    return fresh.at_most(_MAX_CONTRADICTED, int(wrong.sum()), "contradict an unmarked prediction")


def _check_grammar(fresh: Fresh) -> Outcome:
    """Test that few stretches of unflagged points spell a forbidden word."""
    longest = max(map(len, fresh.partition.forbidden), default=1)
    sure = np.convolve(~fresh.sure, np.ones(longest))[: len(fresh.sure)] == 0
    return fresh.at_most(_MAX_CONTRADICTED, int((fresh.flagged(FORBIDDEN) & sure).sum()), "complete a forbidden word")


def _check_folds(fresh: Fresh) -> Outcome:
    """A map fitted to the fresh points alone must agree with the partition, wherever neither flags a point."""
    run = fresh.partition.frame.to_unit(fresh.points)[~fresh.flagged(NOT_FINITE)]
    x = run[:, 0]
    if RETURN_MAP not in fresh.partition.evidence:
        return None, "needs a partition from a fitted return map; build it again", {}
    if len(x) < MIN_CYCLES:
        return None, f"needs {MIN_CYCLES} fresh cycles; give a second recording with --recording", {}
    try:
        fitted = fit_return_map(run, 0.0)
    except RtencoderError as failure:
        return False, f"on the fresh cycles, {failure}", {}
    both = fresh.sure[~fresh.flagged(NOT_FINITE)] & ~fitted.is_uncertain(x, x)
    counts = np.zeros((fresh.partition.alphabet, fitted.alphabet), dtype=int)
    np.add.at(counts, (fresh.result.symbols[~fresh.flagged(NOT_FINITE)][both], fitted.symbols(x[both])), 1)
    return fresh.at_most(
        _MAX_CONTRADICTED / 2, int(counts.sum() - counts.max(axis=1).sum()), "lie across a fold of their own map"
    )


def _check_strays(fresh: Fresh) -> Outcome:
    """Test that few points lie off the attractor."""
    uncertain = f"are off the attractor, and {fresh.flagged(UNCERTAIN).sum()} uncertain"
    return fresh.at_most(_MAX_OFF_ATTRACTOR, int(fresh.flagged(OFF_ATTRACTOR).sum()), uncertain)


def _check_hold(fresh: Fresh) -> Outcome:
    """Test that the observer loses few cycles."""
    return fresh.at_most(
        _MAX_LOST, int(fresh.flagged(NOT_FINITE).sum()), "are lost, as they do not follow the equations"
    )


CHECKS: dict[str, Callable[[Fresh], Outcome]] = {
    "predictions": _check_predictions,
    "forbidden words": _check_grammar,
    "tangencies": _check_folds,
    "strays": _check_strays,
}
FIT_CHECKS: dict[str, Callable[[Fresh], Outcome]] = {
    "observer": _check_hold,
    "coverage": _check_strays,
    "observed forecasts": _check_predictions,
    "observed words": _check_grammar,
}
