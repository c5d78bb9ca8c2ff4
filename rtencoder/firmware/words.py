"""Where each word of the message graph lies, and how the words lead into each other, as the chip's planner needs it.

One long true run through all the graph's edges gives each word a state, and the stable and unstable directions there.
A word's line runs through its state in the unstable direction, and an offset is a position on that line. The return
map takes one word's offset to the next word's, and its inverse is kept for each edge as a parabola.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Driven
from rtencoder.firmware.scaled import ScaledSystem
from rtencoder.frontend.observation.equations import states_at
from rtencoder.frontend.observation.kalman import run_free
from rtencoder.frontend.observation.playback import durations_of
from rtencoder.kernels.encoder import Encoder
from rtencoder.link.clearance import clearance
from rtencoder.link.graph import Graph
from rtencoder.link.shadowing import shadow, word_states
from rtencoder.link.walks import SHADOWING_MARGIN, covering_path
from rtencoder.partition.model import points_of

_MIN_VISITS = 4  # of each edge
_MAX_ADDED_SYMBOLS = 3  # by which a word is lengthened
_MAX_LENGTHENED_WORDS = 1500  # each takes about 80 bytes of flash

# Newton's method may fail to close the run near a saddle, so it is tried again from better places.
_PASSES = 3
_NEWTON_ITERATIONS = 20
_MAX_DEFECT = 1e-4  # widths; a visit counts only if no gap in the run near it is wider
_DEFECT_WEIGHTS = 0.5 ** np.abs(np.arange(-4, 5))  # of the gaps in the cycles round a visit

# Just after a fold, a word's line nearly lies in the stable manifold. If it is this many times as long as its offsets,
# a gap is closed across the line, since a move along it would be far larger than the gap.
_MAX_SLANT = 3.0
_DIFFERENCE_STEP = 1e-6  # widths

_MIN_RADIUS = 5e-4  # of a word's offsets, in widths
# A plan may put a state this many widths beyond a word's radius, but no further than this share of the way to the
# border. With more, a planned state could take a wrong symbol; with less, the planner has less room to close a gap.
_OFFSET_SLACK = 0.03
_BORDER_SHARE = 0.6

# The planner's error in the next offset, in widths: for each factor by which the cycle stretches, and at most. With
# more, the input must make up for it, and a cycle that stretches much goes astray. With less, planning takes longer.
_PLAN_ERROR = 2e-4
_MAX_PLAN_ERROR = 1.5e-3
_MIN_ROWS = 16  # a cubic through fewer would not follow a cycle
_MAX_ROWS = 150  # more would fill the RAM
_TRIAL_OFFSETS = 7  # at which the planner's error is measured
_STEP_RATIO = 1.2  # between the successive step lengths that are tried


@dataclass(frozen=True, eq=False)
class WordGeometry:
    """The geometry of each word, with lengths in attractor widths.

    `places` are section states, `directions` the unstable directions there, and `normals` the normals of the stable
    manifolds. `radii` are the largest offsets of a word's visits. `typical_offsets[word, symbol]` is the offset that
    leads to about the middle of the next word.
    """

    scaled: ScaledSystem
    graph: Graph
    places: Floats
    directions: Floats
    normals: Floats
    radii: Floats
    typical_offsets: Floats

    @property
    def turns(self) -> int:
        """The number of states for each word: 2 with a half-turn symmetry, for even and odd cycles, and otherwise 1."""
        system = self.scaled.flow.system
        return 2 if isinstance(system, Driven) and system.half_turn else 1

    def section_states_at(self, offsets: Floats | float, words: Ints | slice = slice(None)) -> Floats:
        """Return the section states at these offsets on the lines of `words`."""
        moves = np.reshape(offsets, (-1, 1)) * self.directions[words] * self.scaled.partition.frame.scale
        return np.asarray(self.places[words] + moves)

    def scaled_states(self, section_states: Floats, turn: int) -> Floats:
        """Return the scaled states of the flow at these section states, in a cycle whose parity is `turn`."""
        return self.scaled.to_scaled(states_at(self.scaled.flow, np.repeat(section_states, 2, axis=0))[turn::2])

    @cached_property
    def max_offsets(self) -> Floats:
        """The largest offset that a plan may give each word. Beyond it, a state would come near the border."""
        partition = self.scaled.partition
        room = _BORDER_SHARE * clearance(partition, self.places) / np.linalg.norm(self.directions[:, :2], axis=1)
        return np.asarray(np.maximum(1.5 * self.radii, np.minimum(self.radii + _OFFSET_SLACK, room)))

    @cached_property
    def durations(self) -> Floats:
        """The duration of each word's cycle, in samples."""
        return np.asarray(durations_of(self.scaled.flow, self.places) / self.scaled.model.lapse)

    @cached_property
    def row_counts(self) -> Ints:
        """For each word, the fewest steps in which its cycle can be planned. Most go where a kink is passed slowly."""
        scaled = self.scaled
        count = len(self.places)
        offsets = np.linspace(-1, 1, _TRIAL_OFFSETS)[:, None] * self.radii
        starts = np.concatenate([self.scaled_states(self.section_states_at(one), 0) for one in offsets]) * scaled.units
        normals = self.lines(1 % self.turns)[2][self.graph.successors.max(axis=1)] / scaled.units
        growth = 1 / np.abs(self.inverses[np.append(0, (self.graph.successors >= 0).sum(axis=1).cumsum())[:-1], 1])
        allowed = np.clip(_PLAN_ERROR * growth, _PLAN_ERROR, _MAX_PLAN_ERROR)
        durations = self.durations
        length = scaled.fit.cycle / max(_MIN_ROWS, scaled.stable_steps(scaled.fit.cycle))
        rows = np.zeros(count, dtype=int)
        settled = np.zeros(count, dtype=bool)
        while not settled.all():
            steps = np.ceil(durations / length).astype(int).clip(4)
            models = (scaled.model._replace(lapse=length * scaled.model.lapse, steps=n) for n in (1, 4))
            coarse, fine = (run_free(model, starts, steps.max())[..., : scaled.size] for model in models)
            errors = (coarse - fine)[np.arange(len(starts)), np.tile(steps, _TRIAL_OFFSETS) - 1].reshape(
                _TRIAL_OFFSETS, count, -1
            )
            errors = scaled.wrapped(errors / scaled.units) * scaled.units
            rows = np.where(settled, rows, steps)
            settled |= np.sqrt(np.mean(np.sum(errors * normals, axis=2) ** 2, axis=0)) < allowed
            settled |= (steps * _STEP_RATIO > _MAX_ROWS) & (scaled.stable_steps(length) == 1)
            length /= _STEP_RATIO
        return rows

    def lines(self, turn: int) -> tuple[Floats, Floats, Floats]:
        """Return each word's state, direction and normal in scaled coordinates.

        The normal is orthogonal to the flow.
        """
        scaled = self.scaled
        states = self.scaled_states(self.places, turn)
        nudges = _DIFFERENCE_STEP * np.diag(scaled.partition.frame.scale)
        axes = [
            scaled.wrapped(self.scaled_states(self.places + nudge, turn) - states) / _DIFFERENCE_STEP
            for nudge in nudges
        ]
        frames = np.stack([*axes, scaled.field_at(states)], axis=1)  # [word, axis or the flow, coordinate]
        normals = np.linalg.solve(frames, np.pad(self.normals, ((0, 0), (0, 1)))[..., None])[..., 0]
        slanted = np.linalg.norm(self.directions, axis=1, keepdims=True) > _MAX_SLANT
        return (
            states,
            np.einsum("wa,wac->wc", np.where(slanted, self.normals, self.directions), frames[:, :-1]),
            normals,
        )

    @cached_property
    def inverses(self) -> Floats:
        """[edge, power]: the polynomial that gives a word's offset from the next one's. Edges are in lexical order."""
        flow, scale = self.scaled.flow, self.scaled.partition.frame.scale
        words, symbols = np.nonzero(self.graph.successors >= 0)
        next_words = self.graph.successors[words, symbols]

        def image(offsets: Floats) -> Floats:
            displacement = (flow.step(self.section_states_at(offsets, words)) - self.places[next_words]) / scale
            return np.asarray(np.sum(displacement * self.normals[next_words], axis=1))

        middle = self.typical_offsets[words, symbols]
        centre = image(middle)
        slope = (image(middle + _DIFFERENCE_STEP) - centre) / _DIFFERENCE_STEP
        width = np.minimum(self.radii[next_words] / np.abs(slope), self.radii[words])
        offsets = np.column_stack([middle - width, middle, middle + width])
        images = np.column_stack([image(offsets[:, 0]), centre, image(offsets[:, 2])])
        # Where either end has crossed a fold or a tear, the tangent is used in place of the parabola.
        smooth = (np.abs(np.diff(images) / (slope * width)[:, None] - 1) < 0.5).all(axis=1)
        terms = np.column_stack([middle - centre / slope, 1 / slope, 0 * slope])
        terms[smooth] = np.linalg.solve(images[smooth, :, None] ** np.arange(3), offsets[smooth, :, None])[..., 0]
        if not np.isfinite(terms).all():
            raise RtencoderError("no run with the wanted symbols was found; widen the gap, or fit the equations again")
        return terms


