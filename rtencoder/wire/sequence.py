"""Where a batch falls in its stream. The server and the client each keep an account, by these same rules."""

from collections.abc import Iterator
from enum import Enum
from typing import Generic, TypeVar

MAX_DISPLACED = 64

T = TypeVar("T")
Run = int | None


def place(due: int, seq: int, count: int, may_restart: bool) -> tuple[int, int, bool, int]:
    """The items lost before a batch; how many of it came before; whether the stream restarted; and what is due next.

    A stream that has no `run` to change `may_restart`, by going back to 0.
    """
    restart = may_restart and due > 0 and seq == 0
    due = 0 if restart else due
    return max(0, seq - due), min(count, max(0, due - seq)), restart, max(due, seq + count)


class Arrival(Enum):
    """How a batch's run stands to those that its stream has had."""

    KNOWN = 0
    FIRST = 1
    RESTART = 2
    RETURN = 3  # it seemed to have been replaced, so two senders share the name


class Runs(Generic[T]):
    """An account for each run of each stream. A new run displaces the others, which are kept in case they go on."""

    def __init__(self) -> None:
        self._open: dict[str, dict[Run, T]] = {}
        self._displaced: dict[tuple[str, Run], T] = {}

    def find(self, name: str, run: Run, seq: int | None) -> tuple[T, Arrival]:
        """The account for a batch, opened if need be."""
        others = self._open.get(name, {})
        if run in others:
            return others[run], Arrival.KNOWN
        if (name, run) in self._displaced and seq != 0:
            self._open.setdefault(name, {})[run] = account = self._displaced.pop((name, run))
            self._show(account, True)
            return account, Arrival.RETURN
        self.close(name, run)
        arrival = Arrival.RESTART if others else Arrival.FIRST
        for other in list(others):
            if None in (run, other):
                self.close(name, other)
            else:
                self._displaced[name, other] = others.pop(other)
                self._show(self._displaced[name, other], False)
        self.forget_displaced(MAX_DISPLACED)
        account = self._make(name, run)
        self._open[name] = {run: account}
        return account, arrival

    def close(self, name: str, run: Run) -> None:
        """Forget a run, if it is known."""
        if run in self._open.get(name, {}):
            self._show(self._open[name][run], False)
            self._release(self._open[name].pop(run))
            if not self._open[name]:
                del self._open[name]
        elif (name, run) in self._displaced:
            self._release(self._displaced.pop((name, run)))

    def forget_displaced(self, kept: int) -> None:
        """All but the latest few."""
        while len(self._displaced) > kept:
            self.close(*next(iter(self._displaced)))

    def __iter__(self) -> Iterator[tuple[str, Run, T]]:
        return ((name, run, account) for name, runs in self._open.items() for run, account in runs.items())

    def _make(self, name: str, run: Run) -> T:
        raise NotImplementedError

    def _show(self, account: T, shown: bool) -> None:
        """An account has come back into use, or has left it."""

    def _release(self, account: T) -> None:
        """An account is forgotten."""
