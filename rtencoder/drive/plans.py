"""From a sequence of symbols to a trajectory that has them, with the regulator that holds an oscillator to it."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Bytes, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.drive import regulator
from rtencoder.drive.plant import Plant
from rtencoder.frontend.observation.equations import states_at
from rtencoder.frontend.observation.kalman import Model, new_estimate
from rtencoder.frontend.observation.playback import durations_of, sample_along_run
from rtencoder.link.graph import Graph
from rtencoder.link.shadowing import shadow, word_states
from rtencoder.partition.model import Partition
from rtencoder.partition.words import codes

# Extra cycles are planned before and after those wanted, so that the errors at the trajectory's free ends die away.
_MARGIN_BEFORE = 16
_MARGIN_AFTER = 48
# This many cycles of those margins get rows in the regulator's table.
_LEAD_CYCLES = 2  # even, to keep the sign in a system with a half-turn symmetry
_TAIL_CYCLES = 16
_MAX_ROWS_PER_STRIDE = 4  # a cubic through the rows must be able to follow a spike
# The cost of an input, measured by the deviation that it would cause in one cycle, relative to the cost of a deviation.
# A larger weight corrects more slowly, and a smaller one takes more input.
_INPUT_WEIGHT = 1.0
# A learned field errs most in a few places. At the usual weight, the deviation from one would last until the next.
_LEARNED_INPUT_WEIGHT = 0.15
# The largest mismatch, in attractor widths, between a planned point's image and the next point. The regulator
# anticipates a mismatch, but a larger one takes more input; a tighter bound rejects more of the drifted plant's plans.
_MAX_DEFECT = 0.005


class Plan(NamedTuple):
    """A planned trajectory, as the table of `regulator.new_rows`, with the plant for which it was made.

    `section_rows` are the fractional rows of its section points, and of one more, at which the next plan begins.
    """

    rows: Array
    section_rows: Floats
    rows_per_sample: float
    input_weight: float  # of the squared input in the regulator's cost, for one cycle
    plant: Plant


class Planner:
    """Makes plans from the words that `graph` allows. `fitted` is the plant as it was fitted, before any drift."""

    def __init__(self, partition: Partition, graph: Graph, fitted: Plant) -> None:
        self.extra_symbols = _MARGIN_BEFORE + _MARGIN_AFTER + graph.length - 1  # that a plan needs for its margins
        self._graph, self._scale = graph, partition.frame.scale
        self._places = word_states(partition, graph)
        self._fitted = fitted

    def plan(self, plant: Plant, symbols: Bytes) -> Plan:
        """Return the plan that emits `symbols`, apart from the `extra_symbols` in its margins."""
        graph = self._graph
        rows_per_stride = min(_MAX_ROWS_PER_STRIDE, max(2, plant.model.steps))
        rough = self._places[graph.find(codes(symbols, graph.alphabet, graph.length))]
        points, source = self._trajectory(plant, rough)
        rows_per_sample = rows_per_stride / plant.stride
        size = len(plant.wraps)
        model, source_model = (_row_model(one, rows_per_sample) for one in (plant, source))
        lengths = durations_of(source.flow, points) / source_model.lapse
        states = sample_along_run(source_model, states_at(source.flow, points), lengths, 0.0, np.arange(size))[0]
        rows = regulator.new_rows(len(states) - 1, size)
        metric = plant.metric
        regulator.linearise(model, states, plant.wraps, new_estimate(model, 0), rows)
        rows["B"] *= plant.gain
        regulator.project_across_flow(rows, metric, plant.wraps, np.zeros(size))
        rows_per_cycle = plant.cycle * rows_per_sample
        relative_weight = _LEARNED_INPUT_WEIGHT if plant.learned else _INPUT_WEIGHT
        input_weight = float(relative_weight * rows_per_cycle**2 * np.mean(rows["B"][:-2] ** 2 @ metric))
        if input_weight == 0:
            name = list(plant.flow.parameters)[plant.control]
            raise RtencoderError(f"{name} cannot steer {plant.flow.name}: it does not move the state across the flow")
        regulator.solve_riccati(
            rows[:-1], metric / rows_per_cycle, input_weight / rows_per_cycle, np.zeros((size + 3, size))
        )
        if not (np.isfinite(rows.view(float)).all() and (lengths > 0).all()):
            raise RtencoderError("no run with the wanted symbols was found; widen the gap, or fit the equations again")
        return Plan(rows, lengths.cumsum()[_LEAD_CYCLES - 1 : -_TAIL_CYCLES], rows_per_sample, input_weight, plant)

    def _trajectory(self, plant: Plant, rough: Floats) -> tuple[Floats, Plant]:
        """Return the section states of a true trajectory near the `rough` ones, and the plant whose trajectory it is.

        A drift can forbid a sequence that the fit allowed. The trajectory of the fitted equations is then used instead,
        and the input makes up the difference.
        """
        used = slice(_MARGIN_BEFORE - _LEAD_CYCLES, _TAIL_CYCLES - _MARGIN_AFTER)
        fitted_points = shadow(self._fitted.flow, self._scale, rough)[0]
        with suppress(RtencoderError):
            points = shadow(plant.flow, self._scale, fitted_points)[0][used]
            if np.abs((plant.flow.step(points[:-1]) - points[1:]) / self._scale).max() < _MAX_DEFECT:
                return points, plant
        return fitted_points[used], self._fitted


def _row_model(plant: Plant, rows_per_sample: float) -> Model:
    """Return the plant's model, changed to advance by one row at a step."""
    model = plant.model_copy()
    return model._replace(lapse=model.lapse / rows_per_sample, steps=math.ceil(model.steps / rows_per_sample))
