"""Initial guesses at the state, by a nearest-neighbour search among simulated stretches of the waveform."""

import numpy as np

from rtencoder.common.arrays import Floats

GUESSES = 4  # more than one, because a signal may look alike from states that are far apart
_CANDIDATES = 96  # the guesses are chosen among this many nearest stretches
# Two guesses differ by this many standard deviations in some coordinate. With less, all would lie on one branch of the
# attractor; with more, a nearby branch would be passed over.
_MIN_SEPARATION = 0.4

_COMPARED_SAMPLES = 32  # in each stretch
_MAX_STRETCHES = 8192


class Matcher:
    """A library of stretches of waveform, each `length` samples long, with the state from which each starts.

    `states` and `samples` are simulated runs, indexed [run, sample, column].
    """

    def __init__(self, states: Floats, samples: Floats, length: int) -> None:
        self._offsets = np.unique(np.linspace(1, length, _COMPARED_SAMPLES).astype(int))
        firsts = np.arange(0, states.shape[1] - length, 1 + states.shape[0] * states.shape[1] // _MAX_STRETCHES)
        finite = np.isfinite(samples).all(axis=(1, 2))
        self._mean, self._scale = samples[finite].mean(axis=(0, 1)), samples[finite].std(axis=(0, 1))
        self._states = states[finite][:, firsts].reshape(-1, states.shape[2])
        stretches = (samples[finite][:, firsts[:, None] + self._offsets] - self._mean) / self._scale
        self._stretches = stretches.reshape(len(self._states), -1)
        self._state_deviations = self._states.std(axis=0) + 1e-300
        self._half_norms = (self._stretches**2).sum(axis=1) / 2

    def states_before(self, samples: Floats) -> Floats:
        """Return `GUESSES` distinct states for the instant before `samples` (n, channels), the likeliest first."""
        query = ((samples[self._offsets - 1] - self._mean) / self._scale).ravel()
        distances = self._half_norms - np.einsum("ij,j", self._stretches, query)
        near = np.argpartition(distances, min(_CANDIDATES, len(distances) - 1))[:_CANDIDATES]
        near = near[np.argsort(distances[near], kind="stable")]
        scaled_states = self._states[near] / self._state_deviations
        chosen = []
        distinct = np.ones(len(near), dtype=bool)
        for _ in range(GUESSES):
            chosen.append(first := distinct.argmax())  # the best again, if no other is left
            distinct &= np.abs(scaled_states - scaled_states[first]).max(axis=1) > _MIN_SEPARATION
        return np.array(self._states[near[chosen]])
