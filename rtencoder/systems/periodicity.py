"""Whether a driven field repeats with its period. Time starts again in each cycle, so otherwise all would be wrong."""

from collections.abc import Sequence

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.systems.flow import DrivenFlow, Flow

_PHASES = 2048  # times in a period at which the field is looked at
_LATER_PERIODS = 0, 2, 10, 100, 10_000, 1_000_000  # at which it is looked at again
# Both are shares of the field's swing over a period. A period of 6.283 for 2π leaves 0.0002, and passes. A second tone
# under the limit is left out of the result, but then moves the attractor about as little as the integrator's error.
_STEP_MISMATCH = 0.002
_LASTING_CHANGE = 0.01  # it is looser, since the times fall otherwise on the edges of a square wave
_TRIAL_CHANGE = 1.1  # the factor by which a parameter is tried


def refuse_unless_periodic(flow: Flow) -> None:
    """Raise if it is a driven flow whose drive does not have its period."""
    if isinstance(flow, DrivenFlow) and (fault := _fault(flow)):
        raise RtencoderError(f"{flow.name} does not repeat with its period of {flow.period:g}: {fault}")


def keeping_the_period(flow: Flow, names: Sequence[str]) -> list[str]:
    """Those parameters that may change. A drive's frequency may not, if the period is given as a number."""
    if not isinstance(flow, DrivenFlow):
        return list(names)
    values = flow.parameters
    return [name for name in names if not _fault(flow.with_parameters(values | {name: _TRIAL_CHANGE * values[name]}))]


def _fault(flow: DrivenFlow) -> str:
    start = np.array(flow.system.start, dtype=float)
    coordinates = start + 0.1 * (np.abs(start) + (start == 0)) * np.random.default_rng(0).normal(size=(4, flow.size))
    states = flow.variables(coordinates)
    # After half a turn the field is the negative of the first at the negated state. A chart may hide that.
    mirrored = flow.system.half_turn and not flow.system.to_section
    repeat = 2 if flow.system.half_turn and not mirrored else 1

    def field(first: int, sign: float = 1.0) -> Floats:
        times = flow.period * (first + repeat * (np.arange(_PHASES) + 0.5) / _PHASES)
        slopes = flow.field(times[:, None], *(sign * states.T), **flow.parameters)
        return np.nan_to_num([sign * np.broadcast_to(slope, (_PHASES, len(states))) for slope in slopes])

    def differs(one: Floats, other: Floats, limit: float) -> bool:
        swing = np.maximum(np.ptp(one, axis=1), np.ptp(other, axis=1))
        return bool((np.abs(one - other).mean(axis=1) > limit * swing + 1e-9 * np.abs(one).max(axis=1)).any())

    def whole_turn(first: int) -> Floats:
        return np.sort(np.concatenate([field(first), field(first + repeat)], axis=1), axis=1)

    for first in _LATER_PERIODS:
        if differs(whole_turn(0), whole_turn(first), _LASTING_CHANGE) and first:
            return f"by t = {first * flow.period:g} the field has changed. The drive must be steady"
        if differs(field(first), field(first + repeat, -1.0 if mirrored else 1.0), _STEP_MISMATCH):
            if flow.system.half_turn:
                return "with half_turn, the field a period later must be the negative of that at the negated state"
            return "give the period of its drive. Two tones need one that both fit into a whole number of times"
    return ""