def lengthen_words(scaled: ScaledSystem, graph: Graph) -> Graph:
    """Return a graph of the same paths, with words as long as flash allows, whose lines are shorter and straighter.

    A further symbol of the future shortens a line, and one of the past separates its leaves. Each symbol is added on
    the side where a word's cylinder is wider.
    """
    partition = scaled.partition
    states = partition.orbits.states[:: 1 + len(partition.orbits.states) // 500]
    sizes = np.linalg.svd(scaled.flow.linearise(states, partition.frame.scale)[1], compute_uv=False)
    stretching = graph.capacity * np.log(2)
    contraction = stretching - np.mean(np.log(sizes[:, 0] * sizes[:, 1] + 1e-12))
    for _ in range(_MAX_ADDED_SYMBOLS):
        words, symbols = np.nonzero(graph.successors >= 0)
        if len(words) > _MAX_LENGTHENED_WORDS or graph.alphabet ** (graph.length + 2) >= 1 << 62:
            break
        behind = bool(graph.past * contraction < (graph.length - graph.past) * stretching)
        members = [graph.members[word] for word in (graph.successors[words, symbols] if behind else words)]
        longer = graph.words[words] * graph.alphabet + symbols
        graph = Graph(graph.alphabet, graph.length + 1, graph.past + behind, longer, members)
    return graph


def locate_words(scaled: ScaledSystem, graph: Graph) -> WordGeometry:
    """Return the geometry of a graph's words. A word's state is that of its visit nearest the middle of them all."""
    flow = scaled.flow
    scale = scaled.partition.frame.scale
    path = covering_path(graph, _MIN_VISITS)
    rough = word_states(scaled.partition, graph)
    visits = np.arange(SHADOWING_MARGIN, len(path) - SHADOWING_MARGIN)
    encoder = Encoder(scaled.partition, 0)
    wanted = np.array(graph.spelled)[path, graph.past]
    for _ in range(_PASSES):  # The places of one pass are a better start for the next.
        run, normals = shadow(flow, scale, rough[path], _NEWTON_ITERATIONS)
        images, jacobians = flow.linearise(run, scale)
        gaps = np.append(np.abs((images[:-1] - run[1:]) / scale).max(axis=1), 0)
        wrong = encoder.encode(points_of(run)).symbols != wanted
        defects = np.convolve(np.where(gaps > _MAX_DEFECT, gaps, 0) + wrong, _DEFECT_WEIGHTS, "same")
        chosen = _middle_visits(len(rough), path[visits], run[visits] / scale, defects[visits]) + SHADOWING_MARGIN
        rough = np.where(defects[chosen, None] == 0, run[chosen], rough)
        if not defects[visits].any():
            break
    tangents = normals.copy()
    for k in range(len(run) - 1):
        tangents[k + 1] = (moved := jacobians[k] @ tangents[k]) / np.linalg.norm(moved)
    places = run[chosen]
    normals = normals[chosen]
    tangents = tangents[chosen]
    offsets = np.sum((run - places[path]) / scale * normals[path], axis=1)
    radii = np.full(len(chosen), _MIN_RADIUS)
    typical_offsets = np.zeros(graph.successors.shape)
    valid = visits[defects[visits] == 0]
    np.maximum.at(radii, path[valid], np.abs(offsets[valid]))
    valid = valid[np.argsort(-np.abs(offsets[valid + 1]), kind="stable")]  # The best is written last.
    typical_offsets[path[valid], graph.words[path[valid + 1]] % graph.alphabet] = offsets[valid]
    directions = tangents / np.sum(tangents * normals, axis=1, keepdims=True)
    return WordGeometry(scaled, graph, places, directions, normals, radii, typical_offsets)


def _middle_visits(count: int, words: Ints, places: Floats, defects: Floats) -> Ints:
    """Return, for each of `count` words, the index of the most central of its visits with the least defect."""
    chosen = np.zeros(count, dtype=int)
    for word in range(count):
        own = np.flatnonzero(words == word)
        own = own[defects[own] == defects[own].min()]
        middle = (places[own].min(axis=0) + places[own].max(axis=0)) / 2
        chosen[word] = own[np.linalg.norm(places[own] - middle, axis=1).argmin()]
    return chosen
