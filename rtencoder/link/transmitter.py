"""The simulated transmitter: the real equations, steered by feedback along a message's symbols."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from rtencoder.common.arrays import Bytes, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.encoder import Encoder
from rtencoder.link.code import BLOCK_BYTES, Code
from rtencoder.link.modem import converse, modulate
from rtencoder.link.shadowing import kick_onto, places_of, shadow
from rtencoder.partition.model import Partition, points_of
from rtencoder.partition.words import codes
from rtencoder.systems.flow import Flow
from rtencoder.systems.free_run import settled

# Tuned on the laser.
_CHUNK = 4096  # cycles
_BEHIND, _AHEAD = 16, 64  # cycles planned on either side of a chunk, over which a plan's loose ends die away


class Transmitter:
    """Plans a true trajectory with the wanted symbols, and each cycle kicks the oscillator onto its stable manifold.

    `dynamic_noise`, in widths, disturbs the state itself every cycle.
    """

    def __init__(self, flow: Flow, partition: Partition, code: Code, seed: int = 0, dynamic_noise: float = 0.0) -> None:
        self.cycles = self.missed = 0  # missed: points that came out flagged, or with another symbol
        self.largest_kick = self._kick_squares = 0.0
        self._flow, self._partition, self._code, self._noise = flow, partition, code, dynamic_noise
        self._encoder, self._rng = Encoder(partition, horizon=0), np.random.default_rng(seed)
        self._places = places_of(partition, code.graph)

    def summary(self) -> str:
        """The kicks so far, for a person."""
        typical = np.sqrt(self._kick_squares / max(1, self.cycles))
        return f"kicks: rms {typical:.1e}, largest {self.largest_kick:.1e} widths; {self.missed} symbols missed"

    def send(self, message: bytes) -> Iterator[Floats]:
        """The section states that carry `message`, in chunks."""
        return self._steer(lambda word: modulate(self._code, message, word), _CHUNK)

    def converse(self, messages: Iterable[bytes | None]) -> Iterator[Floats]:
        """The same for a live link, on which None means a moment with nothing to send. Little is held back."""
        return self._steer(lambda word: converse(self._code, messages, word, self._rng), 0)

    def _steer(self, symbols_from: Callable[[int], Iterable[Bytes]], least: int) -> Iterator[Floats]:
        state, lead, word = self._wait_for_allowed_stretch()
        scale = self._partition.frame.scale
        for wanted, targets, normals in self._plans(chain([lead], symbols_from(word)), least):
            points, kicks = np.empty_like(targets), np.empty_like(targets)
            jolts = self._noise * scale * self._rng.standard_normal(targets.shape)
            state = targets[0] if state is None else state
            for k in range(len(targets)):
                state = state + jolts[k]
                kicks[k] = kick_onto(state, targets[k], normals[k], scale)
                points[k] = state + kicks[k]
                state = self._flow.run(points[k : k + 1], 1)[0, 0]
            if not np.isfinite(points).all():
                raise RtencoderError("the oscillator escaped from control; lower the dynamic noise")
            self._account(wanted, points, np.linalg.norm(kicks / scale, axis=1))
            yield points

    def random_run(self, cycles: int) -> Floats:
        """About so many points of the trajectory that random bytes would be steered along."""
        code = self._code
        symbols = code.encode(self._rng.bytes(BLOCK_BYTES * (1 + cycles // code.length)), code.anchor)[0]
        return np.concatenate([targets for _, targets, _ in self._plans([np.array(symbols, dtype=np.uint8)])])

    def _wait_for_allowed_stretch(self) -> tuple[Floats | None, Bytes, int]:
        """Run free until the oscillator's own symbols are a path in the graph, so that even the first kick is small.

        If they never are, there is no state to start from: the oscillator is set going on the plan itself.
        """
        graph, state = self._code.graph, settled(self._flow, self._partition, self._rng)
        words_needed = _BEHIND + 16
        for _ in range(20):
            points = self._flow.run(state[None], 1000)[:, 0]
            state, symbols = points[-1], self._encoder.encode(points_of(points)).symbols
            words = graph.find(codes(symbols, graph.alphabet, graph.length))
            first = (words >= 0).tobytes().find(b"\1" * words_needed)
            if first >= 0:
                last = first + words_needed - 1
                return points[first + graph.past + _BEHIND], symbols[first : last + graph.length], int(words[last])
        lead, word = self._code.encode(bytes(2 * BLOCK_BYTES), self._code.anchor)
        return None, np.array(graph.spelled[self._code.anchor] + lead, dtype=np.uint8), word

    def _plans(self, chunks: Iterable[Bytes], least: int = _CHUNK) -> Iterator[tuple[Bytes, Floats, Floats]]:
        """The wanted symbols, the trajectory that has them, and its stable normals, at `least` so many at a time."""
        graph, symbols = self._code.graph, np.zeros(0, dtype=np.uint8)
        spare = _BEHIND + _AHEAD + graph.length - 1
        for chunk in chain(chunks, [None]):
            symbols = symbols if chunk is None else np.concatenate([symbols, chunk])
            while len(symbols) > (spare if chunk is None else spare + least):
                rough = self._places[graph.find(codes(symbols[: spare + _CHUNK], graph.alphabet, graph.length))]
                targets, normals = shadow(self._flow, self._partition.frame.scale, rough)
                used = slice(_BEHIND, -_AHEAD)
                yield symbols[graph.past :][: len(rough)][used], targets[used], normals[used]
                symbols = symbols[len(targets[used]) :]

    def _account(self, wanted: Bytes, points: Floats, kicks: Floats) -> None:
        result = self._encoder.encode(points_of(points))
        self.cycles += len(points)
        self.missed += int(np.count_nonzero((result.symbols != wanted) | (result.flags != 0)))
        self.largest_kick = max(self.largest_kick, float(kicks.max()))
        self._kick_squares += float(kicks @ kicks)
