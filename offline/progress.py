"""Progress reports, and the time that each stage takes."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Progress:
    """Passes each report to `show(stage, detail)`, and adds up `seconds` by stage."""

    def __init__(self, show: Callable[[str, str], None] = lambda stage, detail: None) -> None:
        self.seconds: dict[str, float] = {}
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
