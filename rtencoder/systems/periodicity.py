"""A check that a driven field has its stated period. It must, because the integrator restarts time in each cycle."""

from collections.abc import Sequence

import numpy as np

from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.systems.flow import DrivenFlow, Flow

_PHASES = 2048  # the number of times within a period at which the field is evaluated
_LATER_PERIODS = 0, 2, 10, 100, 10_000, 1_000_000  # the periods in which the field is compared
# Both limits are fractions of the field's range over a period. A period of 6.283 for 2π gives a mismatch of 0.0002, and
# passes. A second tone below the limit is left out of the result, but it moves the attractor about as little as the
# integrator's error does.
_STEP_MISMATCH = 0.002
_LASTING_CHANGE = 0.01  # looser, since the sample times may fall differently on the edges of a square wave
_TRIAL_CHANGE = 1.1  # the factor by which a parameter is changed, to test whether the period still holds


def refuse_unless_periodic(flow: Flow) -> None:
    """Raise an error if `flow` is driven and its field does not repeat with the stated period."""
    if isinstance(flow, DrivenFlow) and (fault := _fault(flow)):
        raise RtencoderError(f"{flow.name} does not repeat with its period of {flow.period:g}: {fault}")


def keeping_the_period(flow: Flow, names: Sequence[str]) -> list[str]:
    """Return those of the parameters `names` that can change without breaking the field's periodicity.

    A drive's frequency cannot, for example, if the period is given as a fixed number.
    """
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
        if differs(whole_turn(0), whole_turn(first), _LASTING_CHANGE):
            return f"by t = {first * flow.period:g} the field has changed. The drive must be steady"
        if differs(field(first), field(first + repeat, -1.0 if mirrored else 1.0), _STEP_MISMATCH):
            if flow.system.half_turn:
                return "with half_turn, the field a period later must be the negative of that at the negated state"
            return "give the period of its drive. Two tones need one that both fit into a whole number of times"
    return ""
