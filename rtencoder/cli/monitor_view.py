"""What the monitor shows: one line, or one screen."""

from collections import deque
from typing import Any

import numpy as np
from rich.console import RenderableType
from rich.panel import Panel
from rich.table import Table
from rich.text import Text

from rtencoder.kernels.flags import FLAG_NAMES, OFF_ATTRACTOR, UNCERTAIN, UNSURE

_COLOURS = ("#56B4E9", "#E69F00", "#009E73", "#CC79A7", "#0072B2", "#D55E00", "#F0E442", "#999999")
_DOTS = ((0x40, 0x04, 0x02, 0x01), (0x80, 0x20, 0x10, 0x08))  # a braille cell's bits, by column and from the bottom
_SIDE = 32  # columns for the figures


class View:
    """Rates and shares between the last two polls, and the latest points."""

    def __init__(self, info: dict[str, Any]) -> None:
        self._info = info
        self._old: dict[str, Any] | None = None
        self._figures: dict[str, str] = {}
        self._points: deque[tuple[float, float, int, int]] = deque(maxlen=3000)
        self._hits = self._predictions = 0

    def update(self, stats: dict[str, Any], recent: dict[str, Any]) -> None:
        """Take in one poll."""
        unit = (np.frombuffer(recent["points"]).reshape(-1, 2) - self._info["low"]) / self._info["width"]
        symbols, ahead = np.frombuffer(recent["symbols"], np.uint8), np.frombuffer(recent["next"], np.uint8)
        self._points.extend(zip(*unit.T.tolist(), recent["symbols"], recent["flags"], strict=True))
        sure = ahead[:-1] < UNSURE
        self._predictions += int(sure.sum())
        self._hits += int((ahead[:-1] == symbols[1:])[sure].sum()) if len(ahead) else 0

        old = self._old if self._old and self._old["uptime"] < stats["uptime"] else None
        new = stats["points"] - (old["points"] if old else 0)
        self._figures = {
            "points": f"{stats['points']:,}",
            "rate": f"{new / (stats['uptime'] - (old['uptime'] if old else 0)):,.0f}/s",
            **{
                name.replace("_", " "): f"{(stats['flagged'][name] - (old['flagged'][name] if old else 0)) / new:.2%}"
                if new
                else "-"
                for name in FLAG_NAMES
            },
            "prediction hits": f"{self._hits / self._predictions:.2%}" if self._predictions else "-",
            "lost": f"{stats['lost']:,}",
            "errors": f"{stats['errors']:,}",
            **{f"latency {name}": f"{stats['service_us'][name]:,.0f} µs" for name in ("p50", "p99")},
        }
        self._old = stats

    def line(self) -> str:
        """For a log."""
        symbols = "".join(_digit(symbol) for _, _, symbol, _ in list(self._points)[-24:])
        return ", ".join(f"{name} {value}" for name, value in self._figures.items()) + f", symbols {symbols or '-'}"

    def screen(self, width: int, height: int) -> RenderableType:
        """For a terminal of this size."""
        figures = Table.grid(expand=True)
        figures.add_column()
        figures.add_column(justify="right")
        for row in self._figures.items():
            figures.add_row(*row)
        figures.add_row(Text("\nlatency is time in the server", "dim"))
        columns, rows, labels = max(8, width - _SIDE - 4), max(4, height - 6), self._info["labels"]
        top = Table.grid()
        section = Panel(self._section(columns, rows), title=Text(f"{labels[1]} against {labels[0]}"), width=columns + 4)
        top.add_row(section, Panel(figures, title=Text(self._info["system"]), width=_SIDE, height=rows + 2))
        symbols = Text(no_wrap=True)
        for _, _, symbol, flags in list(self._points)[4 - width :]:
            symbols.append(_digit(symbol), _COLOURS[symbol % 8] + " reverse" * bool(flags))
        screen = Table.grid()
        screen.add_row(top)
        screen.add_row(
            Panel(symbols, title="recent symbols (flagged ones inverted)", subtitle="Ctrl-C quits", width=width)
        )
        return screen

    def _section(self, columns: int, rows: int) -> Text:
        cells: dict[tuple[int, int], tuple[int, str]] = {}
        for x, y, symbol, flags in self._points:
            if -0.05 <= x < 1.05 and -0.05 <= y < 1.05:
                i, j = int((x + 0.05) / 1.1 * 2 * columns), int((y + 0.05) / 1.1 * 4 * rows)
                colour = "default" if flags & (UNCERTAIN | OFF_ATTRACTOR) else _COLOURS[symbol % 8]
                cells[i // 2, j // 4] = cells.get((i // 2, j // 4), (0, ""))[0] | _DOTS[i % 2][j % 4], colour
        text = Text(no_wrap=True)
        for row in reversed(range(rows)):
            for column in range(columns):
                dots, colour = cells.get((column, row), (0, ""))
                text.append(chr(0x2800 + dots) if dots else " ", colour)
            text.append("\n" * bool(row))
        return text


def _digit(symbol: int) -> str:
    return str(symbol) if symbol < 10 else "?"
