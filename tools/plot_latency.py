"""Draw the latency figure of docs/benchmarks.md: python tools/plot_latency.py BENCH.json OUT.png"""

import json
import sys
from pathlib import Path

from offline.plots.style import COLOURS, new_figure, save_figure

rows = json.loads(Path(sys.argv[1]).read_text())["pipeline"]
figure = new_figure(10, 3.8)
for axes, transport in zip(figure.subplots(1, 2, sharey=True), ("tcp", "ipc"), strict=True):
    for name, colour, marker in zip(("relay", "serve", "serve --spin"), COLOURS, "osD", strict=False):
        mine = [row for row in rows if (row["transport"], row["name"]) == (transport, name)]
        for key, line, fill in (("p50", "-", "full"), ("p99", "--", "none")):
            sizes, times = [row["batch"] for row in mine], [row["closed_loop_us"][key] for row in mine]
            axes.loglog(sizes, times, ls=line, marker=marker, fillstyle=fill, color=colour, label=f"{name}, {key}")
    axes.set(title=transport, xlabel="points in a batch", ylabel="round trip, µs")
    axes.grid(alpha=0.3)
figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
save_figure(figure, Path(sys.argv[2]))
