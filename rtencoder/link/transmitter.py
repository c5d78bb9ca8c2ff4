"""The simulated transmitter: the real equations, steered by feedback along a message's symbols."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from rtencoder.common.arrays import Bytes, Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.encoder import Encoder
from rtencoder.link.code import BLOCK_BYTES, Code
from rtencoder.link.modem import converse, modulate
from rtencoder.link.shadowing import kick_onto, shadow, word_states
from rtencoder.partition.model import Partition, points_of
from rtencoder.partition.words import codes
from rtencoder.systems.flow import Flow
from rtencoder.systems.free_run import settled

_CHUNK_CYCLES = 4096
# Extra cycles are planned before and after a chunk, so that the errors at the trajectory's free ends die away.
_MARGIN_BEFORE = 16
_MARGIN_AFTER = 64


class Transmitter:
    """Plans a true trajectory with the wanted symbols, and each cycle kicks the oscillator onto its stable manifold.

    `dynamic_noise`, in widths, disturbs the state itself every cycle.
    """

    def __init__(self, flow: Flow, partition: Partition, code: Code, seed: int = 0, dynamic_noise: float = 0.0) -> None:
        self.cycles = 0
        self.missed = 0  # points that came out flagged, or with another symbol
        self.largest_kick = self._kick_squares = 0.0
        self._flow = flow
        self._partition = partition
        self._code = code
        self._noise = dynamic_noise
        self._encoder = Encoder(partition, horizon=0)
        self._rng = np.random.default_rng(seed)
        self._places = word_states(partition, code.graph)

    def summary(self) -> str:
        """Return a line of text on the sizes of the kicks so far, and the symbols that were missed."""
        typical = np.sqrt(self._kick_squares / max(1, self.cycles))
        return f"kicks: rms {typical:.1e}, largest {self.largest_kick:.1e} widths; {self.missed} symbols missed"

    def send(self, message: bytes) -> Iterator[Floats]:
        """Yield the section states that carry `message`, in chunks."""
        return self._steer(lambda word: modulate(self._code, message, word), _CHUNK_CYCLES)

    def converse(self, messages: Iterable[bytes | None]) -> Iterator[Floats]:
        """Yield the section states of a live link, with little latency. None means a moment with nothing to send."""
        return self._steer(lambda word: converse(self._code, messages, word, self._rng), 0)

    def _steer(self, symbols_from: Callable[[int], Iterable[Bytes]], min_chunk: int) -> Iterator[Floats]:
        """Yield the oscillator's states as it is kicked along the symbols that `symbols_from(first word)` gives."""
        state, lead, word = self._wait_for_allowed_stretch()
        scale = self._partition.frame.scale
        for wanted, targets, normals in self._plans(chain([lead], symbols_from(word)), min_chunk):
            points = np.empty_like(targets)
            kicks = np.empty_like(targets)
            disturbances = self._noise * scale * self._rng.standard_normal(targets.shape)
            state = targets[0] if state is None else state
            for k in range(len(targets)):
                state = state + disturbances[k]
                kicks[k] = kick_onto(state, targets[k], normals[k], scale)
                points[k] = state + kicks[k]
                state = self._flow.run(points[k : k + 1], 1)[0, 0]
            if not np.isfinite(points).all():
                raise RtencoderError("the oscillator escaped from control; lower the dynamic noise")
            self._update_statistics(wanted, points, np.linalg.norm(kicks / scale, axis=1))
            yield points

    def random_run(self, cycles: int) -> Floats:
        """Return about `cycles` section states of a planned trajectory that carries random bytes."""
        return self.random_plan(cycles)[1]

    def random_plan(self, cycles: int) -> tuple[Bytes, Floats]:
        """Return about `cycles` symbols that carry random bytes, and the section states that are planned for them."""
        code = self._code
        symbols = code.encode(self._rng.bytes(BLOCK_BYTES * (1 + cycles // code.length)), code.anchor)[0]
        wanted, states, _ = zip(*self._plans([np.array(symbols, dtype=np.uint8)]), strict=True)
        return np.concatenate(wanted), np.concatenate(states)

    def _wait_for_allowed_stretch(self) -> tuple[Floats | None, Bytes, int]:
        """Run free until the oscillator's own symbols are a path in the graph, so that even the first kick is small.

        Returns the state to start from, the symbols so far, and the last word. If the symbols are never a path, the
        state is None, and the oscillator is started on the plan itself.
        """
        graph = self._code.graph
        state = settled(self._flow, self._partition, self._rng)
        words_needed = _MARGIN_BEFORE + 16
        for _ in range(20):
            points = self._flow.run(state[None], 1000)[:, 0]
            state = points[-1]
            symbols = self._encoder.encode(points_of(points)).symbols
            words = graph.find(codes(symbols, graph.alphabet, graph.length))
            first = (words >= 0).tobytes().find(b"\1" * words_needed)
            if first >= 0:
                last = first + words_needed - 1
                return (
                    points[first + graph.past + _MARGIN_BEFORE],
                    symbols[first : last + graph.length],
                    int(words[last]),
                )
        lead, word = self._code.encode(bytes(2 * BLOCK_BYTES), self._code.anchor)
        return None, np.array(graph.spelled[self._code.anchor] + lead, dtype=np.uint8), word

    def _plans(self, chunks: Iterable[Bytes], min_chunk: int = _CHUNK_CYCLES) -> Iterator[tuple[Bytes, Floats, Floats]]:
        """Yield the wanted symbols, the trajectory that has them, and the normals of its stable manifolds.

        Until the symbols end, a plan is made only once more than `min_chunk` cycles can be planned.
        """
        graph = self._code.graph
        symbols = np.zeros(0, dtype=np.uint8)
        extra_symbols = _MARGIN_BEFORE + _MARGIN_AFTER + graph.length - 1
        for chunk in chain(chunks, [None]):
            symbols = symbols if chunk is None else np.concatenate([symbols, chunk])
            while len(symbols) > (extra_symbols if chunk is None else extra_symbols + min_chunk):
                stretch = symbols[: extra_symbols + _CHUNK_CYCLES]
                rough = self._places[graph.find(codes(stretch, graph.alphabet, graph.length))]
                targets, normals = shadow(self._flow, self._partition.frame.scale, rough)
                used = slice(_MARGIN_BEFORE, -_MARGIN_AFTER)
                yield symbols[graph.past :][: len(rough)][used], targets[used], normals[used]
                symbols = symbols[len(targets[used]) :]

    def _update_statistics(self, wanted: Bytes, points: Floats, kicks: Floats) -> None:
        result = self._encoder.encode(points_of(points))
        self.cycles += len(points)
        self.missed += int(np.count_nonzero((result.symbols != wanted) | (result.flags != 0)))
        self.largest_kick = max(self.largest_kick, float(kicks.max()))
        self._kick_squares += float(kicks @ kicks)
