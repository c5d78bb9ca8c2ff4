"""Training one network, and estimating the delay between returning a control input and its acting on the oscillator.

The network is the oscillator's vector field dx/dt, or a correction to known equations, which are then the structure's
`base`. Its weights are chosen to minimise the innovations of a Kalman filter: the prediction-error method.

    dx/dt = base(x) + affine · [x, 1, u] + products · p(x) + output · √(1 + (hidden · [x, 1])²)

u is the control input, and p(x) are the products of the variables up to the network's `degree`. Each entry of the
square root is a *hidden unit*. It is a rounded corner, which becomes a sharp knee as its hidden weights grow.

A least-squares problem over those weights starts from the current ones, which it calls `base_vector`. Their prior is
Gaussian with mean 0, and `prior_weight` is the diagonal matrix of the reciprocals of its standard deviations.

The filter runs on means of `record.stride` raw samples, and `data.cycle` counts those means. Delays are in raw samples.
`data.fitted` are the segments to train on, and `data.held_out` those to validate on.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from offline.fitting.descent import innovation_weights, weighted_fit
from offline.fitting.judging import ForecastErrors
from offline.fitting.search import spaced_segments
from offline.fitting.trial import CandidateModel, robust_innovation_scale
from offline.learning.family import ModelStructure
from offline.learning.lessons import TrainingData
from offline.learning.network import Network
from offline.learning.starts import whitened
from offline.learning.weights import NetworkUnknowns
from rtencoder.common.arrays import Floats

# The process noise over a cycle, as a fraction of the attractor's standard deviation. With less at first, the filter
# cannot follow a poor guess. With more at last, the field predicts one sample well and a whole cycle badly.
PROCESS_NOISE_STAGES = 0.9, 0.3, 0.1, 0.03, 0.01, 0.003
_MAX_EVALUATIONS = 14  # of the residuals, in one run of Levenberg-Marquardt
# The cost falls only slowly while a hidden unit sharpens into a knee, and fewer evaluations would stop halfway.
PATIENT_EVALUATIONS = 32
_MAX_VALIDATION_CYCLES = 300
_MAX_DELAY_CYCLES = 1.0
# A shorter delay fits as well as the learned one if its sum of squares is within this multiple. The partition stores
# the range of such delays, and the driver takes any of them to mean the learned one. With less, the range would miss
# the true delay of the apparatus that made the recording; with more, a real change of that delay would be ignored.
_EQUIVALENT_DELAY_RATIO = 1.04

# The prior's standard deviation of a weight. With less, a sharp bend such as a diode's is rounded off. With more,
# hidden units grow sharp between the recorded states, where no data constrain them, and the integrator needs small
# steps.
_WEIGHT_PRIOR_STD = 1.0
_HIDDEN_WEIGHT_PRIOR_STD = 2.0


@dataclass(frozen=True, eq=False)
class NetworkFit:
    """A network at some stage of training, with its data. Each method that trains it returns a new one."""

    structure: ModelStructure
    candidate: CandidateModel  # the Kalman filter's model, whose parameter values hold the weights
    data: TrainingData
    free_equations: tuple[int, ...] = ()  # the equations that the network adds to; all of them, if this is empty

    @property
    def network(self) -> Network:
        """The current weights."""
        return self.structure.network_of(self.candidate.model)

    @property
    def process_noise(self) -> float:
        """The latest process noise over a cycle, as a fraction of the attractor's standard deviation."""
        return float(np.sqrt(self.candidate.model.process_noise * self.candidate.cycle))

    @cached_property
    def held_out(self) -> Floats:
        """The segments on which it is validated."""
        return spaced_segments(self.data.held_out, self.candidate, _MAX_VALIDATION_CYCLES)

    @cached_property
    def validation_error(self) -> float:
        """The robust size of the innovations on the held-out segments. It is infinite if the filter fails."""
        with np.errstate(all="ignore"):
            error = robust_innovation_scale(self.candidate.run_filter(self.held_out))
        return np.inf if np.isnan(error) else error

    @cached_property
    def forecasts(self) -> ForecastErrors:
        """The errors of free-running forecasts over one cycle, as shares of the signal's standard deviation."""
        return ForecastErrors(self.candidate, self.held_out)

    def unknowns(self, max_evaluations: int = _MAX_EVALUATIONS) -> NetworkUnknowns:
        """The weights as the unknowns of a least-squares problem that starts from the current ones."""
        network = self.network
        affine = np.full(network.affine_weights.shape, _WEIGHT_PRIOR_STD)
        output = np.full(network.output_weights.shape, _WEIGHT_PRIOR_STD)
        hidden = np.full(network.hidden_weights.shape, _HIDDEN_WEIGHT_PRIOR_STD)
        if self.free_equations:
            frozen = [row for row in range(self.structure.size) if row not in self.free_equations]
            # A very narrow prior holds a weight at 0. The hidden weights stay free, since all equations share them.
            # Only a correction to known equations has frozen rows, and it has no products.
            affine[frozen] = output[frozen] = 1e-8
        prior_stds = Network(affine, output, hidden, np.full(network.product_weights.shape, _WEIGHT_PRIOR_STD)).vector
        free_parameters = ()  # Only the weights move, and none of any known equations' own parameters.
        return NetworkUnknowns(
            self.candidate.flow,
            free_parameters,
            self.candidate,
            self.structure,
            prior_stds,
            max_evaluations=max_evaluations,
        )

    def with_network(self, network: Network) -> "NetworkFit":
        """A copy with the weights of this network."""
        structure = replace(self.structure, degree=network.degree)
        return replace(self, structure=structure, candidate=structure.with_network(self.candidate, network))

    def trained(self, process_noise: float, cycles: float, max_evaluations: int = _MAX_EVALUATIONS) -> "NetworkFit":
        """Run Levenberg-Marquardt on `cycles` cycles at this process noise. If it diverges, the weights stay.

        The result also keeps the filter's estimated states. Without known equations, the coordinates of the unmeasured
        variables are arbitrary, so they are then changed to have unit covariance.
        """
        before = replace(self, candidate=self.candidate.with_process_noise(process_noise))
        segments = spaced_segments(self.data.fitted, self.candidate, cycles)
        unknowns = before.unknowns(max_evaluations)
        try:
            with np.errstate(all="ignore"):
                candidate = weighted_fit(unknowns, segments, unknowns.prior_weight).with_filtered_states(segments)
                return replace(
                    self, candidate=candidate if self.structure.base else whitened(self.structure, candidate)
                )
        except (ValueError, np.linalg.LinAlgError):
            return before

    def with_best_delay(self, cycles: float) -> "NetworkFit":
        """A copy with the input delay that fits `cycles` cycles best.

        If no delay is known yet, each multiple of the stride up to `_MAX_DELAY_CYCLES` is tried. Otherwise the delays
        near the known one are tried, in finer steps.
        """
        data, stride = self.data, self.data.record.stride
        if data.inputs is None:
            return self
        if data.delay is None:
            delays = range(0, round(_MAX_DELAY_CYCLES * data.cycle * stride) + 1, stride)
        else:
            delays = range(max(0, data.delay - 2 * stride), data.delay + 2 * stride + 1, 1 + stride // 4)
        return replace(self, data=data.with_input_delay(delays[int(np.argmin(self._sums_of_squares(delays, cycles)))]))

    def shortest_delay(self, cycles: float) -> int | None:
        """The shortest delay down to which all fit about as well as the current one; or None if there is none yet.

        A lag that the field leaves out, such as a filter's, looks like delay. So the loop's true delay may be this
        short.
        """
        if self.data.delay is None:
            return None
        delays = range(self.data.delay, -1, -1 - self.data.record.stride // 4)
        squares = self._sums_of_squares(delays, cycles)
        is_worse = np.append(squares > _EQUIVALENT_DELAY_RATIO * squares[0], True)
        first_worse = int(is_worse.argmax())
        return delays[first_worse - 1]

    def _sums_of_squares(self, delays: range, cycles: float) -> Floats:
        """For each delay, the innovations' sum of squares after one Gauss-Newton step of the network's weights.

        The prior limits the size of that step, but does not pull the weights towards 0.
        """
        unknowns = self.unknowns()
        squares = []
        segments = spaced_segments(self.data.fitted, self.candidate, cycles)
        initial_states, residual_scales, _ = innovation_weights(self.candidate, segments)
        current_weights = unknowns.base_vector
        prior_precision = unknowns.prior_weight**2  # It is a diagonal matrix.
        for data in map(self.data.with_input_delay, delays):
            segments = spaced_segments(data.fitted, self.candidate, cycles)
            # This is [r J]ᵀ [r J], for the residuals r and their Jacobian J.
            gram = unknowns.gram_matrix(current_weights, segments, initial_states, residual_scales)
            gradient = gram[0, 1:]
            squares.append(gram[0, 0] - gradient @ np.linalg.solve(gram[1:, 1:] + prior_precision, gradient))
        return np.array(squares)


def best_of(fits: Iterable[NetworkFit]) -> NetworkFit:
    """The fit with the least validation error; the first, if several have it."""
    return min(fits, key=lambda fit: fit.validation_error)
