"""The verdicts as one self-contained web page."""

from base64 import b64encode
from html import escape

import numpy as np
from matplotlib.figure import Figure

from offline.plots.section import section_figure
from offline.plots.style import COLOURS, new_figure, render
from offline.verify.checks import Verdict
from rtencoder.common.arrays import Floats
from rtencoder.partition.model import Partition
from rtencoder.partition.summary import describe

_STYLE = """body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse } td, th { padding: .3rem .8rem; border-bottom: 1px solid #ccc; text-align: left }
img { max-width: 100% } pre { white-space: pre-wrap }
.FAIL { background: #fdd; font-weight: bold } .skipped { color: #666 }"""


def page(partition: Partition, verdicts: list[Verdict], sample: Floats) -> str:
    """Return the report as HTML. All text from the partition is escaped."""
    figures = {verdict.name: verdict.figures for verdict in verdicts if verdict.passed is not None}
    failed, name = sum(verdict.passed is False for verdict in verdicts), escape(partition.origin.name)
    outcome = f"{failed} of {len(figures)} tests failed" if failed else f"{len(figures)} tests passed"
    outcome += f", {len(verdicts) - len(figures)} skipped" * (len(figures) < len(verdicts))
    found = figures.get("tangencies", {})  # a recording's test of its folds has no places to show
    tangencies = np.array(found["points"] if "found" in found else []).reshape(-1, 2)
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>rtencoder verify: {name}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>',
        f"<h1>{name}: {outcome}</h1>",
        "<table><tr><th>Test<th>Verdict<th>Finding",
        *(f'<tr class="{v.status}"><td>{escape(v.name)}<td>{v.status}<td>{escape(v.summary)}' for v in verdicts),
        f"</table><h2>The partition</h2><pre>{escape(describe(partition))}</pre>",
        _image(
            section_figure(partition, sample, extra=tangencies if len(tangencies) else None, label="tangency"),
            "the section",
        ),
    ]
    if "entropy" in figures:
        words = figures["forbidden words"]
        parts += [
            "<h2>Entropy and cylinders</h2>",
            _image(_convergence(verdicts), "entropy and cylinder diameters by word length"),
        ]
        parts += [f"<h2>Forbidden to length {words['length']}</h2><pre>{' '.join(words['forbidden']) or 'none'}</pre>"]
        parts += [f"<h2>Words that are only rare</h2><pre>{' '.join(words['rare']) or 'none'}</pre>"]
    return "\n".join([*parts, "</html>\n"])


def _convergence(verdicts: list[Verdict]) -> Figure:
    """Plot the entropy h(l) and the cylinders' diameters against the word length l."""
    entropy, cylinders = (next(v.figures for v in verdicts if v.name == name) for name in ("entropy", "cylinders"))
    figure = new_figure(10, 3.8)
    left, right = figure.subplots(1, 2)
    left.plot(range(1, len(entropy["h"]) + 1), entropy["h"], "o-", ms=4, color=COLOURS[0], label="h(l)")
    left.axhline(entropy["lyapunov"], color=COLOURS[1], ls="--", label="Lyapunov exponent")
    left.set(xlabel="word length l", ylabel="nats a cycle")
    for key, style, colour in (("largest", "o-", COLOURS[0]), ("geometric_mean", "s--", COLOURS[1])):
        right.semilogy(
            cylinders["lengths"],
            [size or np.nan for size in cylinders[key]],
            style,
            color=colour,
            label=key.replace("_", " "),
        )
    right.set(xlabel="word length l", ylabel="cylinder diameter, widths")
    left.legend()
    right.legend()
    return figure


def _image(figure: Figure, text: str) -> str:
    return f'<img alt="{text}" src="data:image/png;base64,{b64encode(render(figure, "png")).decode()}">'
