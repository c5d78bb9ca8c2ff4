"""From a preset's name or a user's file to a flow."""

import inspect
import math
import re
import runpy
import traceback
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.common.shown import shown
from rtencoder.partition.model import Partition
from rtencoder.partition.plane import Plane
from rtencoder.systems.definition import ODE_FORM, RECORD_IT, Autonomous, Driven, Map, System
from rtencoder.systems.flow import AutonomousFlow, DrivenFlow, Flow, MapFlow
from rtencoder.systems.ode import in_the_plane
from rtencoder.systems.presets import PRESETS

SystemLike = str | Path | System


def open_flow(source: SystemLike, settings: Mapping[str, float] | None = None, refinement: int = 1) -> Flow:
    """The flow of a preset, a Python file or a system, with `settings` in place of its defaults."""
    name, system, preset = _find(source)
    try:
        system = in_the_plane(system) if isinstance(system, Map) and np.size(system.start) == 1 else system
        _check_start(name, system)
        parameters = _defaults(system) | preset
        for key, value in (settings or {}).items():
            if key not in parameters:
                raise RtencoderError(f"{name} has no parameter {key!r}; it has: {', '.join(parameters) or 'none'}")
            if not math.isfinite(value):
                raise RtencoderError(f"the parameter {key} must be finite, not {value}")
            parameters[key] = float(value)
        _try_field(name, system, parameters)
        flow: Flow
        if isinstance(system, Driven):
            flow = DrivenFlow(name, system, parameters, refinement)
        elif isinstance(system, Map):
            flow = MapFlow(name, system, parameters, refinement)
        else:
            flow = AutonomousFlow(name, system, parameters, refinement)
        flow.step(flow.start())  # compile now, where a failure can be put down to the user's code
    except RtencoderError:
        raise
    except Exception as error:
        raise RtencoderError(f"{name} cannot be compiled and run: {cause_of(error, name)}. {_form(system)}") from None
    return flow


def flow_of(partition: Partition, source: SystemLike | None = None) -> Flow:
    """The flow that `partition` was built from. Only a preset is taken from the file: it never names code."""
    origin, source = partition.origin, source or partition.system
    if origin.kind in ("recording", "orbits") and source is None:
        raise RtencoderError(f"this partition was built from {origin.name}, and has no equations to integrate")
    if source is None and (origin.kind != "preset" or origin.name not in PRESETS):
        raise RtencoderError(f"this partition was built from {origin.name}; name that file with --system, or `system`")
    flow = open_flow(source or origin.name, origin.parameters, origin.refinement)
    if origin.plane and isinstance(flow, AutonomousFlow):
        flow = flow.on(origin.plane, origin.dt)
    orbits = partition.orbits
    if partition.fit:  # with the fitted values, the system's own start may lead elsewhere
        point = orbits.points[-1:] + 1e-7 * partition.frame.width
        flow = started_at(flow, (flow.plane.states(point) if isinstance(flow, AutonomousFlow) else point)[0])
    miss = np.abs(flow.step(orbits.points) - orbits.points[orbits.successor]) / partition.frame.width
    if not miss.max() < 1e-3:
        raise RtencoderError(f"{flow.name} is not this partition's system: its periodic orbits do not close")
    return flow


def started_at(flow: Flow, start: Floats) -> Flow:
    """The same flow with another start."""
    system: Any = flow.system
    return type(flow)(flow.name, replace(system, start=tuple(start.tolist())), flow.parameters, flow.refinement)


def plane_of(partition: Partition, source: SystemLike | None = None) -> Plane:
    """The plane in which `partition` lies. A version 1 file does not say, so its system must."""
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
        return f"{getattr(_function(source), '__name__', 'field').strip('<>')}()", source, {}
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
        raise RtencoderError(f"{path}: {cause_of(error, path.name)}") from error
    if not isinstance(system, System):
        raise RtencoderError(f"{path} must set `system` to an rtencoder.Driven, Autonomous or Map")
    return shown(path.name), system, {}


def _try_field(name: str, system: System, parameters: Mapping[str, float]) -> None:
    """Call the field once in plain Python, whose errors are clearer than the compiler's."""
    size, variables = 3 if isinstance(system, Autonomous) else 2, (0.1, 0.2, 0.3)[: len(_variables(system))]
    try:
        with np.errstate(all="ignore"):
            slopes = _function(system)(*variables, *parameters.values())
    except (ArithmeticError, ValueError):  # this point may be outside its domain
        return
    # A list or an array would be allocated at every step, and make a build thirty times slower.
    if not isinstance(slopes, tuple) or len(slopes) != size:
        raise RtencoderError(
            f"{name}: the {_role(system)} must return a tuple of {size} numbers, not {slopes!r:.60}. {_form(system)}"
        )


def cause_of(error: Exception, file: str) -> str:
    """An error in a user's `file`, with its line if Python ran it, and without the compiler's long trail."""
    places = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename).name == file]
    innermost = re.split(r"Failed in nopython mode.*", str(error))[-1]
    lines = [line.strip() for line in innermost.splitlines() if line.strip()]
    cause = f"{type(error).__name__}: {lines[0] if lines else ''}"
    if isinstance(error, NumbaError):  # whose words mean little to a user, but for the name that it quotes
        names = re.findall(r"(?:name|attribute|ufunc|built-in function|<function|<class) '?(\w+)", innermost)
        cause = f"it uses {f'`{names[0]}`' if names else 'something'} in a way that the compiler does not support"
    return f"{f'line {places[-1]}: ' if places else ''}{cause}"


def _defaults(system: System) -> dict[str, float]:
    arguments, variables = list(inspect.signature(_function(system)).parameters.values()), _variables(system)
    parameters = arguments[len(variables) :]
    if len(arguments) < len(variables) or any(parameter.default is parameter.empty for parameter in parameters):
        raise RtencoderError(
            f"the {_role(system)} must take {', '.join(variables)}, and then parameters that all have defaults. "
            + _form(system)
        )
    return {parameter.name: float(parameter.default) for parameter in parameters}


def _check_start(name: str, system: System) -> None:
    size = 3 if isinstance(system, Autonomous) else 2
    start = np.array(system.start, dtype=float)
    if start.size > 3 and not isinstance(system, Map):
        raise RtencoderError(f"{name} has {start.size} variables. {RECORD_IT}")
    if start.size != size or not np.isfinite(start).all():
        raise RtencoderError(f"{name}: start must be {size} finite numbers, not {system.start!r}")


def _function(system: System) -> Callable[..., Any]:
    return system.step if isinstance(system, Map) else system.field


def _form(system: System) -> str:
    """How to write one of its kind."""
    variables = ", ".join(_variables(system))
    own = f"The form is {_role(system)}({variables}, a=1.0), which returns a tuple made by arithmetic and `math`"
    return own if isinstance(system, Map) else f"{own}. Or: {ODE_FORM}"


def _role(system: System) -> str:
    return "step" if isinstance(system, Map) else "field"


def _variables(system: System) -> str:
    return "xy" if isinstance(system, Map) else "txy" if isinstance(system, Driven) else "xyz"
