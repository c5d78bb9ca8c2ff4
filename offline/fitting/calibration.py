"""From a fit and the partition of its equations to a partition that reads samples, and knows how far to trust them.

Two margins are found. The oscillator's border may lie a little way from the equations', which the misses of the fitted
return map show, and the uncertain region is widened by that. And each observed point has an error of its own. A
simulation finds how many standard deviations of that must be clear of the border. The method is our own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from offline.attractor.survey import effort
from offline.border.uncertain_region import support
from offline.fitting.record import Record
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.observation.following import MISFIT, STATE
from rtencoder.frontend.observation.observer import Observer
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.frontend.observation.playback import played
from rtencoder.frontend.stream import Breaks
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import NOT_FINITE, OFF_ATTRACTOR, UNCERTAIN
from rtencoder.partition.fit import Fit
from rtencoder.partition.model import SUPPORT_PAD, SUPPORT_SCALE, Partition, Recorded, points_of
from rtencoder.systems.flow import Flow

# Tuned on the records of docs/fitting.md.
_SIGMAS = 2.0, 3.0, 5.0, 8.0  # standard deviations round a point, within which its symbol must not change
_RUNS, _CYCLES, _MIXING = 16, 800, 60  # of the simulation that chooses among them; and cycles that forget a start
# Shares of that simulation's points that are wrong without a flag: aimed for, and warned of. The product's
# promise is 0.2% on the real oscillator, which follows the equations less well.
_AIM, _MOST_WRONG = 3e-4, 1e-3
_MOST_FLAGGED, _MOST_LOST, _MOST_OFF = 0.25, 0.1, 0.1  # shares of the points, beyond which the build warns
_MOST_WIDENED = 0.05  # widths that are added round the attractor for the map's error. More would hide a poor fit

_CURVATURE = (
    8.0  # of a fold, in widths. Derived: the logistic map's. An error in the slope moves a fold by error / this
)

_KEPT = 4000  # points of each kind that go into the file: a budget
_MOST_RETURNS = 8000


class Returns(NamedTuple):
    """The oscillator's section states in order, and where the equations say that each leads."""

    states: Floats
    images: Floats


def trial_runs(flow: Flow, partition: Partition) -> Floats:
    """Free runs [run, cycle, coordinate], on which the observer is tried."""
    rng = np.random.default_rng(0)
    starts = rng.choice(partition.orbits.states, _RUNS) + 1e-6 * partition.frame.scale * rng.normal(
        size=(_RUNS, flow.size)
    )
    cycles = round(_CYCLES * max(effort(flow), 1 / 4))
    runs = flow.run(starts, 2 * _MIXING + cycles)[_MIXING:].swapaxes(0, 1)
    if not (kept := np.isfinite(runs).all(axis=(1, 2))).any():
        raise RtencoderError(f"with the fitted values, {flow.name} does not stay on its attractor")
    return np.asarray(runs[kept, :cycles])


def calibrated(
    partition: Partition,
    flow: Flow,
    runs: Floats,
    record: Record,
    held_out: float,
    faults: list[str],
    returns: Returns | None = None,
) -> tuple[Partition, Returns]:
    """The partition's fit is a first draft. The last share of the record was `held_out`. `faults` grows.

    The oscillator's `returns` are by default those that the observer finds in the record.
    """
    assert partition.fit
    whole = partition.fit
    # Both the record and the simulation are taken as means already.
    fit = replace(whole, lapse=whole.lapse * whole.stride, stride=1)
    fit = replace(fit, cycle=whole.cycle / whole.stride, longest=whole.longest / whole.stride)
    breaks = Breaks(joins=record.bounds[1:-1])
    first = Observer(Oscillator(Encoder(partition, 0), flow, replace(fit, misfit=1e9))).rows(
        record.samples, True, breaks
    )
    if np.isfinite(first[:, MISFIT]).any():
        fit = replace(fit, misfit=max(1.0, float(np.nanquantile(first[:, MISFIT], 0.75))))
    if returns is None:
        states = flow.wrapped(first[:_MOST_RETURNS, STATE:])
        returns = Returns(states, flow.step(states))
    error, border_error = _map_errors(partition, returns)
    fit, near = (
        replace(fit, border_error=border_error),
        (np.argwhere(partition.support) + 0.5 - SUPPORT_PAD) / SUPPORT_SCALE,
    )
    shifts = tuple(replace(shift, circles=shift.circles + np.array([0, 0, border_error])) for shift in partition.shifts)
    partition = replace(partition, shifts=shifts, support=support(near, min(_MOST_WIDENED, 2 * error)))
    encoder = Encoder(partition, 0)
    fit, wrong, flagged = _with_least_sigmas(encoder, flow, fit, runs)
    seen = Observer(Oscillator(encoder, flow, fit)).feed(record.samples, True, breaks)
    lost = np.mean(seen.flags & NOT_FINITE > 0) if len(seen.flags) else 1.0
    off = np.mean((seen.flags & (OFF_ATTRACTOR | NOT_FINITE)) == OFF_ATTRACTOR) if len(seen.flags) else 0.0
    doubted = np.mean(seen.flags == UNCERTAIN) if len(seen.flags) else 0.0
    signals = " and ".join(channel.signal for channel in fit.channels)
    causes = {
        f"{signals} does not tell the state well enough: in a simulation, {wrong:.1%} of the symbols came out wrong "
        "without a flag. A symmetry that leaves the signal unchanged does that; record another": wrong > _MOST_WRONG,
        "with this much noise the observer slips now and then, even in a simulation of its own equations": (
            fit.sigmas > _SIGMAS[-2] and wrong <= _MOST_WRONG
        ),
        f"the noise and the fit's error leave {flagged:.0%} of the points flagged": flagged > _MOST_FLAGGED,
        f"{doubted:.0%} of the recording's own points are flagged, where a simulation has {flagged:.0%}; the border "
        "may be out of place": flagged <= _MOST_FLAGGED < doubted,
        f"the observer loses the recording for {lost:.0%} of its cycles": lost > _MOST_LOST,
        f"the equations' attractor does not cover the recording: {off:.0%} of its points lie off it": off > _MOST_OFF,
    }
    faults += [cause for cause, holds in causes.items() if holds]
    usable = np.abs(partition.frame.to_unit(seen.points)).max(axis=1) < 100
    late = seen.index >= (1 - held_out) * len(record.samples)
    warnings = tuple(f"this fit may be wrong: {fault}" for fault in faults)
    recorded = Recorded(seen.points[usable & ~late][:_KEPT], seen.points[usable & late][:_KEPT], warnings)
    whole = replace(whole, misfit=fit.misfit, border_error=fit.border_error, sigmas=fit.sigmas)
    return replace(partition, fit=whole, recorded=recorded), returns


