"""Where each word of the message graph lies, and how the words lead into each other, as the chip's planner needs it.

One long true run through all the graph's edges gives each word a state, and the stable and unstable directions there.
Along the unstable one, the return map is a function of one number, whose inverse is kept for each edge as a parabola.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Driven
from rtencoder.firmware.scaled import Scaled
from rtencoder.frontend.observation.equations import states_at
from rtencoder.frontend.observation.kalman import run_free
from rtencoder.frontend.observation.playback import durations_of
from rtencoder.link.clearance import clearance
from rtencoder.link.graph import Graph
from rtencoder.link.shadowing import places_of, shadow

_VISITS, _LOOSE_END = 4, 32  # of each edge, at least; and cycles at either end of the run, which are not yet true
_NUDGE = 1e-6  # widths
# Widths of offset. A word's line is taken to be at least so long, and a plan may put a state so far beyond it, but by
# no more than this share of its distance from the border.
_SHORTEST, _SLACK, _TO_BORDER = 5e-4, 0.03, 0.6
# The planner's error in the next offset, in widths: for each factor by which the cycle stretches, and at most. With
# more, the input must make up for it, and a cycle that stretches much goes astray. With less, planning takes longer.
_PLAN_ERROR, _WORST_PLAN_ERROR = 2e-4, 1.5e-3
_FEWEST_ROWS, _MOST_ROWS = 16, 150  # A cubic through fewer would not follow a cycle, and more would fill the RAM.
_TRIED, _FINER = 7, 1.2  # offsets at which that error is measured; and the factor between the steps that are tried


@dataclass(frozen=True, eq=False)
class Words:
    """For each word: a section state, the two directions in attractor widths, and how far its states lie from that.

    `typical[word, symbol]` is the offset that leads to about the middle of the next word.
    """

    scaled: Scaled
    graph: Graph
    places: Floats
    directions: Floats
    normals: Floats
    radii: Floats
    typical: Floats

    @property
    def turns(self) -> int:
        """With a half turn, each word has two states: those of even cycles and of odd ones."""
        system = self.scaled.flow.system
        return 2 if isinstance(system, Driven) and system.half_turn else 1

    def at(self, offsets: Floats | float, words: Ints | slice = slice(None)) -> Floats:
        """The section states with these offsets."""
        moves = np.reshape(offsets, (-1, 1)) * self.directions[words] * self.scaled.partition.frame.scale
        return np.asarray(self.places[words] + moves)

    def states(self, section_states: Floats, turn: int) -> Floats:
        """The scaled states at these, in a cycle of this parity."""
        return self.scaled.scaled(states_at(self.scaled.flow, np.repeat(section_states, 2, axis=0))[turn::2])

    @cached_property
    def most_offsets(self) -> Floats:
        """Beyond which a state would come near the border."""
        partition = self.scaled.partition
        room = _TO_BORDER * clearance(partition, self.places) / np.linalg.norm(self.directions[:, :2], axis=1)
        return np.asarray(np.maximum(1.2 * self.radii, np.minimum(self.radii + _SLACK, room)))

    @cached_property
    def durations(self) -> Floats:
        """Of each word's cycle, in samples."""
        return np.asarray(durations_of(self.scaled.flow, self.places) / self.scaled.model.lapse)

    @cached_property
    def row_counts(self) -> Ints:
        """For each word, the fewest steps in which its cycle can be planned. Most go where a kink is passed slowly."""
        scaled, count = self.scaled, len(self.places)
        offsets = np.linspace(-1, 1, _TRIED)[:, None] * self.radii
        starts = np.concatenate([self.states(self.at(one), 0) for one in offsets]) * scaled.units
        normals = self.lines(1 % self.turns)[2][self.graph.following.max(axis=1)] / scaled.units
        growth = 1 / np.abs(self.inverses[np.append(0, (self.graph.following >= 0).sum(axis=1).cumsum())[:-1], 1])
        allowed, durations = np.clip(_PLAN_ERROR * growth, _PLAN_ERROR, _WORST_PLAN_ERROR), self.durations
        length = scaled.fit.cycle / max(_FEWEST_ROWS, scaled.stable_steps(scaled.fit.cycle))
        rows, settled = np.zeros(count, dtype=int), np.zeros(count, dtype=bool)
        while not settled.all():
            steps = np.ceil(durations / length).astype(int).clip(4)
            models = (scaled.model._replace(lapse=length * scaled.model.lapse, steps=n) for n in (1, 4))
            coarse, fine = (run_free(model, starts, steps.max())[..., : scaled.size] for model in models)
            errors = (coarse - fine)[np.arange(len(starts)), np.tile(steps, _TRIED) - 1].reshape(_TRIED, count, -1)
            errors = scaled.wrapped(errors / scaled.units) * scaled.units
            rows = np.where(settled, rows, steps)
            settled |= np.sqrt(np.mean(np.sum(errors * normals, axis=2) ** 2, axis=0)) < allowed
            settled |= (steps * _FINER > _MOST_ROWS) & (scaled.stable_steps(length) == 1)
            length /= _FINER
        return rows

    def lines(self, turn: int) -> tuple[Floats, Floats, Floats]:
        """Each word's scaled state, its direction, and its normal, which is blind to a move along the flow."""
        scaled, states = self.scaled, self.states(self.places, turn)
        nudges = _NUDGE * np.diag(scaled.partition.frame.scale)
        axes = [scaled.wrapped(self.states(self.places + nudge, turn) - states) / _NUDGE for nudge in nudges]
        frames = np.stack([*axes, scaled.slopes(states)], axis=1)  # [word, axis or the flow, coordinate]
        normals = np.linalg.solve(frames, np.pad(self.normals, ((0, 0), (0, 1)))[..., None])[..., 0]
        return states, np.einsum("wa,wac->wc", self.directions, frames[:, :-1]), normals

    @cached_property
    def inverses(self) -> Floats:
        """[edge, power]: the polynomial that gives a word's offset from the next one's. Edges are in lexical order."""
        flow, scale = self.scaled.flow, self.scaled.partition.frame.scale
        words, symbols = np.nonzero(self.graph.following >= 0)
        later = self.graph.following[words, symbols]

        def image(offsets: Floats) -> Floats:
            apart = (flow.step(self.at(offsets, words)) - self.places[later]) / scale
            return np.asarray(np.sum(apart * self.normals[later], axis=1))

        middle = self.typical[words, symbols]
        centre = image(middle)
        slope = (image(middle + _NUDGE) - centre) / _NUDGE
        width = np.minimum(self.radii[later] / np.abs(slope), self.radii[words])
        offsets = np.column_stack([middle - width, middle, middle + width])
        images = np.column_stack([image(offsets[:, 0]), centre, image(offsets[:, 2])])
        # Where a side has crossed a fold or a tear, the tangent must do.
        smooth = (np.abs(np.diff(images) / (slope * width)[:, None] - 1) < 0.5).all(axis=1)
        terms = np.column_stack([middle - centre / slope, 1 / slope, 0 * slope])
        terms[smooth] = np.linalg.solve(images[smooth, :, None] ** np.arange(3), offsets[smooth, :, None])[..., 0]
        if not np.isfinite(terms).all():
            raise RtencoderError("no run with the wanted symbols was found; widen the gap, or fit the equations again")
        return terms


