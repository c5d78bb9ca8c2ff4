"""From a stretch of symbols to a run that has them, with the regulator that holds an oscillator to it."""

import math
from typing import NamedTuple

import numpy as np

from rtencoder.arrays import Bytes, Floats
from rtencoder.drive import regulator as at
from rtencoder.drive.plant import Plant
from rtencoder.errors import RtencoderError
from rtencoder.frontend.observation.equations import states_at
from rtencoder.frontend.observation.playback import along, durations_of
from rtencoder.link.graph import Graph
from rtencoder.link.shadowing import places_of, shadow
from rtencoder.partition.model import Partition
from rtencoder.partition.words import codes
from rtencoder.systems.stepper import LANES, STATE

_BEHIND, _AHEAD = 16, 48  # cycles planned on either side, over which a run's loose ends die away
_LEAD, _TAIL = 2, 16  # those of them that get rows. The lead is even, to keep a half turn's sign
_FINEST = 4  # rows for each sample at which the signal changes, at most. A cubic through them must follow a spike
_PRICE = 1.0  # of an input, by what it would add to the deviation in one cycle, beside that of the deviation itself
_PUSH = 1e-3  # of the limit


class Plan(NamedTuple):
    """`entries` are the rows of its section points, and of the one after the last, where the next plan begins."""

    rows: Floats
    entries: Floats
    pace: float  # rows a sample
    price: float  # of an input's square, for a cycle
    plant: Plant


class Planner:
    """For one partition's allowed words, and an input of about this `limit`."""

    def __init__(self, partition: Partition, graph: Graph, limit: float) -> None:
        self.spare = _BEHIND + _AHEAD + graph.length - 1  # symbols that a plan needs beyond its own
        self._graph, self._width, self._limit = graph, partition.frame.width, limit
        self._places = places_of(partition, graph)

    def plan(self, plant: Plant, symbols: Bytes) -> Plan:
        """For all but the `spare` symbols."""
        graph, fine = self._graph, min(_FINEST, max(2, plant.model.steps))
        rough = self._places[graph.find(codes(symbols, graph.alphabet, graph.length))]
        points = shadow(plant.flow, self._width, rough)[0][_BEHIND - _LEAD : _TAIL - _AHEAD]
        pace, model = fine / plant.stride, plant.own_model()
        model = model._replace(lapse=model.lapse / pace, steps=math.ceil(model.steps / pace))
        lengths = durations_of(plant.flow, points) / model.lapse
        states = along(model, states_at(plant.flow, points), lengths, 0.0, np.arange(STATE))[0]
        rows, metric = np.zeros((len(states) - 1, at.COLUMNS)), plant.metric
        at.linearise(
            model, plant.control, _PUSH * self._limit, states, plant.wraps, np.zeros((model.height, LANES)), rows
        )
        rows[:, at.B : at.D] *= plant.gain
        at.take_across(rows, metric, plant.wraps, np.zeros(STATE))
        count = plant.cycle * pace
        price = float(_PRICE * count**2 * np.mean(rows[:-2, at.B : at.D] ** 2 @ metric))
        if price == 0:
            name = list(plant.flow.parameters)[plant.control]
            raise RtencoderError(f"{name} cannot steer {plant.flow.name}: it does not move the state across the flow")
        at.solve(rows[:-1], metric / count, price / count, np.zeros((2 * STATE, STATE)))
        if not (np.isfinite(rows).all() and (lengths > 0).all()):
            raise RtencoderError("no run with the wanted symbols was found; widen the gap, or fit the equations again")
        return Plan(rows, lengths.cumsum()[_LEAD - 1 : -_TAIL], pace, price, plant)
