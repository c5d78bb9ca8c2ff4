"""A long sample of the attractor, checked to be chaotic.

It is about 10⁶ section points, in a thousand runs side by side. Its bounding box gives the width, the unit of every
later distance. Before it, the integrator's step is halved until the return map stops moving.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from offline.attractor.scouting import scout
from offline.attractor.tangents import lyapunov
from rtencoder.common.arrays import Bools, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import Frame
from rtencoder.systems.flow import AutonomousFlow, Flow

TRY_AUTO = '; try section="auto"'
RUNS, LEAST_EFFORT = 1024, 1 / 16

_TRANSIENT_CYCLES = 2000
# The least λ₁, in nats a cycle. Below it a short run cannot tell chaos from a torus; a higher limit would refuse weak
# chaos.
_MIN_EXPONENT = 0.01
# The integration error allowed after one cycle, in widths: half the finest resolution that the paper reaches. With
# more, the border would be located on the wrong map; with less, the step would be halved for nothing.
_MAP_ERROR = 5e-5
_STEEP_SLOPE = 10  # where the map stretches by more than this, its error may grow in proportion
# A point is on the attractor if its nearest sample's distance is under this share of the 128th's. A larger share would
# admit orbits that lie beside the attractor; a smaller one would reject those on rare leaves.
_ON_ATTRACTOR_RATIO = 0.7

_FULL_EFFORT_COST = 400  # the cost of a cycle up to which samples and searches have their full size
# The share of runs that may be lost to rare excursions, and left out. A larger share would take transient chaos for an
# attractor; a smaller one would refuse a flow for a few escapes.
_MAX_LOST_SHARE = 0.1
_OUTLIER_RUN_FACTOR = 10  # a run is left out if it goes this many times as far as the median run

# These find a part of the attractor that runs seldom enter and then stay in, as Moore and Spiegel's oscillator has just
# after its two attractors merge.
_GRID_SIDE = 32
_STAY_CYCLES = 256
# A square is seldom reached if under this share of the runs reach it. A larger share would resample attractors that are
# well covered; a smaller one would leave the far part thinly sampled.
_SELDOM_SHARE = 0.2


class NotChaotic(RtencoderError):
    """The motion is periodic or quasi-periodic. Its `period` is in cycles, if it has been seen to repeat."""

    period: int | None = None


@dataclass(frozen=True, eq=False)
class Attractor:
    """Section states of free runs, as (cycle, run, coordinate), their bounding box, and the map's `ripple`."""

    runs: Floats
    frame: Frame
    ripple: float = 0.0
    exponent: float = 0.0  # λ₁, roughly; 0 if it is not known
    parted: bool = False  # whether it has a part that a run seldom enters, and then stays in

    @cached_property
    def unit(self) -> Floats:
        """The runs' points (cycle, run, 2), in attractor widths."""
        return self.frame.to_unit(self.runs)

    @cached_property
    def tree(self) -> cKDTree:
        """A k-d tree of all the points, in widths."""
        return cKDTree(self.unit.reshape(-1, 2), 64, balanced_tree=False, compact_nodes=True)

    def states_near(self, points: Floats) -> Floats:
        """`points` (n, 2), each with the hidden coordinates of the nearest sample."""
        nearest = self.tree.query(self.frame.to_unit(points))[1]
        return np.hstack([points, self.runs.reshape(self.tree.n, -1)[nearest, 2:]])

    def holds(self, points: Floats) -> Bools:
        """Return a mask of the points, or section states, that lie on the attractor.

        On it, the nearest sample is much nearer than the 128th, however sparse the place. Off it, both are
        about as far. So no threshold in widths is needed, and none could serve near a crisis.
        """
        unit, held = self.frame.to_unit(points), np.zeros(len(points), dtype=bool)
        for rank in (6, 128):  # a nearer sample settles most of them, and is far sooner found
            distance, _ = self.tree.query(unit[~held], k=[1, rank], workers=-1)
            held[~held] = distance[:, 0] < _ON_ATTRACTOR_RATIO * distance[:, 1]
        return held


def effort(flow: Flow) -> float:
    """The share of their full size to which samples and searches are cut, for a flow that is slow to integrate."""
    return float(np.clip(_FULL_EFFORT_COST / flow.cost, LEAST_EFFORT, 1))


def free_runs(flow: Flow, cycles: int, runs: int, seed: int = 0) -> Floats:
    """Runs (cycle, run, coordinate) on the attractor that the flow's start leads to. A few may be lost."""
    lead = flow.run(flow.start()[None], _TRANSIENT_CYCLES + runs)[_TRANSIENT_CYCLES:, 0]
    _refuse_unless_chaotic(flow, without_lost(flow, lead[:, None]))
    return _runs_from(flow, lead, cycles, seed)


def _runs_from(flow: Flow, lead: Floats, cycles: int, seed: int) -> Floats:
    """Return runs (cycle, run, coordinate) that start beside the states `lead`, after a transient."""
    # The nudge parts the runs from each other, and from those of any other seed.
    nudge = 1e-7 * np.ptp(lead, axis=0) * np.random.default_rng(seed).standard_normal(lead.shape)
    points = without_lost(flow, flow.run(flow.run(lead + nudge, 200)[-1], cycles))
    _refuse_unless_chaotic(flow, points)
    return points


