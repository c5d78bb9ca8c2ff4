"""Steering, one cycle at a time, for those who can set an oscillator's whole state.

Periodic points with the wanted symbols make a rough path, `shadowing.py` makes that a true trajectory, and the kick
puts the state on its stable manifold. The idea is from S. Hayes, C. Grebogi and E. Ott, "Communicating with chaos"
(1993).
"""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike

from rtencoder.common.arrays import Bytes, Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.values import as_numbers, as_points
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.defaults import GAP, GUARD
from rtencoder.link.frames import as_message
from rtencoder.link.modem import modulate
from rtencoder.link.shadowing import kick_onto, shadow
from rtencoder.partition.model import Partition, points_of, spell
from rtencoder.partition.words import codes
from rtencoder.systems.catalogue import SystemLike, flow_of

# Tuned on the presets.
_LOOK_AHEAD = 32  # symbols; more would change the kick by less than the integrator's error
_SLIDES = 4  # along the stable manifold, which is curved, towards the state
_URGENT = 4  # symbols that a kick must get right, since later kicks are too late for them
_CHOICE = 24  # matches enough for one of them to be on the right leaf
_LARGE = 0.02  # widths. With exact equations, only the first few kicks are so large
_STRAIN, _STRAINED = 20, 8  # small kicks that make up for a large one; and large ones that then earn a warning
_DEPTH = 12  # symbols by which periodic points are matched


class Controller:
    """Finds the small kicks that make an oscillator emit chosen symbols.

    Args:
        partition: The oscillator's partition.
        system: Its equations, as a Python file or a system, unless the partition has them.
        limit: The largest kick, in widths. One that would be larger is cut down to it.
    """

    def __init__(self, partition: Partition, system: SystemLike | None = None, *, limit: float = math.inf) -> None:
        if not limit > 0:
            raise RtencoderError(f"the limit must be positive, not {limit}")
        self._limit, self._strain = limit, 0
        self._partition, self._flow = partition, flow_of(partition, system)
        self._encoder = Encoder(partition, horizon=0)
        # A periodic point's symbols under σ⁰, σ¹, ... say where its neighbourhood is going.
        futures = codes(partition.itineraries(0, _DEPTH).T, partition.alphabet, _DEPTH)[0]
        self._order = np.argsort(futures, kind="stable")
        self._futures = futures[self._order]

    def symbols_for(self, message: bytes, gap: float = GAP, guard: float = GUARD) -> Bytes:
        """The symbols from which `rtencoder receive`, given the same gap and guard, recovers `message`."""
        message, code = as_message(message), Code(make_graph(self._partition, gap, guard))
        lead = np.array(code.graph.spelled[code.anchor], dtype=np.uint8)
        return np.concatenate([lead, *modulate(code, message, code.anchor)])

    def kick(self, state: ArrayLike, wanted: ArrayLike) -> Floats:
        """What to add to `state`, a section point, so that it and its successors have the `wanted` symbols.

        `wanted[0]` is the symbol of the kicked state itself. Kicks shrink as more symbols are given, up to 32.
        In over three dimensions a point is not enough, so the state and the kick have each of the flow's variables.
        """
        flow, given = self._flow, as_numbers(state, "the state").astype(float)
        if flow.size == 2:
            return self._kick(as_points(given[None])[0], wanted)
        if given.shape != (size := len(flow.field.outputs),):
            raise RtencoderError(f"the state must be the {size} variables of {flow.name}, not of shape {given.shape}")
        before = flow.section_states(given)
        ends = flow.coordinates(np.array([before, before + self._kick(before, wanted)]))
        return np.asarray(ends[1] - ends[0])

    def _kick(self, point: Floats, wanted: ArrayLike) -> Floats:
        symbols = self._checked(wanted)
        if not np.isfinite(point).all():
            raise RtencoderError(f"the state is not finite: {point}")
        kick = np.zeros(len(point)) if self._emits(point, symbols) else self._onto_path(point, symbols)
        size = float(np.linalg.norm(kick / self._partition.frame.scale))
        self._strain = max(0, self._strain + (_STRAIN if size > min(_LARGE, self._limit) else -1))
        if self._strain > _STRAINED * _STRAIN:
            self._strain = 0
            warnings.warn(
                f"the kicks keep being large, the latest {size:.2g} widths: the oscillator does not follow these "
                "equations, or its points are noisy. Fit the equations to a recording of it",
                RuntimeWarning,
                stacklevel=2,
            )
        return kick * (self._limit / size) if size > self._limit else kick

    def _onto_path(self, point: Floats, symbols: Bytes) -> Floats:
        scale, path = self._partition.frame.scale, self._rough_path(point, symbols)
        for _ in range(_SLIDES):
            path, normals = shadow(self._flow, scale, path)
            path[0] = point + kick_onto(point, path[0], normals[0], scale)
        if not self._emits(path[0], symbols[:_URGENT]):  # the state is far from every such trajectory
            path[0] = self._rough_path(point, symbols)[0]
        return np.asarray(path[0] - point)

    def _checked(self, wanted: ArrayLike) -> Bytes:
        symbols = as_numbers(wanted, "the wanted symbols")
        alphabet = self._partition.alphabet
        is_sequence = symbols.ndim == 1 and len(symbols) > 0
        if not (is_sequence and np.isin(symbols[:_LOOK_AHEAD], range(alphabet)).all()):
            raise RtencoderError(f"`wanted` must be one or more symbols from 0 to {alphabet - 1}")
        symbols = symbols[:_LOOK_AHEAD].astype(np.uint8)
        for word in self._partition.forbidden:
            if bytes(word) in symbols.tobytes():
                raise RtencoderError(f"the oscillator cannot emit {spell(word)}: it is a forbidden word")
        return symbols

    def _emits(self, point: Floats, symbols: Bytes) -> bool:
        path = np.concatenate([point[None], self._flow.run(point[None], len(symbols))[:-1, 0]])
        result = self._encoder.encode(points_of(path))
        return bool((result.symbols == symbols).all() and not result.flags.any())

    def _rough_path(self, point: Floats, symbols: Bytes) -> Floats:
        """Periodic points, each the nearest to the last one's image among those that best match what is to come."""
        orbits, scale = self._partition.orbits, self._partition.frame.scale
        path = []
        for start in range(len(symbols)):
            matches = self._matching(symbols[start:])
            offsets = (orbits.states[matches] - point) / scale
            best = matches[(offsets**2).sum(axis=1).argmin()]
            path.append(orbits.states[best])
            point = orbits.states[orbits.successor[best]]
        return np.array([*path, point])

    def _matching(self, symbols: Bytes) -> Ints:
        """The periodic points that share as many of these next symbols as still leaves a choice."""
        alphabet = self._partition.alphabet
        for size in range(min(_DEPTH, len(symbols)), 0, -1):
            endings = alphabet ** (_DEPTH - size)
            lowest = codes(symbols[:size], alphabet, size)[0] * endings
            first, stop = np.searchsorted(self._futures, [lowest, lowest + endings])
            if stop - first >= _CHOICE:
                break
        return self._order[first:stop]
