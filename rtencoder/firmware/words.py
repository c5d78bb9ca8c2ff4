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
from rtencoder.kernels.encoder import Encoder
from rtencoder.link.clearance import clearance
from rtencoder.link.graph import Graph
from rtencoder.link.shadowing import places_of, shadow
from rtencoder.link.walks import LOOSE_END, covering_path
from rtencoder.partition.model import points_of

_VISITS = 4  # of each edge, at least
_MOST_ADDED, _AFFORDABLE = 3, 1500  # symbols that are added to a word; and words, at about 80 bytes each
# Newton's method may fail to close the run near a saddle. A visit counts only if no gap near it is wider than this.
_PASSES, _ITERATIONS, _CLOSED, _NEARNESS = 3, 20, 1e-4, 0.5 ** np.abs(np.arange(-4, 5))
# Just after a fold, a word's line nearly lies in the stable manifold, and is so many times as long as its offsets. A
# gap is then closed across the line, since a move along it would be far larger than the gap.
_SLANTED = 3.0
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
        return np.asarray(np.maximum(1.5 * self.radii, np.minimum(self.radii + _SLACK, room)))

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
        slanted = np.linalg.norm(self.directions, axis=1, keepdims=True) > _SLANTED
        return (
            states,
            np.einsum("wa,wac->wc", np.where(slanted, self.normals, self.directions), frames[:, :-1]),
            normals,
        )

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


def lengthened(scaled: Scaled, graph: Graph) -> Graph:
    """The same paths, in words with as many more symbols as flash allows. Their lines are shorter and straighter.

    A symbol ahead shortens a line, and one behind parts its leaves. Each goes to the side that leaves more in doubt.
    """
    partition = scaled.partition
    states = partition.orbits.states[:: 1 + len(partition.orbits.states) // 500]
    sizes = np.linalg.svd(scaled.flow.linearise(states, partition.frame.scale)[1], compute_uv=False)
    stretching = graph.capacity * np.log(2)
    squeezing = stretching - np.mean(np.log(sizes[:, 0] * sizes[:, 1] + 1e-12))
    for _ in range(_MOST_ADDED):
        words, symbols = np.nonzero(graph.following >= 0)
        if len(words) > _AFFORDABLE or graph.alphabet ** (graph.length + 2) >= 1 << 62:
            break
        behind = bool(graph.past * squeezing < (graph.length - graph.past) * stretching)
        members = [graph.members[word] for word in (graph.following[words, symbols] if behind else words)]
        longer = graph.words[words] * graph.alphabet + symbols
        graph = Graph(graph.alphabet, graph.length + 1, graph.past + behind, longer, members)
    return graph


def located_words(scaled: Scaled, graph: Graph) -> Words:
    """Each word's state is that of its visit which is nearest the middle of them all."""
    flow, scale, path = scaled.flow, scaled.partition.frame.scale, covering_path(graph, _VISITS)
    rough, visits = places_of(scaled.partition, graph), np.arange(LOOSE_END, len(path) - LOOSE_END)
    encoder, wanted = Encoder(scaled.partition, 0), np.array(graph.spelled)[path, graph.past]
    for _ in range(_PASSES):  # The places of one pass are a better start for the next.
        run, normals = shadow(flow, scale, rough[path], _ITERATIONS)
        images, jacobians = flow.linearise(run, scale)
        gaps = np.append(np.abs((images[:-1] - run[1:]) / scale).max(axis=1), 0)
        wrong = encoder.encode(points_of(run)).symbols != wanted
        faults = np.convolve(np.where(gaps > _CLOSED, gaps, 0) + wrong, _NEARNESS, "same")
        chosen = _middle_visits(len(rough), path[visits], run[visits] / scale, faults[visits]) + LOOSE_END
        rough = np.where(faults[chosen, None] == 0, run[chosen], rough)
        if not faults[visits].any():
            break
    tangents = normals.copy()
    for k in range(len(run) - 1):
        tangents[k + 1] = (moved := jacobians[k] @ tangents[k]) / np.linalg.norm(moved)
    places, normals, tangents = run[chosen], normals[chosen], tangents[chosen]
    offsets = np.sum((run - places[path]) / scale * normals[path], axis=1)
    radii, typical = np.full(len(chosen), _SHORTEST), np.zeros(graph.following.shape)
    true = visits[faults[visits] == 0]
    np.maximum.at(radii, path[true], np.abs(offsets[true]))
    true = true[np.argsort(-np.abs(offsets[true + 1]), kind="stable")]  # The best is written last.
    typical[path[true], graph.words[path[true + 1]] % graph.alphabet] = offsets[true]
    directions = tangents / np.sum(tangents * normals, axis=1, keepdims=True)
    return Words(scaled, graph, places, directions, normals, radii, typical)


def _middle_visits(count: int, words: Ints, places: Floats, faults: Floats) -> Ints:
    """For each of so many words: among its visits with the least fault, the one nearest their middle."""
    chosen = np.zeros(count, dtype=int)
    for word in range(count):
        own = np.flatnonzero(words == word)
        own = own[faults[own] == faults[own].min()]
        middle = (places[own].min(axis=0) + places[own].max(axis=0)) / 2
        chosen[word] = own[np.linalg.norm(places[own] - middle, axis=1).argmin()]
    return chosen
