"""`rtencoder.verify`."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from offline.progress import Progress, watched
from offline.verify import checks
from offline.verify.checks import Verdict
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.encoder import Encoder
from rtencoder.kernels.values import Located
from rtencoder.library.readers import open_reader
from rtencoder.library.signals import read_array
from rtencoder.partition.model import Partition
from rtencoder.systems.catalogue import SystemLike, flow_of, has_equations


@dataclass(frozen=True, repr=False)
class Report:
    """The verdicts of the tests.

    `entropy`, `exponent` and `cycle` are None without the equations, and `cycle` is None for a map too.
    """

    tests: list[Verdict]

    @property
    def passed(self) -> bool:
        """Whether no test failed. Some may have been skipped."""
        return all(test.passed is not False for test in self.tests)

    @property
    def entropy(self) -> float | None:
        """The entropy of the symbols, in nats a cycle."""
        return self._figure("entropy")

    @property
    def exponent(self) -> float | None:
        """The largest Lyapunov exponent λ₁, in nats a cycle."""
        return self._figure("lyapunov")

    @property
    def cycle(self) -> float | None:
        """The mean duration of a cycle, in the equations' unit of time."""
        return self._figure("cycle")

    def _figure(self, name: str) -> float | None:
        return next((test.figures.get(name) for test in self.tests if test.name == "entropy"), None)

    def __repr__(self) -> str:
        return "\n".join(f"{test.status:<8}{test.name:<20}{test.summary}" for test in self.tests)


def verify(
    partition: Partition,
    system: SystemLike | None = None,
    *,
    recording: ArrayLike | None = None,
    thorough: bool = False,
    seed: int = 0,
) -> Report:
    """Test that a partition is generating. One built from a recording can be tested on a second `recording`."""
    if recording is not None and not partition.columns:
        raise RtencoderError("a recording is for a partition that was built from one")
    seen = None if recording is None else read_array(open_reader(Encoder(partition, system=system)), recording)
    with watched() as progress:
        return run_tests(partition, system, seen, thorough, seed, progress)


def run_tests(
    partition: Partition,
    system: SystemLike | None,
    seen: Located | None,
    thorough: bool,
    seed: int,
    progress: Progress,
) -> Report:
    """Do the work of `verify`. `seen` holds the cycles that were read from the second recording, if there is one."""
    if partition.front_end:
        return Report(checks.verify_recording(partition, seen.points if seen else None))
    flow = flow_of(partition, system) if has_equations(partition, system) or partition.origin.kind == "user" else None
    verdicts = checks.verify(partition, flow, thorough, seed, progress)
    return Report(verdicts + (checks.verify_fit(partition, seen) if partition.fit else []))
