"""Opening the flow that a preset's name, a user's file or a partition describes."""

import math
import runpy
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.common.shown import shown
from rtencoder.equations.definition import ODE_FORM, Driven, Map, System, function_of
from rtencoder.equations.ode import OdeField
from rtencoder.equations.traced_system import formula_of, traced
from rtencoder.equations.tracing import cause_of, name_of
from rtencoder.partition.model import Partition
from rtencoder.partition.plane import Plane
from rtencoder.systems.flow import AutonomousFlow, DrivenFlow, Flow, MapFlow
from rtencoder.systems.presets import PRESETS

SystemLike = str | Path | System

BENCH = "bench_"  # the prefix of each parameter that a fit has added to the user's equations


def open_flow(source: SystemLike, settings: Mapping[str, float] | None = None, refinement: int = 1) -> Flow:
    """The flow of a preset, a Python file or a system, with `settings` in place of its defaults."""
    name, system, preset = _find(source)
    return _flow(name, system, preset | dict(settings or {}), refinement)


def _flow(name: str, system: System, settings: Mapping[str, float], refinement: int) -> Flow:
    system = traced(system, name)
    parameters = formula_of(system).parameters
    for key, value in settings.items():
        if key not in parameters:
            raise RtencoderError(f"{name} has no parameter {key!r}; it has: {', '.join(parameters) or 'none'}")
        if not math.isfinite(value):
            raise RtencoderError(f"the parameter {key} must be finite, not {value}")
        parameters[key] = float(value)
    try:
        if isinstance(system, Driven):
            return DrivenFlow(name, system, parameters, refinement)
        if isinstance(system, Map):
            return MapFlow(name, system, parameters, refinement)
        return AutonomousFlow(name, system, parameters, refinement)
    except RtencoderError:
        raise
    except Exception as error:  # from the user's period function, or an attribute that is not a number
        raise RtencoderError(f"{name} cannot be run: {cause_of(error, name)}") from None


def has_equations(partition: Partition, system: SystemLike | None = None) -> bool:
    """Whether any equations are available for `flow_of` to open."""
    return bool(system or partition.equations or partition.system or partition.origin.kind == "preset")


def flow_of(partition: Partition, source: SystemLike | None = None) -> Flow:
    """Return the flow that `partition` was built from, using the equations of `source` or else the partition's own.

    A partition file never names code to be run. The flow is checked: the partition's periodic orbits must close.
    """
    origin = partition.origin
    extended = partition.fit and any(name.startswith(BENCH) for name in origin.parameters)
    if (extended or not source) and partition.equations:
        flow = _flow(shown(origin.name), partition.equations, origin.parameters, origin.refinement)
    elif (source := source or partition.system) or (origin.kind == "preset" and origin.name in PRESETS):
        flow = open_flow(source or origin.name, origin.parameters, origin.refinement)
    elif origin.kind in ("recording", "orbits"):
        raise RtencoderError(f"this partition was built from {origin.name}, and has no equations to integrate")
    else:
        raise RtencoderError(f"this partition was built from {origin.name}; name that file with --system, or `system`")
    orbits, mismatch = partition.orbits, f"{flow.name} is not this partition's system"
    if flow.size != orbits.states.shape[1]:
        raise RtencoderError(f"{mismatch}: it has another number of variables")
    if origin.plane and isinstance(flow, AutonomousFlow):
        flow = flow.on(origin.plane, origin.dt)
    elif origin.axes and isinstance(flow, DrivenFlow):
        flow = flow.changed(axes=origin.axes)
    if partition.fit:  # with the fitted values, the system's own start may lead elsewhere
        flow = started_at(flow, flow.coordinates(orbits.states[-1:] + 1e-7 * partition.frame.scale)[0])
    miss = np.abs(flow.step(orbits.states) - orbits.states[orbits.successor]) / partition.frame.scale
    if not miss.max() < 1e-3:
        raise RtencoderError(f"{mismatch}: its periodic orbits do not close")
    return flow


def started_at(flow: Flow, start: Floats) -> Flow:
    """Return a copy of the flow whose initial state is `start`."""
    return flow.changed(start=tuple(start.tolist()))


def plane_of(partition: Partition, source: SystemLike | None = None) -> Plane:
    """Return the partition's section plane. A version 1 file does not store it, so it is taken from the system."""
    origin = partition.origin
    if origin.plane:
        return origin.plane
    if not partition.evidence and origin.kind != "recording":
        flow = flow_of(partition, source)
        if isinstance(flow, AutonomousFlow):
            return flow.plane
    raise RtencoderError(f"{origin.name} is no autonomous flow, so it has no plane for a trajectory to cross")


def _find(source: SystemLike) -> tuple[str, System, dict[str, float]]:
    if isinstance(source, System):
        function = function_of(source)
        return f"{function.call.name if isinstance(function, OdeField) else name_of(function)}()", source, {}
    if isinstance(source, str) and source in PRESETS:
        return source, *PRESETS[source]
    if not isinstance(source, str | Path):
        raise RtencoderError(
            f"a system is a preset's name, a file, or a system, not a {type(source).__name__}. {ODE_FORM}"
        )
    path = Path(source)
    if path.suffix != ".py":
        hint = "; a waveform goes after --recording" if path.is_file() else ""
        raise RtencoderError(f"unknown system {str(source)!r}: give one of {', '.join(PRESETS)}, or a .py file{hint}")
    if not path.is_file():
        raise RtencoderError(f"{path}: no such file")
    try:
        system = runpy.run_path(str(path)).get("system")
    except Exception as error:
        raise RtencoderError(f"{path}: {cause_of(error, path)}") from error
    if not isinstance(system, System):
        raise RtencoderError(f"{path} must set `system` to an rtencoder.Driven, Autonomous or Map")
    return shown(path.name), system, {}