def located_words(scaled: Scaled, graph: Graph) -> Words:
    """Each word's state is that of its visit which is nearest the middle of them all."""
    flow, scale, path = scaled.flow, scaled.partition.frame.scale, _covering_path(graph)
    run, normals = shadow(flow, scale, places_of(scaled.partition, graph)[path])
    images, jacobians = flow.linearise(run, scale)
    gaps, tangents = np.abs((images[:-1] - run[1:]) / scale).max(axis=1), normals.copy()
    for k in range(len(run) - 1):
        tangents[k + 1] = (moved := jacobians[k] @ tangents[k]) / np.linalg.norm(moved)
    visits = np.arange(_LOOSE_END, len(path) - _LOOSE_END)
    chosen = np.zeros(len(graph.words), dtype=int)
    for word in range(len(chosen)):
        own = visits[path[visits] == word]
        unit = run[own] / scale
        costs = np.linalg.norm(unit - (unit.min(axis=0) + unit.max(axis=0)) / 2, axis=1) + gaps[own] + gaps[own - 1]
        chosen[word] = own[costs.argmin()]
    places, normals, tangents = run[chosen], normals[chosen], tangents[chosen]
    offsets = np.sum((run - places[path]) / scale * normals[path], axis=1)
    radii, typical = np.full(len(chosen), _SHORTEST), np.zeros(graph.following.shape)
    np.maximum.at(radii, path[visits], np.abs(offsets[visits]))
    visits = visits[np.argsort(-np.abs(offsets[visits + 1]) - gaps[visits], kind="stable")]  # The best is written last.
    typical[path[visits], graph.words[path[visits + 1]] % graph.alphabet] = offsets[visits]
    return Words(
        scaled, graph, places, tangents / np.sum(tangents * normals, axis=1, keepdims=True), normals, radii, typical
    )


def _covering_path(graph: Graph) -> Ints:
    """Words along a walk that takes every edge several times. It heads for those that it has taken least."""
    rng, following = np.random.default_rng(0), graph.following
    taken, path = np.where(following >= 0, 0, np.inf), [0]

    def go(symbol: int) -> None:
        taken[path[-1], symbol] += len(path) > _LOOSE_END
        path.append(int(following[path[-1], symbol]))

    while taken.min() < _VISITS:
        if taken[path[-1]].min() < _VISITS:
            go(int((taken[path[-1]] + rng.random(graph.alphabet) * 2).argmin()))
        else:
            ways = ways_towards(graph, np.flatnonzero(taken.min(axis=1) < _VISITS))
            while ways[path[-1]] >= 0:
                go(int(ways[path[-1]]))
    for _ in range(_LOOSE_END):
        go(int((taken[path[-1]] + rng.random(graph.alphabet)).argmin()))
    return np.array(path)


def ways_towards(graph: Graph, goals: Ints) -> Ints:
    """For each word, the symbol that leads soonest to one of the `goals`; -1 for those."""
    ways, reached = np.full(len(graph.words), -1), np.zeros(len(graph.words) + 1, dtype=bool)
    reached[goals] = True
    while len(new := np.flatnonzero(~reached[:-1] & reached[graph.following].any(axis=1))):
        ways[new] = reached[graph.following[new]].argmax(axis=1)
        reached[new] = True
    return ways