def _secluded(runs: Floats) -> Floats:
    """Return the latest states of the runs that have settled in a part of the attractor that few other runs reach."""
    unit = Frame.around(runs).to_unit(runs[-_STAY_CYCLES:])
    x, y = np.moveaxis((unit * _GRID_SIDE).astype(int).clip(0, _GRID_SIDE - 1), 2, 0)
    reached = np.zeros((_GRID_SIDE, _GRID_SIDE, runs.shape[1]), dtype=bool)
    reached[x, y, np.arange(runs.shape[1])] = True
    seldom = reached.mean(axis=2)[x, y] < _SELDOM_SHARE
    return np.asarray(runs[-_STAY_CYCLES:][seldom & (seldom.mean(axis=0) > 0.5)])


def survey(flow: Flow, cycles: int = 1024, runs: int = RUNS, seed: int = 0) -> Attractor:
    """Sample the attractor that the flow's start leads to, or say why there is no chaotic one."""
    points = free_runs(flow, cycles, round(runs * effort(flow)), seed)
    # Just after two attractors merge, a run changes sides so seldom that the far side would hardly be sampled.
    if len(secluded := _secluded(points)):
        lead = points[-1].copy()
        lead[::2] = np.random.default_rng(seed).choice(secluded, len(lead[::2]))
        points = _runs_from(flow, lead, cycles, seed)
    # A periodic window can be narrower than the integrator's error, so it is looked for with finer steps too.
    finer = flow.refined().refined().run(points[-1, : max(8, round(runs / 8 * effort(flow)))], 800)
    _refuse_unless_chaotic(flow, without_lost(flow, finer))
    frame = Frame.around(points)
    exponent = lyapunov(flow, points[:256, :64], frame)
    refuse_unless_stretching(flow, exponent)
    return Attractor(points, frame, ripple(flow, points[-1], frame), exponent, bool(len(secluded)))


def accurate(flow: Flow) -> Flow:
    """Return the flow with its step halved until a further halving no longer moves the return map."""
    for _ in range(6):
        points = flow.run(flow.start()[None], 400)[:, 0]
        finer = flow.refined()
        if np.isfinite(points).all():
            width = Frame.around(points).scale + 1e-9 * np.abs(points).max() / _MAP_ERROR + 1e-300
            images, jacobians = flow.linearise(points, width)
            slack = np.maximum(1, np.abs(jacobians).max(axis=2) / _STEEP_SLOPE)
            # Beside a tear, any error at all may carry a point across it.
            wrong = ~(np.abs(images - finer.step(points)) <= _MAP_ERROR * width * slack).all(axis=1)
            if wrong.mean() < 0.005:
                return flow
        elif flow.refinement >= 4:  # it is not the step's fault; `survey` reports it
            return flow
        flow = finer
    raise RtencoderError(
        f"{flow.name} is too stiff, or not smooth: steps {flow.refinement // 2} times smaller do not make "
        "its map converge; give a smaller step, or smooth the field's jumps"
    )


def ripple(flow: Flow, points: Floats, frame: Frame) -> float:
    """Return the size of the jumps in the return map's slope if the field has kinks, as Chua's has; otherwise 0.

    A smooth field's error is itself smooth, and falls sixteenfold when the step is halved. At a kink the error
    depends on where in a step it is met, and falls only twofold.
    """
    flows = flow, flow.refined(), flow.refined().refined()
    coarse, fine = np.abs(np.diff([f.linearise(points, frame.scale)[1] for f in flows], axis=0)).max(axis=(1, 2, 3))
    return float(coarse) if fine > max(coarse / 4, _MAP_ERROR) else 0.0


def without_lost(flow: Flow, runs: Floats) -> Floats:
    """The runs that stay bounded and keep returning to the section. Raises, with the cause, if too many do not."""
    kept = (np.abs(runs) < 1e100).all(axis=(0, 2))
    if kept.mean() >= 1 - _MAX_LOST_SHARE:
        # One run that was thrown far out, and came back, would set the scale of everything.
        reach = np.abs(runs - np.median(runs[-1, kept], axis=0)).max(axis=0)
        usual = kept & (reach <= _OUTLIER_RUN_FACTOR * np.median(reach[kept], axis=0)).all(axis=1)
        kept = usual if usual.mean() >= 1 - _MAX_LOST_SHARE else kept
        return runs if kept.all() else runs[:, kept]
    if isinstance(flow, AutonomousFlow) and (np.isnan(runs[:, ~kept]).any() or np.isnan(flow.start()).any()):
        scout(flow)  # this raises its own error if the flow itself comes to rest or diverges
        raise RtencoderError(
            f"{flow.name} stays bounded, but does not keep crossing its section ({flow.plane}){TRY_AUTO}"
        )
    raise RtencoderError(
        f"{flow.name} diverges with these parameters; try a start nearer the attractor, or other parameters"
    )


def refuse_unless_stretching(flow: Flow, exponent: float) -> None:
    """Raise unless λ₁ is clearly positive."""
    if not exponent > _MIN_EXPONENT:
        raise NotChaotic(
            f"{flow.name} is not chaotic with these parameters: it is periodic or quasi-periodic "
            f"(largest Lyapunov exponent {exponent:.3f} a cycle)"
        )


def _refuse_unless_chaotic(flow: Flow, runs: Floats) -> None:
    """Raise `NotChaotic` if any of the runs ends on a periodic orbit."""
    tail = runs[-128:]
    tolerance = 1e-6 * np.ptp(runs, axis=(0, 1)) + 1e-9 * np.abs(runs).max()
    for period in range(1, len(tail) // 2 + 1):
        likely = tail[:, (np.abs(tail[-1] - tail[-1 - period]) <= tolerance).all(axis=1)]
        if (np.abs(likely[period:] - likely[:-period]) <= tolerance).all(axis=(0, 2)).any():
            error = NotChaotic(
                f"{flow.name} is periodic with these parameters (it settles on period {period}), "
                "and a partition needs chaos"
            )
            error.period = period
            raise error
