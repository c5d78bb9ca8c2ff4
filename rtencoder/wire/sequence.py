"""Where a batch falls in its stream. The server and the client each keep their own account."""


class Sequence:
    """The index that one stream's next point should have."""

    __slots__ = ("next", "run")

    def __init__(self) -> None:
        self.next = 0
        self.run: int | None = None

    def place(self, seq: int, count: int, run: int | None) -> tuple[int, int, bool]:
        """Take in a batch: the points lost before it, how many of it came before, and if the stream restarted.

        A sender that names its `run` restarts by changing it. Any other restarts by going back to 0.
        """
        restart = self.next > 0 and (run != self.run if run is not None else seq == 0)
        due = 0 if restart else self.next
        self.next, self.run = max(due, seq + count), run
        return max(0, seq - due), min(count, max(0, due - seq)), restart