def _map_errors(partition: Partition, returns: Returns) -> tuple[float, float]:
    """In widths: the error of the equations' return map, and how far the oscillator's border may lie from theirs.

    Each point should be the image of the last. The part of its miss that neighbours share is an error of the map.
    A shift or a stretch of the image moves no fold. What is left tilts the map over about half a width, and so does
    the chance error of a mean of so many misses.
    """
    points, images = partition.frame.to_unit(returns.states), partition.frame.to_unit(returns.images[:-1])
    here, sizes = points[:-1], np.linalg.norm(misses := images - points[1:], axis=1)
    if (sound := np.isfinite(sizes)).sum() < 16:
        return 0.0, 0.0
    usual = sound & (sizes <= 4 * np.median(sizes[sound]))  # the others fell across a tear, or a join
    misses, terms = misses[usual], np.column_stack([images[usual], np.ones(usual.sum())])
    rest = misses - terms @ np.linalg.lstsq(terms, misses, rcond=None)[0]
    neighbours = cKDTree(here[usual]).query(here[usual], [2])[1][:, 0]
    whole, tilting = (max(0.0, np.mean(np.sum(part * part[neighbours], axis=1))) for part in (misses, rest))
    chance = np.sum(rest**2) / len(rest) ** 2
    return float(np.sqrt(whole)), float(min(1.0, 2 * np.sqrt(tilting + 4 * chance) / _CURVATURE))


def _with_least_sigmas(encoder: Encoder, flow: Flow, fit: Fit, free: Floats) -> tuple[Fit, float, float]:
    """The fit with the fewest sigmas that will do on simulated samples; and the shares wrong and flagged there."""
    rng, noise = np.random.default_rng(0), [channel.noise for channel in fit.channels]
    runs = []
    for points in free:
        samples, lengths = map(np.concatenate, zip(*played(flow, fit, [points]), strict=True))
        runs.append((samples + noise * rng.standard_normal(samples.shape), points, np.cumsum(lengths) - lengths))
    tried = []
    for sigmas in _SIGMAS:
        fit, wrong, flagged = replace(fit, sigmas=sigmas), [], []
        oscillator = Oscillator(encoder, flow, fit)
        for samples, points, times in runs:
            seen, truth = (
                Observer(oscillator).feed(samples, last=True),
                encoder.encode(points_of(points)).symbols,
            )
            cycles = cKDTree(times[:, None]).query(seen.index[:, None])[1]
            slipped = np.diff(cycles, prepend=cycles[:1] - 1) != 1  # a point too many, or too few
            unannounced = slipped & (np.roll(seen.flags, 1) == 0)
            wrong.append(((seen.symbols != truth[cycles]) | unannounced) & (seen.flags == 0))
            flagged.append(seen.flags != 0)
        tried.append((fit, float(np.concatenate(wrong).mean()), float(np.concatenate(flagged).mean())))
        if tried[-1][1] <= _AIM:
            return tried[-1]
    # What no margin mends, such as a point that a graze has lost, is no reason to flag more.
    return next(one for one in tried if one[1] <= tried[-1][1] + _AIM)
