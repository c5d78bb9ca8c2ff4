"""From a stretch of symbols to a run that has them, with the regulator that holds an oscillator to it."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rtencoder.common.arrays import Array, Bytes, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.drive import regulator as at
from rtencoder.drive.plant import Plant
from rtencoder.frontend.observation.equations import states_at
from rtencoder.frontend.observation.kalman import Model, new_estimate
from rtencoder.frontend.observation.playback import along, durations_of
from rtencoder.link.graph import Graph
from rtencoder.link.shadowing import places_of, shadow
from rtencoder.partition.model import Partition
from rtencoder.partition.words import codes

# Tuned on the oscillators of docs/driving.md.
_BEHIND, _AHEAD = 16, 48  # cycles planned on either side, over which a run's loose ends die away
_LEAD, _TAIL = 2, 16  # those of them that get rows. The lead is even, to keep a half turn's sign
_FINEST = 4  # rows for each sample at which the signal changes, at most. A cubic through them must follow a spike
# Of an input, by what it would add to the deviation in one cycle, beside that of the deviation itself. A learned field
# errs most in a few places, and at the usual price the deviation from one would last until the next.
_PRICE, _LEARNED_PRICE = 1.0, 0.15
_CLOSED = 0.005  # widths: the largest gap in a run. The regulator sees one coming, and makes up for it


class Plan(NamedTuple):
    """`entries` are the rows of its section points, and of the one after the last, where the next plan begins."""

    rows: Array
    entries: Floats
    pace: float  # rows a sample
    price: float  # of an input's square, for a cycle
    plant: Plant


class Planner:
    """For one partition's allowed words, and the plant as it was `fitted`."""

    def __init__(self, partition: Partition, graph: Graph, fitted: Plant) -> None:
        self.spare = _BEHIND + _AHEAD + graph.length - 1  # symbols that a plan needs beyond its own
        self._graph, self._scale = graph, partition.frame.scale
        self._places, self._fitted = places_of(partition, graph), fitted

    def plan(self, plant: Plant, symbols: Bytes) -> Plan:
        """For all but the `spare` symbols."""
        graph, fine = self._graph, min(_FINEST, max(2, plant.model.steps))
        rough = self._places[graph.find(codes(symbols, graph.alphabet, graph.length))]
        points, source = self._run(plant, rough)
        pace, size = fine / plant.stride, len(plant.wraps)
        model, planned = (_by_rows(one, pace) for one in (plant, source))
        lengths = durations_of(source.flow, points) / planned.lapse
        states = along(planned, states_at(source.flow, points), lengths, 0.0, np.arange(size))[0]
        rows, metric = at.new_rows(len(states) - 1, size), plant.metric
        at.linearise(model, states, plant.wraps, new_estimate(model, 0), rows)
        rows["B"] *= plant.gain
        at.take_across(rows, metric, plant.wraps, np.zeros(size))
        count = plant.cycle * pace
        price = float((_LEARNED_PRICE if plant.learned else _PRICE) * count**2 * np.mean(rows["B"][:-2] ** 2 @ metric))
        if price == 0:
            name = list(plant.flow.parameters)[plant.control]
            raise RtencoderError(f"{name} cannot steer {plant.flow.name}: it does not move the state across the flow")
        at.solve(rows[:-1], metric / count, price / count, np.zeros((size + 3, size)))
        if not (np.isfinite(rows.view(float)).all() and (lengths > 0).all()):
            raise RtencoderError("no run with the wanted symbols was found; widen the gap, or fit the equations again")
        return Plan(rows, lengths.cumsum()[_LEAD - 1 : -_TAIL], pace, price, plant)

    def _run(self, plant: Plant, rough: Floats) -> tuple[Floats, Plant]:
        """The section states, and the plant whose run they are.

        A drift can forbid a sequence that the fit allowed. The fitted equations' run then stands in, and the input
        makes up the difference.
        """
        used, first = slice(_BEHIND - _LEAD, _TAIL - _AHEAD), shadow(self._fitted.flow, self._scale, rough)[0]
        with suppress(RtencoderError):
            points = shadow(plant.flow, self._scale, first)[0][used]
            if np.abs((plant.flow.step(points[:-1]) - points[1:]) / self._scale).max() < _CLOSED:
                return points, plant
        return first[used], self._fitted


def _by_rows(plant: Plant, pace: float) -> Model:
    """Its model, for steps of one row."""
    model = plant.own_model()
    return model._replace(lapse=model.lapse / pace, steps=math.ceil(model.steps / pace))
