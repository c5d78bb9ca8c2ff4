"""Metric and topological entropy from symbols, in nats a cycle (Plumecoq and Lefranc II, section VII).

    h(l) = H(l) − H(l − 1),    H(l) = −Σ p(w) ln p(w), over the words w of length l

For a generating partition, h(l) falls to λ₁. As in the paper, H takes the correction of P. Grassberger, "Finite sample
corrections to entropy and dimension estimates", Phys. Lett. A 128, 369 (1988).
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import digamma

from rtencoder.common.arrays import Bytes, Ints
from rtencoder.partition.model import Word, spell
from rtencoder.partition.words import codes


def conditional_entropies(chunks: Iterable[Bytes], alphabet: int, length: int, times: int = 50) -> list[float]:
    """Return h(1), h(2), ... in nats, up to h(length) or until words occur under `times` times on average.

    Only the distinct words are kept, so memory does not grow with the run.
    """
    words: Ints = np.zeros(0, dtype=np.int64)
    counts = words
    for symbols in chunks:
        more, seen = np.unique(codes(symbols, alphabet, length), return_counts=True)
        words, counts = _merged(np.concatenate([words, more]), np.concatenate([counts, seen]))
    blocks = []
    for _ in range(length):
        if counts.mean() >= times:
            blocks.append(block_entropy(counts))
        words, counts = _merged(words // alphabet, counts)
    return list(np.diff([0.0, *blocks[::-1]]).tolist())


def block_entropy(counts: Ints) -> float:
    """Return H(l), in nats, from the words' `counts`, with Grassberger's (1988) correction for a finite sample."""
    total = counts.sum()
    return float(np.log(total) - (counts * (digamma(counts) + (1 - 2 * (counts % 2)) / (counts + 1))).sum() / total)


def _merged(words: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Return the distinct `words` in order, and the total of the `counts` of each."""
    order = np.argsort(words, kind="stable")
    starts = np.flatnonzero(np.diff(words[order], prepend=-1))
    return words[order][starts], np.add.reduceat(counts[order], starts)


def topological_entropy(forbidden: Sequence[Word], alphabet: int) -> float:
    """Return the growth rate, in nats a symbol, of the number of sequences that avoid the `forbidden` words.

    This is an upper bound on the topological entropy, since longer words may be forbidden too.
    """
    banned = tuple(map(spell, forbidden))
    states = sorted({"", *(word[:size] for word in banned for size in range(len(word)))}, key=len, reverse=True)
    moves = np.zeros((len(states), len(states)))
    for row, state in zip(moves, states, strict=True):
        for text in (state + str(symbol) for symbol in range(alphabet)):
            if not text.endswith(banned):  # remember only the longest ending that could still become forbidden
                row[next(i for i, ending in enumerate(states) if text.endswith(ending))] += 1
    return float(np.log(max(1.0, np.abs(np.linalg.eigvals(moves)).max())))
