"""A short sample of one section, on which ways to name its orbits are tried."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from offline.attractor.scouting import refuse_if_conservative, refuse_if_hyperchaotic
from offline.attractor.survey import Attractor, effort, free_runs, refuse_unless_stretching
from offline.attractor.tangents import area_growth, carry_tangent, linearised
from offline.topology.lap_coordinates import PLACE, SETTLING, lap_coordinates
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import Frame
from rtencoder.systems.flow import Flow

_CYCLES = 512
_RUNS = 128

_MAX_CONTRACTION = 20.0  # nats a cycle; finite differences cannot see more
# The widths by which a symmetric map may miss. With less, the integrator's error would hide a symmetry; with more, a
# nearly symmetric flow would be given a symmetric border.
_SYMMETRY_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Sample:
    """Runs (cycle, run, 8) in lap coordinates. `stretch` is λ₁ and `squeeze` is |λ₂|, in nats a cycle."""

    frame: Frame
    columns: Floats
    stretch: float
    squeeze: float
    fitted: int  # borders are fitted to this many of the first runs
    states: Floats  # (cycle, run, size): the section states, before the ends of the runs were cut off

    @property
    def unit(self) -> Floats:
        """The points (cycle, run, 2), in widths."""
        return self.columns[..., PLACE]

    @property
    def searched(self) -> Floats:
        """The columns of the `fitted` runs, one run after another, as (n, 8)."""
        return np.concatenate(self.columns.swapaxes(0, 1)[: self.fitted])


def sample_of(flow: Flow, attractor: Attractor | None = None, seed: int = 0) -> Sample:
    """Sample the flow's section, or raise an error that says why the method cannot work there.

    Given an `attractor`, the sample is taken from its runs, and is larger.
    """
    cycles, runs = _CYCLES + 2 * SETTLING, round(_RUNS * max(0.5, effort(flow)))
    points = attractor.runs[:cycles, : 2 * runs] if attractor else free_runs(flow, cycles, runs, seed)
    frame = attractor.frame if attractor else Frame.around(points)
    if not (frame.width > 0).all():
        raise RtencoderError(f"one coordinate of {flow.name} is constant on the section; both must vary")
    unit, jacobians = linearised(flow, points, frame)
    stretch = float(np.log(carry_tangent(jacobians)[1][SETTLING:]).mean())
    shrink = -area_growth(jacobians, np.exp(-_MAX_CONTRACTION))
    volume_shrink = -float(np.log(np.abs(np.linalg.det(jacobians)) + np.exp(-_MAX_CONTRACTION)).mean())
    refuse_if_conservative(flow, stretch, volume_shrink)
    refuse_unless_stretching(flow, stretch)
    refuse_if_hyperchaotic(flow, stretch, -stretch - shrink)
    if stretch + shrink < 0:
        raise RtencoderError(f"{flow.name} stretches in two directions, and the method needs one that contracts")
    return Sample(
        frame, lap_coordinates(unit, jacobians), stretch, stretch + shrink, _RUNS // (1 if attractor else 4), points
    )


def centre_of_symmetry(flow: Flow, sample: Sample) -> Floats | None:
    """Return the point, in widths, about which a half-turn of the section commutes with the return map, or None."""
    (before, after), scale = sample.states[SETTLING : SETTLING + 2], sample.frame.scale
    middle = sample.states.mean(axis=(0, 1))

    def misses(shift: Floats) -> Floats:
        twice = 2 * (middle + (shift - 1) * scale)
        return np.asarray(np.nan_to_num((flow.step(twice - before) + after - twice) / scale).clip(-1, 1).ravel())

    fit = least_squares(misses, np.ones(flow.size), loss="cauchy", f_scale=0.01, max_nfev=12)
    is_symmetric = np.median(np.abs(fit.fun)) < _SYMMETRY_TOLERANCE and np.abs(fit.x[:2] - 1).max() < 0.1
    return sample.frame.to_unit(middle + (fit.x - 1) * scale) if is_symmetric else None
