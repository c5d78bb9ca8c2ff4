"""Benchmark figures as tables."""

import os
import platform
import re
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table


def machine() -> dict[str, Any]:
    """What the figures were taken on."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    libraries = {name: version(name) for name in ("numba", "numpy", "scipy", "pyzmq")}
    return {"processor": processor, "cores": os.cpu_count(), "python": platform.python_version(), **libraries}


def show(figures: dict[str, Any]) -> None:
    """Print what `rtencoder bench` found."""
    console = Console(markup=False, highlight=False)
    console.print(", ".join(f"{name} {value}" for name, value in figures["machine"].items()))
    kernel = figures["kernel"]
    table = _table(
        f"In process, {kernel['points']} points", "", "ns a point", "× best peer", "× copy", "one point, ns", "× vq"
    )
    for name, ns in kernel["ns_a_point"].items():
        peer, copy, vq = [f"{ratio:.1f}" for ratio in kernel["ratios"].get(name, {}).values()] or [""] * 3
        table.add_row(name, f"{ns:.2f}", peer, copy, f"{kernel['ns_for_one_point'][name]:.0f}", vq)
    console.print(table)

    closed = _table("Round trip in closed loop, µs", "", "batch", "p50", "p99", "p99.9", "max", "p50 ×", "p99 ×")
    paced = _table(
        "Round trip at a fixed rate, µs from when due", "", "batch", "batches/s", "p50", "p99", "p99.9", "max"
    )
    rates = _table("Throughput", "", "batch", "points/s", "of the relay's")
    for row in figures["pipeline"]:
        label, ratios = (f"{row['transport']} {row['name']}", str(row["batch"])), row.get("to_relay")
        beside = [f"{ratios[key]:.2f}" for key in ("p50", "p99")] if ratios else []
        closed.add_row(*label, *(f"{us:.0f}" for us in row["closed_loop_us"].values()), *beside)
        paced.add_row(
            *label, f"{row['offered_batches_a_second']:.0f}", *(f"{us:.0f}" for us in row["paced_us"].values())
        )
        rates.add_row(*label, f"{row['points_a_second']:,.0f}", f"{ratios['points_a_second']:.0%}" if ratios else "")
    console.print(closed, paced, rates)


def _table(title: str, *columns: str) -> Table:
    table = Table(title=f"\n{title}", title_justify="left", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for number, column in enumerate(columns):
        table.add_column(column, justify="right" if number else "left", no_wrap=number == 0)
    return table
