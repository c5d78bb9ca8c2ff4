"""Following periodic orbits as the parameters change, by a secant predictor and Newton's method as the corrector.

See E. L. Allgower and K. Georg, Introduction to Numerical Continuation Methods (1990).
"""

from collections.abc import Sequence

import numpy as np

from offline.attractor.tangents import multiplier_signs
from offline.orbits.close_returns import some_of
from offline.orbits.shooting import close_numbered
from rtencoder.common.arrays import Bools
from rtencoder.partition.model import Frame, Orbits
from rtencoder.systems.flow import Flow

# The corrector may move a point by this many widths. With a larger limit, an orbit that has ceased to exist could be
# taken for another. With a smaller one, orbits would be lost in the first step, which has no predictor.
_FARTHEST = 0.15
_ITERATIONS = 8


def continued(orbits: Orbits, odd: Bools, flows: Sequence[Flow], frame: Frame) -> tuple[Orbits, Bools]:
    """Continue the orbits through evenly spaced `flows`. Return the survivors in the last flow, and a mask of them.

    `odd` marks the orbits whose multiplier is negative. An orbit whose sign changes is dropped, since one that is lost
    at a fold may turn into its twin, which has the other sign.
    """
    states, moves, alive = orbits.states.copy(), np.zeros(orbits.states.shape), np.ones(len(orbits), dtype=bool)
    for flow in flows:
        for period in np.unique(orbits.periods[alive]):
            chosen = np.flatnonzero(alive & (orbits.periods == period))
            places = orbits.bounds[chosen, None] + np.arange(period)
            seeds = states[places] + moves[places]
            numbers, cycles = close_numbered(flow, frame, seeds, _ITERATIONS)
            near = np.abs((cycles - seeds[numbers]) / frame.scale).max(axis=(1, 2), initial=0) < _FARTHEST
            alive[chosen], places = False, places[numbers[near]]
            alive[chosen[numbers[near]]] = True
            moves[places], states[places] = cycles[near] - states[places], cycles[near]
    if alive.any():
        found = some_of(Orbits(states, orbits.periods), alive)
        alive[alive] = (multiplier_signs(found, flows[-1].linearise(found.states, frame.scale)[1]) < 0) == odd[alive]
    return some_of(Orbits(states, orbits.periods), alive), alive
