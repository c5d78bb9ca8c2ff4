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

# Part of the format. The counts of paths then fit in 64 bits.
BLOCK_BYTES = 6
_VALUES = 1 << 8 * BLOCK_BYTES


class Code:
    """Blocks of `length` symbols. Each starts and ends at a word from which enough paths lead on."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.length = int(8 * BLOCK_BYTES / (1.01 * graph.capacity))  # a little short, whatever the rounding
        while not (ends := self._principal_words()).any():
            self.length += 1
        self.anchor = int(ends.argmax())
        self._next = graph.following.tolist()

    @property
    def path_counts(self) -> Ints:
        """[symbols, word]: how many paths of each length below a block's lead to a word at which one can begin."""
        return np.array(self._paths[::-1])[:, :-1]

    def _principal_words(self) -> np.typing.NDArray[np.bool_]:
        """Drop the words with too few paths to those that remain, until none is dropped."""
        ends = np.ones(len(self.graph.words), dtype=bool)
        while True:
            paths = [np.append(ends, False).astype(np.int64)]  # the extra entry answers for -1
            for _ in range(self.length):
                paths.append(np.append(paths[-1][self.graph.following].sum(axis=1), 0))
            rich = ends & (paths[-1][:-1] >= _VALUES)
            if (rich == ends).all() or not rich.any():
                self._paths = [row.tolist() for row in reversed(paths[:-1])]
                return rich
            ends = rich

    def encode(self, data: bytes, word: int) -> tuple[list[int], int]:
        """The symbols that carry `data`, a whole number of blocks, on from `word`; and the word that they reach."""
        symbols = []
        for first in range(0, len(data), BLOCK_BYTES):
            value = int.from_bytes(data[first : first + BLOCK_BYTES], "big")
            for paths in self._paths:
                symbol, options = 0, self._next[word]
                while value >= paths[options[symbol]]:
                    value -= paths[options[symbol]]
                    symbol += 1
                symbols.append(symbol)
                word = options[symbol]
        return symbols, word

    def decode(self, symbols: Bytes) -> list[bytes | None]:
        """The blocks after the first word of `symbols`; None for one that is no path, or has a missing symbol."""
        graph, blocks = self.graph, []
        for first in range(graph.length, len(symbols) - self.length + 1, self.length):
            stretch = symbols[first - graph.length : first + self.length]
            whole = stretch.max() < graph.alphabet
            word = int(graph.find(codes(stretch[: graph.length], graph.alphabet, graph.length))[0]) if whole else -1
            blocks.append(self._number(word, stretch[graph.length :].tolist()))
        return blocks

    def _number(self, word: int, symbols: list[int]) -> bytes | None:
        value = 0
        for paths, symbol in zip(self._paths, symbols, strict=True):
            if word < 0:
                return None
            value += sum(paths[option] for option in self._next[word][:symbol])
            word = self._next[word][symbol]
        return value.to_bytes(BLOCK_BYTES, "big") if self._paths[-1][word] and value < _VALUES else None

    def bridge(self, word: int) -> list[int]:
        """The shortest way from `word` to the anchor."""
        ways: dict[int, list[int]] = {word: []}
        queue = deque([word])
        while self.anchor not in ways:
            here = queue.popleft()
            for symbol, there in enumerate(self._next[here]):
                if there >= 0 and there not in ways:
                    ways[there] = [*ways[here], symbol]
                    queue.append(there)
        return ways[self.anchor]
