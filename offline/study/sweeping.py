"""`rtencoder.sweep`: a partition at each value of one parameter, with the same section and names throughout.

Each step is continued from an earlier one. The steps form a comb: of n values, every √n-th is continued from the last
such value, and makes the comb's back. The values between are each continued from the one before, and make its teeth.
So the teeth can be built in parallel, and the result does not depend on which process builds them, or when.
"""

import hashlib
import json
import math
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from offline.attractor.survey import NotChaotic
from offline.chain import build_flow, kind_of, opened
from offline.options import Options
from offline.progress import Progress, watched
from offline.provenance import with_provenance
from offline.study.continuation import continue_partition
from offline.study.tables import save_table
from offline.verify.entropy import topological_entropy
from rtencoder import __version__
from rtencoder.common.atomic import replacing
from rtencoder.common.errors import RtencoderError
from rtencoder.common.lazy import later
from rtencoder.kernels.values import as_numbers
from rtencoder.partition.equations_file import equations_values, why_not_data
from rtencoder.partition.file import dumps, load, loads
from rtencoder.partition.model import Partition
from rtencoder.systems.catalogue import SystemLike, flow_of, open_flow
from rtencoder.systems.flow import Flow

_SHORTEST = 8  # The table names this many of the shortest orbits.
_MOST_BANDS = 128


class Step(NamedTuple):
    """The result at one value of the parameter. Without chaos there is no partition `file`, and the `note` says why."""

    outcome: str  # "chaotic", "doubtful", "periodic" or "failed"
    period: int | None
    note: str
    file: bytes = b""


@dataclass(frozen=True, eq=False)
class Sweep:
    """A table with one of its `rows` for each value of the `parameter`, and each value's partition or None."""

    parameter: str
    rows: list[dict[str, Any]]
    partitions: list[Partition | None]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as a CSV file."""
        save_table(path, list(self.rows[0]), [row.values() for row in self.rows])

    def plot(self) -> Any:
        """A Matplotlib figure of the entropy, and of where each short word is forbidden."""
        return later("offline.plots.sweep", "sweep_figure")(self)


def sweep(
    system: SystemLike,
    parameter: str,
    values: ArrayLike,
    parameters: Mapping[str, float] | None = None,
    options: Options | None = None,
    *,
    executor: Executor | None = None,
    folder: str | os.PathLike[str] | None = None,
) -> Sweep:
    """Build a partition at each of the `values` of one parameter, with the same section and names throughout.

    Each finished step is saved in the `folder`, if one is given, and the same sweep resumes from there.
    """
    with watched() as progress:
        return swept(system, parameter, values, parameters, options, executor, folder, progress)


def swept(
    system: SystemLike,
    parameter: str,
    values: ArrayLike,
    parameters: Mapping[str, float] | None,
    options: Options | None,
    executor: Executor | None,
    folder: str | os.PathLike[str] | None,
    progress: Progress,
) -> Sweep:
    """Do the work of `sweep`, and report each finished step to `progress`."""
    array, options = as_numbers(values, "values").astype(float), options or Options()
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all() or len(set(array.tolist())) < len(array):
        raise RtencoderError("a sweep needs a row of values that are finite, and all different")
    flow = opened(system, {**(parameters or {}), parameter: array[0]}, progress)
    if cause := why_not_data(flow.system):
        raise RtencoderError(f"a sweep passes its steps on as files, which cannot carry these equations, since {cause}")
    steps = _Steps(flow, kind_of(system), parameter, array.tolist(), options, None if folder is None else Path(folder))
    with progress.stage("sweep"):
        for number, step in steps.run(executor):
            progress.note(f"{parameter} = {array[number]:g}: {step.outcome}{': ' * bool(step.note)}{step.note}")
    partitions = [loads(step.file) if step.file else None for _, step in sorted(steps.done.items())]
    rows = [{parameter: value} | _row(steps.done[k], partitions[k]) for k, value in enumerate(array.tolist())]
    return Sweep(parameter, rows, partitions)


class _Steps:
    """The schedule of a sweep's steps. `done` holds the finished ones, by the index of their value."""

    def __init__(
        self, flow: Flow, kind: str, parameter: str, values: list[float], options: Options, folder: Path | None
    ) -> None:
        self._flow, self._kind, self._parameter, self._values = flow, kind, parameter, values
        self._options, self._folder = options, folder
        self.done: dict[int, Step] = {}
        self._models: dict[int, bytes] = {}  # the partition file that each step hands on to its successors
        if folder:
            folder.mkdir(parents=True, exist_ok=True)

    def run(self, executor: Executor | None) -> Iterator[tuple[int, Step]]:
        """Run all the steps, and yield each one's index and result as it ends."""
        running: dict[Future[Step], tuple[int, bytes]] = {}
        try:
            while len(self.done) < len(self._values):
                for number, model in self._ready({number for number, _ in running.values()}):
                    if kept := self._kept(number, model):
                        yield self._finished(number, model, kept, False)
                    elif executor:
                        running[executor.submit(*self._job(number, model))] = number, model
                    else:
                        work, *arguments = self._job(number, model)
                        yield self._finished(number, model, work(*arguments), True)
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield self._finished(*running.pop(future), future.result(), True)
        finally:
            for future in running:
                future.cancel()

    def _ready(self, running: set[int]) -> list[tuple[int, bytes]]:
        """Return the index of each step that can start, with the partition file from which it is continued.

        Until some step has a partition to hand on, each step waits for the one before. The comb begins at that step.
        """
        first = min((number for number, model in self._models.items() if model), default=len(self._values))
        spacing, ready = math.isqrt(len(self._values)), []
        for number in sorted(set(range(len(self._values))) - set(self.done) - running):
            parent = number - (spacing if number > first and (number - first) % spacing == 0 else 1)
            if parent < 0 or parent in self.done:
                ready.append((number, self._models.get(parent, b"")))
        return ready

    def _job(self, number: int, model: bytes) -> tuple[Callable[..., Step], *tuple[Any, ...]]:
        return build_step, self._flow, self._kind, {self._parameter: self._values[number]}, self._options, model

    def _finished(self, number: int, model: bytes, step: Step, is_new: bool) -> tuple[int, Step]:
        """Record a finished step and the file that it hands on. A new step is also saved in the folder."""
        if is_new and self._folder:
            path = self._path(number, model)
            if step.file:
                with replacing(path.with_suffix(".msgpack")) as file:
                    file.write(step.file)
            with replacing(path) as file:
                file.write(json.dumps(step[:3]).encode())
        self.done[number], self._models[number] = step, step.file if _is_model(step, model) else model
        return number, step

    def _kept(self, number: int, model: bytes) -> Step | None:
        """Return the step as an earlier run of this sweep saved it in the folder, or None."""
        if self._folder:
            with suppress(OSError, ValueError, TypeError):  # A missing or damaged step is built again.
                step = Step(*json.loads((path := self._path(number, model)).read_text()))
                has_file = step.outcome in ("chaotic", "doubtful")
                return step._replace(file=dumps(load(path.with_suffix(".msgpack")))) if has_file else step
        return None

    def _path(self, number: int, model: bytes) -> Path:
        """Return the path of a step's record.

        The name holds a hash of all that the step depends on, so another sweep's record is never taken for it.
        """
        assert self._folder
        settings = self._flow.parameters | {self._parameter: self._values[number]}
        given = repr((__version__, self._flow.name, equations_values(self._flow.system), settings, self._options))
        digest = hashlib.sha256(given.encode() + model).hexdigest()[:12]
        return self._folder / f"{self._values[number]:.10g}-{digest}.json"


