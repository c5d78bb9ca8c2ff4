"""What a detector can see of a flow: each signal is a formula of the field's variables."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import Driven, Map, letters
from rtencoder.equations.expression import call, record
from rtencoder.equations.formula import Formula
from rtencoder.equations.traced_system import FaultySignal
from rtencoder.partition.model import Partition
from rtencoder.systems.catalogue import SystemLike, flow_of
from rtencoder.systems.flow import AutonomousFlow, DrivenFlow, Flow
from rtencoder.systems.integrators import evaluated

_TRACED = 128  # samples in a cycle of an autonomous flow, between which a cubic interpolates
_MIXING = 16  # cycles: enough to forget the initial state, but too few for rounding errors to grow large
_STARTS = 4096


@dataclass(frozen=True)
class Signal:
    """A measurable signal of a flow, computed by `formula`. An angle is then wrapped into its `range`."""

    flow: Flow
    name: str
    formula: Formula
    range: tuple[float, float] | None = None

    @property
    def alternates(self) -> bool:
        """Whether the true state is the negated section state in every second cycle, as with `half_turn`."""
        return isinstance(self.flow.system, Driven) and self.flow.system.half_turn

    def trace(self, states: Floats, first: int = 0) -> tuple[Floats, Floats]:
        """Return the signal over one cycle from each section state, (n, samples), and the cycles' durations.

        The samples are those of `Flow.trace`. The cycles are numbered from `first`, which sets the sign if it
        alternates.
        """
        flow = self.flow
        paths, durations = flow.trace(states, _TRACED) if isinstance(flow, AutonomousFlow) else flow.trace(states)
        if self.alternates:
            paths[1 - first % 2 :: 2] *= -1
        rows = paths.reshape(-1, paths.shape[2])
        values = evaluated(self.formula, flow.variables(rows) if isinstance(flow, DrivenFlow) else rows)
        if not np.isfinite(values).all():
            raise RtencoderError(f"the signal {self.name} is not finite all over the attractor of {flow.name}")
        if self.range:
            values = self.range[0] + (values - self.range[0]) % (self.range[1] - self.range[0])
        return values.reshape(paths.shape[:2]), durations


def signal_names(flow: Flow) -> list[str]:
    """Return the signals' names: the coordinates first, then the system's own. A coordinate may have two names."""
    return list(_formulas(flow))


def signal_of(flow: Flow, name: str | None = None) -> Signal:
    """The signal of this name; by default, the first coordinate."""
    formulas, system = _formulas(flow), flow.system
    name = next(iter(formulas)) if name is None else name
    if name not in formulas:
        raise RtencoderError(f"{flow.name} has no signal {name!r}; it has: {', '.join(formulas)}")
    if isinstance(formula := formulas[name], FaultySignal):
        raise RtencoderError(formula.cause)
    if not isinstance(system, Driven) or name in (system.signals or {}):
        return Signal(flow, name, formula)
    return Signal(flow, name, formula, dict(zip(system.labels, (system.wrap_x, system.wrap_y), strict=False)).get(name))


def other_signals(signal: Signal) -> Iterator[Signal]:
    """Yield the other signals of the same flow, once for each distinct formula."""
    seen = {signal.formula}
    for name, formula in _formulas(signal.flow).items():
        if not isinstance(formula, FaultySignal) and formula not in seen:
            seen.add(formula)
            yield signal_of(signal.flow, name)


def open_signal(partition: Partition, name: str | None, system: SystemLike | None = None) -> Signal:
    """A signal of the equations that a partition was built from."""
    if partition.front_end:
        raise RtencoderError(
            "--waveform is for a partition built from equations; this one reads samples like its recording's as it is"
        )
    return signal_of(flow_of(partition, system), name)


def mean_cycle(flow: Flow, partition: Partition) -> float:
    """Return the mean duration of a free cycle. It is the link's unit of time, so it must not vary between machines."""
    states = partition.orbits.states
    if not isinstance(flow, AutonomousFlow):
        return float(flow.trace(states[:1])[1][0])
    turns = np.arange(_STARTS)
    starts = states[turns * len(states) // _STARTS]
    starts[:, :2] += 1e-4 * partition.frame.width * np.column_stack([np.cos(turns), np.sin(turns)])
    run = flow.run(starts, 2 * _MIXING)[_MIXING:]
    return float(flow.trace(run[:, np.isfinite(run[-1, :, 0])].reshape(-1, flow.size), 1)[1].mean())


@cache
def coordinate(size: int, axis: int, chart: Any = None) -> Formula:
    """Return the formula for variable number `axis`, or for that section coordinate if a `chart` is given."""
    return record("coordinate", size, lambda state: [(call(chart, *state) if chart else state)[axis]])


def _formulas(flow: Flow) -> dict[str, Any]:
    system, size = flow.system, len(flow.field.outputs)
    if isinstance(system, Map):
        raise RtencoderError(f"{flow.name} is a map: it jumps from point to point, and has no waveform")
    if isinstance(system, Driven):
        formulas = {label: coordinate(size, axis, system.to_section) for axis, label in enumerate(system.labels)}
    else:
        own = flow.field.variables
        names = [*letters(size), *own] if size == 3 else own
        formulas = {name: coordinate(size, place % size) for place, name in enumerate(names)}
    return formulas | dict(system.signals or {})
