"""First guesses at a state: those of the known stretches of waveform that are most like the one in hand."""

import numpy as np

from rtencoder.common.arrays import Floats

# Tuned on the records of docs/fitting.md.
GUESSES = 4  # one signal may look alike from states that are far apart
_NEAREST, _APART = 96, 0.4  # stretches among which they are sought; and how many standard deviations they differ by

# Budgets.
_TAPS = 32  # samples of a stretch that are compared
_MOST = 8192  # stretches


class Matcher:
    """From runs of `states` and of their `samples`, each [run, sample, column], and a stretch's `length`."""

    def __init__(self, states: Floats, samples: Floats, length: int) -> None:
        self._taps = np.unique(np.linspace(1, length, _TAPS).astype(int))
        firsts = np.arange(0, states.shape[1] - length, 1 + states.shape[0] * states.shape[1] // _MOST)
        sound = np.isfinite(samples).all(axis=(1, 2))
        self._mean, self._scale = samples[sound].mean(axis=(0, 1)), samples[sound].std(axis=(0, 1))
        self._states = states[sound][:, firsts].reshape(-1, states.shape[2])
        stretches = (samples[sound][:, firsts[:, None] + self._taps] - self._mean) / self._scale
        self._stretches = stretches.reshape(len(self._states), -1)
        self._spread = self._states.std(axis=0) + 1e-300
        self._halves = (self._stretches**2).sum(axis=1) / 2

    def states_before(self, samples: Floats) -> Floats:
        """`GUESSES` different states for the sample before `samples` (n, channels), the likeliest first."""
        wanted = ((samples[self._taps - 1] - self._mean) / self._scale).ravel()
        distances = self._halves - np.einsum("ij,j", self._stretches, wanted)
        near = np.argpartition(distances, min(_NEAREST, len(distances) - 1))[:_NEAREST]
        near = near[np.argsort(distances[near], kind="stable")]
        places, chosen, unlike = self._states[near] / self._spread, [], np.ones(len(near), dtype=bool)
        for _ in range(GUESSES):
            chosen.append(first := unlike.argmax())  # the best again, if no other is left
            unlike &= np.abs(places - places[first]).max(axis=1) > _APART
        return np.array(self._states[near[chosen]])
