"""Where a batch falls in its stream. The server and the client each keep an account, by these same rules."""

from collections.abc import Iterator
from enum import Enum
from typing import Generic, TypeVar

MAX_DISPLACED = 64

T = TypeVar("T")
Run = int | None


def place(due: int, seq: int, count: int, may_restart: bool) -> tuple[int, int, bool, int]:
    """Locate a batch of `count` items from index `seq`, in a stream whose next expected index is `due`.

    Returns the items lost before the batch, the items in it that are repeats, whether the stream restarted, and the
    next expected index. A stream without a `run` number `may_restart` by going back to index 0.
    """
    restart = may_restart and due > 0 and seq == 0
    due = 0 if restart else due
    return max(0, seq - due), min(count, max(0, due - seq)), restart, max(due, seq + count)


class Arrival(Enum):
    """How a batch's run relates to the earlier runs of its stream."""

    KNOWN = 0
    FIRST = 1
    RESTART = 2
    RETURN = 3  # a run that seemed to have been replaced is back, so two senders share the name


class Runs(Generic[T]):
    """An account for each run of each stream. A new run displaces the others, which are kept in case they go on."""

    def __init__(self) -> None:
        self._open: dict[str, dict[Run, T]] = {}
        self._displaced: dict[tuple[str, Run], T] = {}

    def find(self, name: str, run: Run, seq: int | None) -> tuple[T, Arrival]:
        """Return the account for a batch's run, opening it if necessary, and how the run arrived."""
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
        """Forget all but the latest `kept` displaced runs."""
        while len(self._displaced) > kept:
            self.close(*next(iter(self._displaced)))

    def __iter__(self) -> Iterator[tuple[str, Run, T]]:
        return ((name, run, account) for name, runs in self._open.items() for run, account in runs.items())

    def _make(self, name: str, run: Run) -> T:
        raise NotImplementedError

    def _show(self, account: T, shown: bool) -> None:
        """A hook that is called when an account comes into use (`shown`) or goes out of use."""

    def _release(self, account: T) -> None:
        """A hook that is called when an account is forgotten."""
