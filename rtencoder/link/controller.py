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

_LOOK_AHEAD = 32  # symbols; more would change the kick by less than the integrator's error
_MANIFOLD_ITERATIONS = 4  # of moving the target towards the state, since the stable manifold is curved
_URGENT_SYMBOLS = 4  # that a kick must get right, since later kicks are too late for them
# Periodic points are matched by up to this many symbols, but by no more than leaves this many matches. With fewer
# matches, none might be on the right leaf; with more, they would share fewer of the wanted symbols.
_MATCH_DEPTH = 12
_MIN_MATCHES = 24
# A kick of more than this many widths is large. With exact equations, only the first few are.
_LARGE_KICK = 0.02
# A large kick adds this much to a score, from which each small kick takes 1.
_LARGE_KICK_SCORE = 20
_LARGE_KICKS_TO_WARN = 8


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
        self._limit, self._kick_score = limit, 0
        self._partition = partition
        self._flow = flow_of(partition, system)
        self._encoder = Encoder(partition, horizon=0)
        # A periodic point's symbols under σ⁰, σ¹, ... say where its neighbourhood is going.
        futures = codes(partition.itineraries(0, _MATCH_DEPTH).T, partition.alphabet, _MATCH_DEPTH)[0]
        self._order = np.argsort(futures, kind="stable")
        self._futures = futures[self._order]

    def symbols_for(self, message: bytes, gap: float = GAP, guard: float = GUARD) -> Bytes:
        """The symbols from which `rtencoder receive`, given the same gap and guard, recovers `message`."""
        message = as_message(message)
        code = Code(make_graph(self._partition, gap, guard))
        lead = np.array(code.graph.spelled[code.anchor], dtype=np.uint8)
        return np.concatenate([lead, *modulate(code, message, code.anchor)])

    def kick(self, state: ArrayLike, wanted: ArrayLike) -> Floats:
        """What to add to `state`, a section point, so that it and its successors have the `wanted` symbols.

        `wanted[0]` is the symbol of the kicked state itself. Kicks shrink as more symbols are given, up to 32.
        In over three dimensions a point is not enough, so the state and the kick have each of the flow's variables.
        """
        flow = self._flow
        given = as_numbers(state, "the state").astype(float)
        if flow.size == 2:
            return self._kick(as_points(given[None])[0], wanted)
        if given.shape != (size := len(flow.field.outputs),):
            raise RtencoderError(f"the state must be the {size} variables of {flow.name}, not of shape {given.shape}")
        before = flow.section_states(given)
        ends = flow.coordinates(np.array([before, before + self._kick(before, wanted)]))
        return np.asarray(ends[1] - ends[0])

    def _kick(self, point: Floats, wanted: ArrayLike) -> Floats:
        """Return the kick for a section state, cut down to the limit. Warn if the kicks keep being large."""
        symbols = self._checked_symbols(wanted)
        if not np.isfinite(point).all():
            raise RtencoderError(f"the state is not finite: {point}")
        kick = np.zeros(len(point)) if self._emits(point, symbols) else self._kick_onto_path(point, symbols)
        size = float(np.linalg.norm(kick / self._partition.frame.scale))
        self._kick_score = max(
            0, self._kick_score + (_LARGE_KICK_SCORE if size > min(_LARGE_KICK, self._limit) else -1)
        )
        if self._kick_score > _LARGE_KICKS_TO_WARN * _LARGE_KICK_SCORE:
            self._kick_score = 0
            warnings.warn(
                f"the kicks keep being large, the latest {size:.2g} widths: the oscillator does not follow these "
                "equations, or its points are noisy. Fit the equations to a recording of it",
                RuntimeWarning,
                stacklevel=2,
            )
        return kick * (self._limit / size) if size > self._limit else kick

    def _kick_onto_path(self, point: Floats, symbols: Bytes) -> Floats:
        """Return the kick that puts `point` on the stable manifold of a trajectory with these symbols."""
        scale = self._partition.frame.scale
        path = self._rough_path(point, symbols)
        for _ in range(_MANIFOLD_ITERATIONS):
            path, normals = shadow(self._flow, scale, path)
            path[0] = point + kick_onto(point, path[0], normals[0], scale)
        if not self._emits(path[0], symbols[:_URGENT_SYMBOLS]):  # the state is far from every such trajectory
            path[0] = self._rough_path(point, symbols)[0]
        return np.asarray(path[0] - point)

    def _checked_symbols(self, wanted: ArrayLike) -> Bytes:
        """Return the wanted symbols up to the look-ahead. Raise an error if the oscillator cannot emit them."""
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
        """Return whether the free trajectory from `point` has these symbols, with none of them flagged."""
        path = np.concatenate([point[None], self._flow.run(point[None], len(symbols))[:-1, 0]])
        result = self._encoder.encode(points_of(path))
        return bool((result.symbols == symbols).all() and not result.flags.any())

    def _rough_path(self, point: Floats, symbols: Bytes) -> Floats:
        """Return a pseudo-orbit of periodic states with these symbols, starting near `point`.

        Each state is the nearest to the previous one's image, among those that best match the symbols still to come.
        """
        orbits, scale = self._partition.orbits, self._partition.frame.scale
        path = []
        for start in range(len(symbols)):
            matches = self._matching_points(symbols[start:])
            offsets = (orbits.states[matches] - point) / scale
            best = matches[(offsets**2).sum(axis=1).argmin()]
            path.append(orbits.states[best])
            point = orbits.states[orbits.successor[best]]
        return np.array([*path, point])

    def _matching_points(self, symbols: Bytes) -> Ints:
        """Return the indices of the periodic points that match the longest prefix of `symbols` with enough matches."""
        alphabet = self._partition.alphabet
        for size in range(min(_MATCH_DEPTH, len(symbols)), 0, -1):
            endings = alphabet ** (_MATCH_DEPTH - size)
            lowest = codes(symbols[:size], alphabet, size)[0] * endings
            first, stop = np.searchsorted(self._futures, [lowest, lowest + endings])
            if stop - first >= _MIN_MATCHES:
                break
        return self._order[first:stop]
