"""Training one network by the prediction-error method, and estimating the delay from a sample to its input."""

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
_MAX_VALIDATION_CYCLES = 300
_MAX_DELAY_CYCLES = 1.0
# Another delay fits as well as the best if its sum of squares is within this multiple. With less, the loop's true delay
# would be taken for that of another loop; with more, another loop's would be taken for the recording's.
_EQUIVALENT_DELAY_RATIO = 1.04

# The prior's standard deviation of a weight. With less, a knee is rounded off. With more, units grow sharp between the
# recorded states, where no data constrain them, and the integrator needs small steps.
_WEIGHT_DEVIATION = 1.0
_HIDDEN_WEIGHT_DEVIATION = 2.0


@dataclass(frozen=True, eq=False)
class NetworkFit:
    """A network at some stage of training, with its data. Each method that trains it returns a new one."""

    structure: ModelStructure
    candidate: CandidateModel  # the Kalman filter's model, whose parameter values hold the weights
    data: TrainingData
    free_equations: tuple[int, ...] = ()  # the equations whose weights may change; all of them, if this is empty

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
            return float(np.nan_to_num(robust_innovation_scale(self.candidate.run_filter(self.held_out)), nan=np.inf))

    @cached_property
    def forecasts(self) -> ForecastErrors:
        """The forecast errors on the held-out segments."""
        return ForecastErrors(self.candidate, self.held_out)

    def unknowns(self, max_evaluations: int = _MAX_EVALUATIONS) -> NetworkUnknowns:
        """The weights as the unknowns of a least-squares problem that starts from the current ones."""
        network = self.network
        affine = np.full(network.affine_weights.shape, _WEIGHT_DEVIATION)
        output = np.full(network.output_weights.shape, _WEIGHT_DEVIATION)
        hidden = np.full(network.hidden_weights.shape, _HIDDEN_WEIGHT_DEVIATION)
        if self.free_equations:
            frozen = [row for row in range(self.structure.size) if row not in self.free_equations]
            affine[frozen] = output[frozen] = 1e-8
        deviations = Network(affine, output, hidden).vector
        return NetworkUnknowns(
            self.candidate.flow, (), self.candidate, self.structure, deviations, max_evaluations=max_evaluations
        )

    def with_network(self, network: Network) -> "NetworkFit":
        """A copy with the weights of this network."""
        return replace(self, candidate=self.structure.with_network(self.candidate, network))

    def trained(self, process_noise: float, cycles: float, max_evaluations: int = _MAX_EVALUATIONS) -> "NetworkFit":
        """Run Levenberg-Marquardt on `cycles` cycles at this process noise. If it diverges, the weights stay."""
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

        If no delay is known yet, all up to `_MAX_DELAY_CYCLES` are tried, and otherwise only those near the known one.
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
        """The shortest delay, in samples, that fits about as well as the best; None if there is no delay.

        A lag that the field leaves out, such as a filter's, looks like delay. So the loop's true delay may be this
        short.
        """
        if self.data.delay is None:
            return None
        delays = range(self.data.delay, -1, -1 - self.data.record.stride // 4)
        squares = self._sums_of_squares(delays, cycles)
        return delays[int(np.append(squares > _EQUIVALENT_DELAY_RATIO * squares[0], True).argmax()) - 1]

    def _sums_of_squares(self, delays: range, cycles: float) -> Floats:
        """For each delay, the sum of squares that one Gauss-Newton step would leave."""
        unknowns = self.unknowns()
        squares = []
        starts, weights, _ = innovation_weights(
            self.candidate, spaced_segments(self.data.fitted, self.candidate, cycles)
        )
        for data in map(self.data.with_input_delay, delays):
            gram = unknowns.gram_matrix(
                unknowns.base_vector, spaced_segments(data.fitted, self.candidate, cycles), starts, weights
            )
            gradient = gram[0, 1:]
            squares.append(gram[0, 0] - gradient @ np.linalg.solve(gram[1:, 1:] + unknowns.prior_weight**2, gradient))
        return np.array(squares)
