"""Progress reports, and the time that each stage takes."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from rich.console import Console

from rtencoder.common.shown import shown

_QUIET = 10.0  # seconds without a report, after which one is made


class Progress:
    """Passes each report to `show(stage, detail)`, and adds up `seconds` by stage."""

    def __init__(self, show: Callable[[str, str], None] = lambda stage, detail: None) -> None:
        self.seconds: dict[str, float] = {}
        self.findings: dict[str, str] = {}  # for the summary
        self.notes: list[str] = []  # what the user should know, though it is no fault of the result
        self._show = show
        self._stage = self.doing = ""  # `doing` is shown only if the stage goes quiet for long

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage, which may be entered more than once."""
        self._stage, start = name, time.perf_counter()
        self.doing = ""
        self._show(name, "")
        try:
            yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start

    def note(self, detail: str) -> None:
        """Report something found in the current stage."""
        self._show(self._stage, detail)

    def remind(self, seconds: float) -> None:
        """Report that the current stage is still at work."""
        self.note(f"still at work after {seconds:.0f} s{', on ' * bool(self.doing)}{self.doing}")

    def summary(self) -> str:
        """The findings, and the time of each stage."""
        times = [
            f"{seconds:5.1f} s  {stage}"
            for stage, seconds in [*self.seconds.items(), ("in all", sum(self.seconds.values()))]
        ]
        rows = [*self.findings.items(), ("time", times[0]), *(("", time) for time in times[1:])]
        return "\n".join(f"{name:<18}{shown(value)}" for name, value in rows)


@contextmanager
def showing() -> Iterator[Progress]:
    """Show progress on standard error: a spinner on a terminal, and plain lines elsewhere."""
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    start = latest = time.monotonic()
    finished = threading.Event()
    with console.status("") as status:

        def show(stage: str, detail: str) -> None:
            nonlocal latest
            latest = time.monotonic()
            status.update(stage)
            if detail or not console.is_terminal:
                console.print(f"{stage}: {shown(detail)}" if detail else f"{stage} ...")

        def watch() -> None:
            while not finished.wait(_QUIET / 10):
                if time.monotonic() - latest > _QUIET:
                    progress.remind(time.monotonic() - start)

        progress, watcher = Progress(show), threading.Thread(target=watch, daemon=True)
        watcher.start()
        try:
            yield progress
        finally:
            finished.set()
            watcher.join()


def watched() -> AbstractContextManager[Progress]:
    """Return the progress display for a call from Python. It is silent except in a notebook or on a terminal."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _in_notebook()
    return showing() if sys.stderr and sys.stderr.isatty() else nullcontext(Progress())


@contextmanager
def _in_notebook() -> Iterator[Progress]:
    """Show progress in a notebook, as one line that is rewritten. This needs no widget."""
    start, ending = time.monotonic(), "stopped"
    line = sys.modules["IPython.display"].display({"text/plain": "starting"}, raw=True, display_id=True)

    def show(stage: str, detail: str) -> None:
        line.update({"text/plain": f"{time.monotonic() - start:.0f} s: {stage}{': ' * bool(detail)}{detail}"}, raw=True)

    try:
        yield Progress(show)
        ending = "done"
    finally:
        show(ending, "")
