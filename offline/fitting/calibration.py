"""Calibration of the margins with which a fitted partition reads samples and flags doubtful symbols.

Two margins are found. The oscillator's border may lie a little way from that of the equations. The residuals of the
fitted return map show how far, and the uncertain region is widened by that. Each observed point also has an estimation
error of its own. A simulation finds how many standard deviations of that error must be clear of the border. The method
is our own.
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
from rtencoder.frontend.observation.playback import simulate_recording
from rtencoder.frontend.stream import Breaks
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.flags import NOT_FINITE, OFF_ATTRACTOR, UNCERTAIN
from rtencoder.partition.fit import Fit
from rtencoder.partition.model import SUPPORT_PAD, SUPPORT_SCALE, Partition, Recorded, points_of
from rtencoder.systems.flow import Flow

# The choices for the number of standard deviations round a point within which its symbol must not change.
_SIGMA_CHOICES = 2.0, 3.0, 5.0, 8.0
_SIMULATED_RUNS = 16
_SIMULATED_CYCLES = 800
_MIXING_CYCLES = 60  # A run has forgotten its start after this many.
# The fraction of simulated symbols that are wrong without a flag: the target, and the limit for a warning. Higher rates
# would break the promise of 0.2% on the real oscillator, which follows the equations less well. A lower target would
# flag more points.
_TARGET_ERROR_RATE = 3e-4
_MAX_ERROR_RATE = 1e-3
# The build warns above these fractions of the points. With lower limits it would warn of a good fit to a noisy
# recording; with higher ones a partition that reads few symbols would pass in silence.
_MAX_FLAGGED_FRACTION = 0.25
_MAX_LOST_FRACTION = 0.1
_MAX_OFF_ATTRACTOR_FRACTION = 0.1
# The widest margin, in attractor widths, that is added round the attractor for the map's error. More would hide a poor
# fit; with less, good points would be flagged as off the attractor.
_MAX_SUPPORT_MARGIN = 0.05
# The logistic map's second derivative, in attractor widths. An error e in the slope moves a fold by e / curvature.
_FOLD_CURVATURE = 8.0
_MAX_STORED_POINTS = 4000  # of the fitted points in the file, and of the held-out ones
_MAX_RETURNS = 8000


class ReturnMapSamples(NamedTuple):
    """The oscillator's section states (n, coordinates) in order, and their images under the equations' return map."""

    states: Floats
    images: Floats


def calibration_runs(flow: Flow, partition: Partition) -> Floats:
    """Section states [run, cycle, coordinate] of free runs, on which the observer is tested."""
    rng = np.random.default_rng(0)
    starts = rng.choice(partition.orbits.states, _SIMULATED_RUNS)
    starts = starts + 1e-6 * partition.frame.scale * rng.normal(size=(_SIMULATED_RUNS, flow.size))
    cycles = round(_SIMULATED_CYCLES * max(effort(flow), 1 / 4))
    runs = flow.run(starts, 2 * _MIXING_CYCLES + cycles)[_MIXING_CYCLES:].swapaxes(0, 1)
    if not (kept := np.isfinite(runs).all(axis=(1, 2))).any():
        raise RtencoderError(f"with the fitted values, {flow.name} does not stay on its attractor")
    return np.asarray(runs[kept, :cycles])


def calibrated(
    partition: Partition,
    flow: Flow,
    runs: Floats,
    record: Record,
    held_out_fraction: float,
    faults: list[str],
    returns: ReturnMapSamples | None = None,
) -> tuple[Partition, ReturnMapSamples]:
    """Complete the partition's draft fit with the observer's margins. Return it with the return map's samples.

    The last `held_out_fraction` of the recording was not fitted. Any new faults are appended to `faults`, and all
    become warnings of the partition. By default `returns` are the section states that the observer finds in the
    recording.
    """
    assert partition.fit
    full_rate_fit = partition.fit
    # The record and the simulation are already decimated, so the observer must not decimate them again.
    fit = replace(full_rate_fit, lapse=full_rate_fit.lapse * full_rate_fit.stride, stride=1)
    fit = replace(
        fit, cycle=full_rate_fit.cycle / full_rate_fit.stride, longest=full_rate_fit.longest / full_rate_fit.stride
    )
    breaks = Breaks(joins=record.run_bounds[1:-1])
    # With so large a typical misfit, the first pass does not take a large misfit for a loss of lock.
    tolerant = Observer(Oscillator(Encoder(partition, 0), flow, replace(fit, misfit=1e9)))
    first_pass = tolerant.rows(record.samples, True, breaks)
    if np.isfinite(first_pass[:, MISFIT]).any():
        fit = replace(fit, misfit=max(1.0, float(np.nanquantile(first_pass[:, MISFIT], 0.75))))
    if returns is None:
        states = flow.wrapped(first_pass[:_MAX_RETURNS, STATE:])
        returns = ReturnMapSamples(states, flow.step(states))
    map_error, border_error = _map_errors(partition, returns)
    fit = replace(fit, border_error=border_error)
    support_points = (np.argwhere(partition.support) + 0.5 - SUPPORT_PAD) / SUPPORT_SCALE
    shifts = tuple(replace(shift, circles=shift.circles + np.array([0, 0, border_error])) for shift in partition.shifts)
    partition = replace(
        partition, shifts=shifts, support=support(support_points, min(_MAX_SUPPORT_MARGIN, 2 * map_error))
    )
    encoder = Encoder(partition, 0)
    fit, wrong, flagged = _with_least_sigmas(encoder, flow, fit, runs)
    observed = Observer(Oscillator(encoder, flow, fit)).feed(record.samples, True, breaks)
    lost = np.mean(observed.flags & NOT_FINITE > 0) if len(observed.flags) else 1.0
    off_attractor = (
        np.mean((observed.flags & (OFF_ATTRACTOR | NOT_FINITE)) == OFF_ATTRACTOR) if len(observed.flags) else 0.0
    )
    uncertain = np.mean(observed.flags == UNCERTAIN) if len(observed.flags) else 0.0
    signals = " and ".join(channel.signal for channel in fit.channels)
    causes = {
        f"{signals} does not tell the state well enough: in a simulation, {wrong:.1%} of the symbols came out wrong "
        "without a flag. A symmetry that leaves the signal unchanged does that; record another": (
            wrong > _MAX_ERROR_RATE
        ),
        "with this much noise the observer slips now and then, even in a simulation of its own equations": (
            fit.sigmas > _SIGMA_CHOICES[-2] and wrong <= _MAX_ERROR_RATE
        ),
        f"the noise and the fit's error leave {flagged:.0%} of the points flagged": flagged > _MAX_FLAGGED_FRACTION,
        f"{uncertain:.0%} of the recording's own points are flagged, where a simulation has {flagged:.0%}; the border "
        "may be out of place": flagged <= _MAX_FLAGGED_FRACTION < uncertain,
        f"the observer loses the recording for {lost:.0%} of its cycles": lost > _MAX_LOST_FRACTION,
        f"the equations' attractor does not cover the recording: {off_attractor:.0%} of its points lie off it": (
            off_attractor > _MAX_OFF_ATTRACTOR_FRACTION
        ),
    }
    faults += [cause for cause, holds in causes.items() if holds]
    usable = np.abs(partition.frame.to_unit(observed.points)).max(axis=1) < 100
    is_held_out = observed.index >= (1 - held_out_fraction) * len(record.samples)
    warnings = tuple(f"this fit may be wrong: {fault}" for fault in faults)
    recorded = Recorded(
        observed.points[usable & ~is_held_out][:_MAX_STORED_POINTS],
        observed.points[usable & is_held_out][:_MAX_STORED_POINTS],
        warnings,
    )
    full_rate_fit = replace(full_rate_fit, misfit=fit.misfit, border_error=fit.border_error, sigmas=fit.sigmas)
    return replace(partition, fit=full_rate_fit, recorded=recorded), returns


def _map_errors(partition: Partition, returns: ReturnMapSamples) -> tuple[float, float]:
    """Return the error of the equations' return map, and how far the oscillator's border may lie from theirs.

    Both are in attractor widths. Each point should be the image of the one before. The part of the residual that
    nearest neighbours share is an error of the map, and the rest is noise. An affine change of the image moves no fold,
    so it is removed by regression. What is left tilts the map over about half a width, and so does the sampling error
    of the mean residual. A tilt moves the fold, and the border with it.
    """
    points, images = partition.frame.to_unit(returns.states), partition.frame.to_unit(returns.images[:-1])
    origins = points[:-1]
    residuals = images - points[1:]
    sizes = np.linalg.norm(residuals, axis=1)
    if (finite := np.isfinite(sizes)).sum() < 16:
        return 0.0, 0.0
    inliers = finite & (sizes <= 4 * np.median(sizes[finite]))  # The others span a discontinuity or a join.
    residuals = residuals[inliers]
    regressors = np.column_stack([images[inliers], np.ones(inliers.sum())])
    non_affine = residuals - regressors @ np.linalg.lstsq(regressors, residuals, rcond=None)[0]
    neighbours = cKDTree(origins[inliers]).query(origins[inliers], [2])[1][:, 0]
    map_variance = max(0.0, np.mean(np.sum(residuals * residuals[neighbours], axis=1)))
    tilt_variance = max(0.0, np.mean(np.sum(non_affine * non_affine[neighbours], axis=1)))
    sampling_variance = np.sum(non_affine**2) / len(non_affine) ** 2
    return float(np.sqrt(map_variance)), float(
        min(1.0, 2 * np.sqrt(tilt_variance + 4 * sampling_variance) / _FOLD_CURVATURE)
    )


def _with_least_sigmas(encoder: Encoder, flow: Flow, fit: Fit, free_runs: Floats) -> tuple[Fit, float, float]:
    """Choose the smallest margin `sigmas` that leaves few enough unflagged errors on simulated noisy samples.

    Return the fit with that margin, the fraction of symbols that are wrong without a flag, and the fraction flagged.
    """
    rng = np.random.default_rng(0)
    noise = [channel.noise for channel in fit.channels]
    runs = []
    for points in free_runs:
        samples, lengths = map(np.concatenate, zip(*simulate_recording(flow, fit, [points]), strict=True))
        runs.append((samples + noise * rng.standard_normal(samples.shape), points, np.cumsum(lengths) - lengths))
    results = []
    for sigmas in _SIGMA_CHOICES:
        fit = replace(fit, sigmas=sigmas)
        wrong, flagged = [], []
        oscillator = Oscillator(encoder, flow, fit)
        for samples, points, times in runs:
            observed = Observer(oscillator).feed(samples, last=True)
            truth = encoder.encode(points_of(points)).symbols
            cycles = cKDTree(times[:, None]).query(observed.index[:, None])[1]
            slipped = np.diff(cycles, prepend=cycles[:1] - 1) != 1  # a point too many, or too few
            unflagged_slips = slipped & (np.roll(observed.flags, 1) == 0)
            wrong.append(((observed.symbols != truth[cycles]) | unflagged_slips) & (observed.flags == 0))
            flagged.append(observed.flags != 0)
        results.append((fit, float(np.concatenate(wrong).mean()), float(np.concatenate(flagged).mean())))
        if results[-1][1] <= _TARGET_ERROR_RATE:
            return results[-1]
    # Errors that no margin removes, such as a point lost at a graze, are no reason to flag more.
    return next(one for one in results if one[1] <= results[-1][1] + _TARGET_ERROR_RATE)
