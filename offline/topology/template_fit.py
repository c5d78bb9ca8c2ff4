"""The template of orbits that have their names already. Its band may be torn as well as folded, as Lorenz's is.

For given layers, linking numbers are linear in the matrix t of `template.py`. So t is found by least squares, rounded,
and kept only if it gives every one of them exactly.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, permutations, product

import numpy as np

from offline.topology.template import crossings
from offline.topology.template_search import MAX_BRANCHES
from rtencoder.common.arrays import Bools, Bytes, Floats, Ints
from rtencoder.partition.model import Template

# A fit needs this many known linking numbers for each entry of the matrix, and this share of all of them. With less, a
# template could fit by accident; with more, a few close passes would leave the orbits without one.
_MIN_LINKS_PER_ENTRY = 5
_MIN_KNOWN_SHARE = 0.9


def fit_template(words: Sequence[Bytes], odd: Bools, linking: Floats, alphabet: int) -> tuple[Template, Bytes] | None:
    """The least twisted template with one branch line that gives every linking number, and each symbol's branch.

    `odd` is true for an orbit with a negative multiplier.
    """
    pairs = np.argwhere(np.tril(np.isfinite(linking), -1))
    for_entries = _MIN_LINKS_PER_ENTRY * alphabet * (alphabet + 1) / 2
    wanted = max(for_entries, _MIN_KNOWN_SHARE * len(words) * (len(words) - 1) / 2)
    if alphabet > MAX_BRANCHES or len(pairs) < wanted:
        return None
    fits = []
    for order in sorted(permutations(range(alphabet)), key=lambda order: order[0] > order[-1]):
        branch = np.array(order, dtype=np.uint8)
        names = [branch[word] for word in words]
        fits += [(template, branch) for template in _fits(names, odd, pairs, linking, alphabet)]
    # Either end may be numbered first, and the less twisted one is.
    return min(fits, key=lambda fit: (np.abs(fit[0].matrix).sum(), abs(fit[0].matrix[0][0])), default=None)


def _fits(words: list[Bytes], odd: Bools, pairs: Ints, linking: Floats, size: int) -> Iterator[Template]:
    """Yield each template on which the `words` have the signs `odd` and the `linking` numbers of the `pairs`.

    Once the layers and the branches that reverse are chosen, linking numbers are linear in the matrix.
    """
    visits = np.array([np.bincount(word, minlength=size) for word in words])
    one, other = visits[pairs[:, 0]], visits[pairs[:, 1]]
    entries = list(combinations_with_replacement(range(size), 2))
    terms = np.column_stack([one[:, a] * other[:, b] + (a != b) * one[:, b] * other[:, a] for a, b in entries])
    if np.linalg.matrix_rank(terms) < len(entries):
        return
    for reversing, layers in product(product((0, 1), repeat=size), permutations(range(size))):
        if (visits @ reversing % 2 != odd).any():
            continue
        matrix = np.diag(reversing)
        counted = [crossings(words[i], words[j], False, matrix, np.array(layers)) for i, j in pairs]
        missing = 2 * linking[pairs[:, 0], pairs[:, 1]] - counted
        turns = np.rint(np.linalg.lstsq(2.0 * terms, missing, rcond=None)[0]).astype(int)  # whole turns
        if (2 * terms @ turns == missing).all():
            for (a, b), count in zip(entries, turns, strict=True):
                matrix[a, b] = matrix[b, a] = matrix[a, b] + 2 * count
            yield Template(tuple(map(tuple, matrix.tolist())), tuple(layer - layers[0] for layer in layers))