def _is_model(step: Step, model: bytes) -> bool:
    """Return whether later steps should be continued from this step, in place of the file `model`.

    A step with more bands than the model will not do, since the narrow bands in a window lack the short orbits.
    """
    if step.outcome != "chaotic" or step.note:
        return False
    return not model or np.gcd.reduce(loads(step.file).orbits.periods) <= np.gcd.reduce(loads(model).orbits.periods)


def build_step(given: Flow, kind: str, setting: dict[str, float], options: Options, model: bytes) -> Step:
    """Build one step of a sweep, continued from the partition file `model` unless that is empty.

    This function may run in another process, or on another machine.
    """
    progress = Progress()
    try:
        flow = open_flow(given.system, given.parameters | setting)
        flow.name = given.name
        if model:
            partition = continue_partition(flow, kind, flow_of(like := loads(model)), like, options, progress)
        else:
            partition = with_provenance(build_flow(flow, kind, options, None, progress, None)[0], options)
    except NotChaotic as error:
        return Step("periodic", error.period, f"period {error.period}" if error.period else str(error))
    except RtencoderError as error:
        bands = _bands(flow_of(loads(model)), setting) if model else 1
        return Step(
            "failed", None, f"a window of period {bands}, with narrow chaotic bands: " * (bands > 1) + str(error)
        )
    note = "; ".join([*partition.warnings, *progress.notes])
    return Step("doubtful" if partition.warnings else "chaotic", None, note, dumps(partition))


def _bands(flow: Flow, setting: dict[str, float]) -> int:
    """The number of separate bands that a run visits in turn, on the section of a neighbouring `flow`."""
    with suppress(RtencoderError):
        flow = flow.with_parameters(flow.parameters | setting)
        run = flow.run(flow.start()[None], 8000)[4000:, 0, 0]
        for count in range(_MOST_BANDS, 1, -1):
            lows, highs = np.array(sorted((run[k::count].min(), run[k::count].max()) for k in range(count))).T
            if (lows[1:] > highs[:-1]).all():
                return count
    return 1


def _row(step: Step, partition: Partition | None) -> dict[str, Any]:
    """Return one step's row of the table, without the parameter's value."""
    check = partition.self_check if partition else None
    return {
        "outcome": step.outcome,
        "period": step.period,
        "bands": partition and int(np.gcd.reduce(partition.orbits.periods)),
        "symbols": partition and partition.alphabet,
        "exponent": check and check.exponent,
        "entropy": check and check.entropy_ratio * check.exponent,
        "topological_entropy_bound": partition and topological_entropy(partition.forbidden, partition.alphabet),
        "shortest_orbits": partition and " ".join(orbit.name for orbit in partition.periodic_orbits[:_SHORTEST]),
        "forbidden_words": partition and " ".join(partition.forbidden_words),
        "note": step.note,
    }
