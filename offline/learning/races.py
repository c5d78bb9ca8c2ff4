"""Races among first guesses at a field, by successive halving.

Training finds only the minimum nearest to its start, and most starts lead to a poor one. So many are trained briefly,
and the better ones go on at less process noise. See K. Jamieson and A. Talwalkar, "Non-stochastic best arm
identification and hyperparameter optimization", AISTATS 2016.
"""

from collections.abc import Sequence

import numpy as np

from offline.learning.family import ModelStructure
from offline.learning.lessons import TrainingData
from offline.learning.starts import Guess, initial_candidate
from offline.learning.training import PATIENT_EVALUATIONS, PROCESS_NOISE_STAGES, NetworkFit, best_of

RACE_CYCLES = 100

_WINDOWS = 0.1, 0.15, 0.2, 0.3, 0.45, 0.6
_RANDOM_UNIT_GUESSES = [Guess(window) for window in _WINDOWS + _WINDOWS[:3]]
_KNEE_GUESSES = [Guess(window, knee) for window, knee in zip((0.2, 0.45) * 3, (0, 1, 2) * 2, strict=True)]
_QUADRATIC_GUESSES = [
    *(Guess(window) for window in _WINDOWS[::2]),
    *(Guess(window, last_smoothing=time) for window, time in ((0.1, 0.1), (0.1, 0.3), (0.2, 0.2))),
    Guess(0.1, None, 3.0, 0.2, (0, 0, 0, 0, 1)),  # for a signal that is a rate, such as a capacitor's current
]
_SECOND_SMOOTHING_TIMES = 0.1, 0.2, 0.5, 2.0
_LAST_SMOOTHING_TIMES = 0.05, 0.1, 0.2, 0.5
_PERTURBATIONS = 0.1, 0.2, 0.4  # standard deviations of the change of a weight

# The numbers of guesses that are trained at each of the first process noises.
_RANDOM_UNIT_SURVIVORS = 9, 4, 3, 2
_KNEE_SURVIVORS = 6, 3, 2, 1
_QUADRATIC_SURVIVORS = 24, 14, 5, 3
_QUADRATIC_EVALUATIONS = 20


def network_winner(
    size: int, data: TrainingData, rng: np.random.Generator, most_guesses: int | None = None
) -> NetworkFit:
    """Race fields of `size` variables that have hidden units and no products.

    Random units and knees race apart, since more units look better for as long as the process noise is large.
    """
    structure = ModelStructure.of_size(size)
    return best_of(
        _race(_first_fits(structure, data, guesses[:most_guesses], rng), survivors, PATIENT_EVALUATIONS)
        for guesses, survivors in ((_RANDOM_UNIT_GUESSES, _RANDOM_UNIT_SURVIVORS), (_KNEE_GUESSES, _KNEE_SURVIVORS))
    )


def quadratic_winner(size: int, data: TrainingData, rng: np.random.Generator) -> NetworkFit:
    """Race quadratic fields of `size` variables. They have few weights, so many guesses can be tried."""
    random_guesses = [_random_guess(rng) for _ in range(_QUADRATIC_SURVIVORS[0] - len(_QUADRATIC_GUESSES))]
    fits = _first_fits(ModelStructure.of_size(size, 2), data, _QUADRATIC_GUESSES + random_guesses, rng)
    return _race(fits, _QUADRATIC_SURVIVORS, _QUADRATIC_EVALUATIONS)


def perturbed_winner(quadratic: NetworkFit, rng: np.random.Generator) -> NetworkFit:
    """Race copies of a quadratic field whose weights are changed at random, to get out of a local minimum."""
    network = quadratic.network
    # The signal's own equation is the best known.
    scales = np.where(np.arange(network.size) < len(quadratic.candidate.model.rows), 0.3, 1.0)[:, None]

    def perturbed() -> NetworkFit:
        coefficients = rng.normal(network.coefficients, rng.choice(_PERTURBATIONS) * scales)
        return quadratic.with_network(network.with_coefficients(coefficients))

    return _race([perturbed() for _ in range(_QUADRATIC_SURVIVORS[0])], _QUADRATIC_SURVIVORS, _QUADRATIC_EVALUATIONS)


def _random_guess(rng: np.random.Generator) -> Guess:
    return Guess(
        window=rng.choice(_WINDOWS[:4]),
        second_smoothing=rng.choice(_SECOND_SMOOTHING_TIMES) * (rng.random() < 0.4),
        last_smoothing=rng.choice(_LAST_SMOOTHING_TIMES),
        coefficients=tuple(rng.standard_normal(5) * (rng.random(5) < 0.7) + 0.01),
    )


def _first_fits(
    structure: ModelStructure, data: TrainingData, guesses: Sequence[Guess], rng: np.random.Generator
) -> list[NetworkFit]:
    return [NetworkFit(structure, initial_candidate(structure, data, guess, rng), data) for guess in guesses]


def _race(fits: Sequence[NetworkFit], survivors: Sequence[int], evaluations: int) -> NetworkFit:
    """Train the fields at ever less process noise, drop the worst after each stage, and return the best."""
    for stage, (process_noise, count) in enumerate(zip(PROCESS_NOISE_STAGES, survivors, strict=False)):
        trained = [fit.trained(process_noise, RACE_CYCLES, evaluations) for fit in fits[:count]]
        if stage:  # With too little process noise the filter loses a poor field, and training then spoils it.
            trained = [best_of(pair) for pair in zip(trained, fits, strict=False)]
        fits = sorted(trained, key=lambda fit: fit.validation_error)
    return fits[0]
