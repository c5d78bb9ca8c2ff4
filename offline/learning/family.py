"""The model structure: equations whose right-hand side is a network, or a user's field plus a network."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from offline.fitting.trial import CandidateModel
from offline.learning.network import Network
from offline.learning.sensitivity import Scaling
from rtencoder.equations.definition import Autonomous, Driven, letters
from rtencoder.equations.expression import call, record
from rtencoder.frontend.observation.kalman import Model
from rtencoder.systems.catalogue import BENCH, open_flow
from rtencoder.systems.flow import Flow
from rtencoder.systems.stepper import stepper_of, values_of

INPUT = "u"
CORRECTION = f"{BENCH}correction"  # the name of a parameter that multiplies a learned correction; its value is 1
LEARNED_FIELD_NAME = "a learned field"


@dataclass(frozen=True, eq=False)
class ModelStructure:
    """The set of vector fields that are a network, plus the field of the `base` flow if there is one.

    During training, their parameters are the input, then the weights, and then the base's own parameters.
    """

    scaling: Scaling
    base: Flow | None = None
    degree: int = 1  # of the network's polynomial
    templates: dict[tuple[int, int], Flow] = field(default_factory=dict)  # by degree and units, to compile each once

    @classmethod
    def of_size(cls, size: int, degree: int = 1) -> "ModelStructure":
        """The structure of a network alone, in `size` variables that have a standard deviation of about 1."""
        return cls(Scaling(np.zeros(size), np.ones(size), np.ones(size)), degree=degree)

    @property
    def size(self) -> int:
        """The number of state variables."""
        return len(self.scaling.output_scale)

    def template(self, network: Network) -> Flow:
        """The flow whose parameters are the weights of a network of this shape."""
        if (shape := (self.degree, network.units)) not in self.templates:
            weights = {f"{BENCH}weight_{number}": 0.0 for number in range(len(network.vector))}
            self.templates[shape] = self._flow({INPUT: 0.0} | weights, self._with_free_weights)
        return self.templates[shape]

    def with_network(self, candidate: CandidateModel, network: Network) -> CandidateModel:
        """The candidate with the weights of this network."""
        flow = self.template(network)
        values = values_of(flow)
        values[1 : 1 + len(network.vector)] = network.vector
        stepper = candidate.model.stepper if candidate.flow is flow else stepper_of(flow)
        return replace(candidate, flow=flow, model=candidate.model._replace(stepper=stepper, values=values))

    def network_of(self, model: Model) -> Network:
        """Extract the network from a model's parameter values."""
        return Network.from_vector(model.values[1 : -1 - len(self._base_parameters())], self.size, self.degree)

    def flow_with_constant_weights(self, network: Network, input_unit: float) -> Flow:
        """The flow with the weights as constants. The network sees the input over `input_unit`; 0 means no input."""
        added = ({INPUT: 0.0} if input_unit else {}) | ({CORRECTION: 1.0} if self.base else {})

        def output(state: list[Any], values: list[Any]) -> list[Any]:
            outputs = network.expressions(state, values[0] * (1 / input_unit) if input_unit else 0.0)
            return [values[-1] * one for one in outputs] if self.base else outputs

        return self._flow(added, output)

    def _with_free_weights(self, state: list[Any], values: list[Any]) -> list[Any]:
        """The network's output as expressions in `values`, which are the input and then the weights."""
        return Network.from_vector(values[1:], self.size, self.degree).expressions(state, values[0])

    def _base_parameters(self) -> dict[str, float]:
        """The base's parameters. One that has the input's name is left out, and becomes a constant."""
        return {key: value for key, value in self.base.parameters.items() if key != INPUT} if self.base else {}

    def _flow(self, added: dict[str, float], output: Any) -> Flow:
        """The flow with the `added` parameters, in which `output(scaled state, their values)` is the network's term."""
        base, parameters = self.base, added | self._base_parameters()
        variables = base.field.variables if base else letters(self.size)
        name = base.name if base else LEARNED_FIELD_NAME
        formula = record(
            name, len(variables) + len(parameters), partial(self._right_hand_side, len(variables), added, output)
        )
        formula = replace(formula, inputs=(*variables, *parameters), defaults=tuple(parameters.values()))
        if not base:
            flow = open_flow(Autonomous(field=formula, start=(0.0,) * self.size, section="auto"))
        else:
            flow = open_flow(replace(cast(Autonomous | Driven, base.system), field=formula))
        flow.name = name
        return flow

    def _right_hand_side(self, count: int, added: dict[str, float], output: Any, inputs: list[Any]) -> list[Any]:
        """The right-hand side, for `inputs` that are `count` variables, the `added` parameters, and the base's."""
        variables = inputs[:count]
        values = inputs[count : count + len(added)]
        base_values = inputs[count + len(added) :]
        centre, inverse_scale, output_scale = (part.tolist() for part in self.scaling)
        state = [
            (x - mean) * factor for x, mean, factor in zip(variables[-self.size :], centre, inverse_scale, strict=True)
        ]
        network_terms = [scale * term for scale, term in zip(output_scale, output(state, values), strict=True)]
        if not self.base:
            return network_terms
        parameters = self.base.parameters | dict(zip(self._base_parameters(), base_values, strict=True))
        base_terms = call(self.base.field, *variables, *parameters.values())
        return [base_term + term for base_term, term in zip(base_terms, network_terms, strict=True)]
