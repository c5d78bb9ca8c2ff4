"""Progress reports, and the time that each stage takes."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console


class Progress:
    """Passes each report to `show(stage, detail)`, and adds up `seconds` by stage."""

    def __init__(self, show: Callable[[str, str], None] = lambda stage, detail: None) -> None:
        self.seconds: dict[str, float] = {}
        self.findings: dict[str, str] = {}  # for the summary
        self._show = show
        self._stage = ""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time a stage, which may be entered more than once."""
        self._stage, start = name, time.perf_counter()
        self._show(name, "")
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start

    def note(self, detail: str) -> None:
        """Report something found in the current stage."""
        self._show(self._stage, detail)

    def summary(self) -> str:
        """The findings, and the time of each stage."""
        times = [
            f"{seconds:5.1f} s  {stage}"
            for stage, seconds in [*self.seconds.items(), ("in all", sum(self.seconds.values()))]
        ]
        rows = [*self.findings.items(), ("time", times[0]), *(("", time) for time in times[1:])]
        return "\n".join(f"{name:<18}{value}" for name, value in rows)


@contextmanager
def showing() -> Iterator[Progress]:
    """Progress on standard error: a spinner on a terminal, and plain lines elsewhere."""
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    with console.status("") as status:

        def show(stage: str, detail: str) -> None:
            status.update(stage)
            if detail or not console.is_terminal:
                console.print(f"{stage}: {detail}" if detail else f"{stage} ...")

        yield Progress(show)
