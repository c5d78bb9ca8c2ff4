"""A constrained block code: 48 bits to a path in the graph, and back.

Paths are numbered in lexical order, as in T. M. Cover, "Enumerative source encoding", IEEE Trans. Inf. Theory 19, 73
(1973): a path's number is the count of those that branch off before it. A block depends only on the word before it, so
one wrong symbol spoils its own block, and at most the next.
"""

from collections import deque

import numpy as np

from rtencoder.common.arrays import Bytes, Ints
from rtencoder.link.graph import Graph
from rtencoder.partition.words import codes

# The block's size is part of the format. At this size, the counts of paths fit in 64 bits.
BLOCK_BYTES = 6
_BLOCK_VALUES = 1 << 8 * BLOCK_BYTES


class Code:
    """A code whose blocks are paths of `length` symbols in `graph`.

    Each block starts and ends at a principal word, from which at least 2⁴⁸ such paths lead to principal words. The
    `anchor` is the principal word at which every frame begins.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.length = int(8 * BLOCK_BYTES / (1.01 * graph.capacity))  # a little short, whatever the rounding
        while not (ends := self._principal_words()).any():
            self.length += 1
        self.anchor = int(ends.argmax())
        self._successors = graph.successors.tolist()

    @property
    def path_counts(self) -> Ints:
        """[n, word]: the number of paths of n symbols from the word to a principal word, for n below `length`."""
        return np.array(self._paths[::-1])[:, :-1]

    def _principal_words(self) -> np.typing.NDArray[np.bool_]:
        """Return a mask of the principal words, and keep the counts of paths in `_paths`.

        Words with too few paths to the remaining words are dropped, until no more are dropped.
        """
        ends = np.ones(len(self.graph.words), dtype=bool)
        while True:
            paths = [np.append(ends, False).astype(np.int64)]  # the extra entry answers for -1
            for _ in range(self.length):
                paths.append(np.append(paths[-1][self.graph.successors].sum(axis=1), 0))
            enough = ends & (paths[-1][:-1] >= _BLOCK_VALUES)
            if (enough == ends).all() or not enough.any():
                self._paths = [row.tolist() for row in reversed(paths[:-1])]
                return enough
            ends = enough

    def encode(self, data: bytes, word: int) -> tuple[list[int], int]:
        """Return the symbols that carry `data`, a whole number of blocks, from `word` on; and the last word."""
        symbols = []
        for first in range(0, len(data), BLOCK_BYTES):
            value = int.from_bytes(data[first : first + BLOCK_BYTES], "big")
            for paths in self._paths:
                symbol = 0
                options = self._successors[word]
                while value >= paths[options[symbol]]:
                    value -= paths[options[symbol]]
                    symbol += 1
                symbols.append(symbol)
                word = options[symbol]
        return symbols, word

    def decode(self, symbols: Bytes) -> list[bytes | None]:
        """Decode the blocks that follow the first word of `symbols`. A block is None if it is no codeword."""
        graph = self.graph
        blocks = []
        for first in range(graph.length, len(symbols) - self.length + 1, self.length):
            stretch = symbols[first - graph.length : first + self.length]
            whole = stretch.max() < graph.alphabet
            word = int(graph.find(codes(stretch[: graph.length], graph.alphabet, graph.length))[0]) if whole else -1
            blocks.append(self._decode_block(word, stretch[graph.length :].tolist()))
        return blocks

    def _decode_block(self, word: int, symbols: list[int]) -> bytes | None:
        """Return the bytes of the path that `symbols` take from `word`, or None if it is no codeword."""
        value = 0
        for paths, symbol in zip(self._paths, symbols, strict=True):
            if word < 0:
                return None
            value += sum(paths[option] for option in self._successors[word][:symbol])
            word = self._successors[word][symbol]
        return value.to_bytes(BLOCK_BYTES, "big") if self._paths[-1][word] and value < _BLOCK_VALUES else None

    def path_to_anchor(self, word: int) -> list[int]:
        """Return the symbols of the shortest path from `word` to the anchor."""
        paths: dict[int, list[int]] = {word: []}
        queue = deque([word])
        while self.anchor not in paths:
            here = queue.popleft()
            for symbol, there in enumerate(self._successors[here]):
                if there >= 0 and there not in paths:
                    paths[there] = [*paths[here], symbol]
                    queue.append(there)
        return paths[self.anchor]
