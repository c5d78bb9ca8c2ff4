"""Each recorded cycle as a strand of a braid, in units of its noise; and torsion from neighbouring strands."""

import numpy as np
from scipy.spatial import cKDTree

from offline.recordings.section import Section, filtered, tap
from offline.topology.braid import find_axis
from rtencoder.common.arrays import Floats

_STRAND_SAMPLES = 32
# A local fit takes at least this many neighbours, and all within this many widths. In a smaller neighbourhood noise
# decides the slope; in a larger one the map is no parabola.
_MIN_NEIGHBOURS = 9
_NEIGHBOUR_RADIUS = 0.05
# A slope has a known sign if it exceeds this many standard errors, plus a margin since a parabola is only roughly
# right. With lower limits, orbits near a fold would get the wrong parity; with higher ones, few would get any.
_SLOPE_SIGMAS = 2.5
_SLOPE_MARGIN = 0.1
# The share of cycles that may fail to wind round the axis, since noise can carry a near one round its wrong side. A
# larger share would accept a false axis; a smaller one would find none in a noisy recording.
_MAX_SHARE_MISSING_AXIS = 0.1


def cycle_strands(section: Section) -> Floats:
    """The path (cycle, phase, 2) from each section point to the next."""
    signal, smooth, channels = section.signal, int(section.parameters["smooth"]), section.front.channels
    lag = max(1, round(signal.cycle / 5))
    value, slope = (tap(signal, smooth, smooth + lag, order=order) for order in (0, 1))
    others = [tap(signal, smooth, smooth + lag, channel) for channel in range(1, channels)]
    if section.kind == "drive":
        taps = np.array([value, *others, slope][:2])
    else:
        first = [slope, value] if section.kind in ("max", "min", "lobes") else [value, *others[1:2], slope][:2]
        taps = np.array([*first, others[0] if others else tap(signal, smooth, smooth + lag, lag=lag)])
    states, noise = filtered(signal, taps, smooth // 2), (taps * signal.noise).reshape(len(taps), -1)
    phases = np.linspace(0, 1, 1 + _STRAND_SAMPLES * (len(taps) - 1))
    times = section.times[:-1, None] + np.diff(section.times)[:, None] * phases
    paths = np.stack([np.interp(times, np.arange(len(states)), state) for state in states.T], axis=-1)
    if section.kind == "drive":
        return np.asarray(paths / np.linalg.norm(noise, axis=1))
    axis = find_axis(
        paths, 0, section.parameters.get("level", 0.0), section.kind in ("min", "rise"), _MAX_SHARE_MISSING_AXIS
    )
    across, up, along = np.linalg.norm(axis.matrix.T @ noise, axis=1)
    return np.asarray(axis.unwind(paths, _STRAND_SAMPLES) / [max(across, up), along])


def torsion_and_parity(points: Floats, unit: Floats, strands: Floats, noise: float) -> tuple[float, float]:
    """The torsion of the orbit through `points`, and its parity; each NaN where noise hides it.

    Around each point, the cycles from the section points `unit` are fitted with a parabola along the leaf. Its slope
    is the tangent, followed through the braid for the torsion and only to the next section point for the parity.
    """
    tree, tangents, sure = cKDTree(unit[:-1]), [], True
    neighbourhoods = []
    for point in points:
        within_radius = tree.query_ball_point(point, _NEIGHBOUR_RADIUS + 2 * noise, return_length=True)
        neighbourhoods.append(tree.query(point, max(_MIN_NEIGHBOURS, within_radius))[1])
    leaves = [np.linalg.svd(unit[near] - unit[near].mean(axis=0), full_matrices=False)[2] for near in neighbourhoods]
    slopes = []
    for k, (point, near, leaf) in enumerate(zip(points, neighbourhoods, leaves, strict=True)):
        along, across = leaf @ (unit[near] - point).T
        terms = np.column_stack([along, along**2, np.ones(len(near)), *[across] * (len(near) >= 3 * _MIN_NEIGHBOURS)])
        slope, error = _slope(terms, (unit[near + 1] @ leaves[(k + 1) % len(points)].T).reshape(-1, 2, 1))
        # Where a leaf turns a tight corner, the image of the tangent does not lie along the next one.
        slopes.append(
            slope[0, 0]
            if abs(slope[0, 0]) > max(_SLOPE_SIGMAS * error[0] + _SLOPE_MARGIN, 1.5 * abs(slope[1, 0]))
            else np.nan
        )
        slope, error = _slope(terms, strands[near])
        tangents.append(slope @ np.array([1, 1j]))
        sure &= bool((np.abs(tangents[-1]) > _SLOPE_SIGMAS * error).all())
    parity = float((1 - np.prod(np.sign(slopes))) / 2)
    vectors = np.array(tangents)
    steps = np.angle(vectors[:, 1:] * vectors[:, :-1].conj())
    joins = np.angle((np.roll(vectors[:, 0], -1) * vectors[:, -1].conj()) ** 2) / 2  # a tangent has no sign
    turns = float(np.rint(-(steps.sum() + joins.sum()) / np.pi))
    sure &= np.abs(joins).max() < 1.0 and np.abs(steps).max() < 2.0 and turns % 2 == parity
    return turns if sure else np.nan, parity


def _slope(terms: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The first coefficient of a least-squares fit to vectors (n, phase, size), and its error along itself."""
    inverse, flat = np.linalg.pinv(terms), values.reshape(len(values), -1)
    slope = (inverse[0] @ flat).reshape(values.shape[1:])
    misfit = (flat - terms @ (inverse @ flat)).reshape(values.shape)
    along = (misfit * slope).sum(axis=2) / (np.linalg.norm(slope, axis=1) + 1e-300)
    return slope, np.sqrt((along**2).sum(axis=0) / (len(terms) - terms.shape[1])) * np.linalg.norm(inverse[0])
