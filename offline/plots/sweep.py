"""The picture of a sweep."""

from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from offline.plots.style import COLOURS, new_figure, plain
from offline.study.sweeping import Sweep

_WORDS = 24  # This many of the shortest forbidden words get a row each.
_CURVES = {"topological_entropy_bound": "topological entropy, at most", "entropy": "symbols' entropy", "exponent": "λ₁"}


def sweep_figure(sweep: Sweep) -> Figure:
    """Plot the entropies against the parameter, and below them a mark wherever a word is forbidden.

    Values that are periodic, doubtful or failed are shaded.
    """
    figure, rows = new_figure(9, 8), sorted(sweep.rows, key=lambda row: row[sweep.parameter])
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(2, 3))
    values = np.array([row[sweep.parameter] for row in rows])
    for (key, label), colour, marker in zip(_CURVES.items(), COLOURS, "vo.", strict=False):
        upper.plot(values, np.array([row[key] for row in rows], dtype=float), marker=marker, color=colour, label=label)
    words = {word for row in rows for word in (row["forbidden_words"] or "").split()}
    marks = {word: np.array([_forbids(row, word) for row in rows]) for word in words}
    # Narrow bands forbid nearly everything, so only the other values decide which words are worth a row.
    whole = np.array([row["bands"] == 1 for row in rows])
    changing = [word for word in words if 0 < marks[word][whole].sum() < whole.sum()] or list(words)
    shown = sorted(changing, key=lambda word: (len(word), word))[:_WORDS]
    for height, word in enumerate(shown):
        lower.plot(values[marks[word]], np.full(marks[word].sum(), height), "s", markersize=5, color=COLOURS[0])
    edges, first = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]]), 0
    for label, group in groupby(f"period {row['period']}" if row["period"] else row["outcome"] for row in rows):
        span, first = edges[[first, stop := first + len(list(group))]], stop
        if label != "chaotic":
            for axes in (upper, lower):
                axes.axvspan(*span, color=COLOURS[7 if label.startswith("period") else 5], alpha=0.2, linewidth=0)
            upper.text(span.mean(), 0.03, label, rotation=90, ha="center", transform=upper.get_xaxis_transform())
    upper.set(ylabel="nats a cycle", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=3)
    lower.set_yticks(range(len(shown)), shown, family="monospace")
    lower.set(
        xlabel=plain(sweep.parameter), title="where each word is forbidden", ylim=(max(1, len(shown)) - 0.5, -0.5)
    )
    return figure


def _forbids(row: dict[str, Any], word: str) -> bool:
    """Return whether the row's partition forbids the word: it lacks one of its symbols, or forbids a part of it."""
    if not row["symbols"]:
        return False
    return int(max(word)) >= row["symbols"] or any(part in word for part in row["forbidden_words"].split())
