"""The equations that a network stands in: by itself, or as a correction to a user's."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from offline.fitting.trial import Trial
from offline.learning.network import Network
from offline.learning.sensitivity import Scaling
from rtencoder.equations.definition import Autonomous, Driven, letters
from rtencoder.equations.expression import call, record
from rtencoder.frontend.observation.kalman import Model
from rtencoder.systems.catalogue import BENCH, open_flow
from rtencoder.systems.flow import Flow
from rtencoder.systems.stepper import stepper_of, values_of

INPUT = "u"
CORRECTION = f"{BENCH}correction"  # multiplies a learned correction, so it is 1
LEARNED = "a learned field"


@dataclass(frozen=True, eq=False)
class Family:
    """Fields that are a network plus the `base` flow's field, if there is one.

    While they are fitted, their parameters are the input, then the weights, and then the base's own.
    """

    scaling: Scaling
    base: Flow | None = None
    templates: dict[int, Flow] = field(default_factory=dict)  # by the number of units, since each is compiled

    @classmethod
    def of_size(cls, size: int) -> "Family":
        """With no base, in variables that have a spread of about 1."""
        return cls(Scaling(np.zeros(size), np.ones(size), np.ones(size)))

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.scaling.rates)

    def template(self, network: Network) -> Flow:
        """The flow whose parameters are the weights of a network of this shape."""
        if network.units not in self.templates:
            weights = {f"{BENCH}weight_{number}": 0.0 for number in range(len(network.vector))}
            self.templates[network.units] = self._flow({INPUT: 0.0} | weights, self._with_free_weights)
        return self.templates[network.units]

    def with_network(self, trial: Trial, network: Network) -> Trial:
        """The trial with these weights."""
        flow = self.template(network)
        values = values_of(flow)
        values[1 : 1 + len(network.vector)] = network.vector
        stepper = trial.model.stepper if trial.flow is flow else stepper_of(flow)
        return replace(trial, flow=flow, model=trial.model._replace(stepper=stepper, values=values))

    def network_of(self, model: Model) -> Network:
        """The weights among a model's values."""
        return Network.from_vector(model.values[1 : -1 - len(self._kept())], self.size)

    def finished(self, network: Network, input_unit: float) -> Flow:
        """The flow with the weights as constants. An input of `input_unit` is 1 to the network; 0 means no input."""
        added = ({INPUT: 0.0} if input_unit else {}) | ({CORRECTION: 1.0} if self.base else {})

        def output(state: list[Any], values: list[Any]) -> list[Any]:
            outputs = network.expressions(state, values[0] * (1 / input_unit) if input_unit else 0.0)
            return [values[-1] * one for one in outputs] if self.base else outputs

        return self._flow(added, output)

    def _with_free_weights(self, state: list[Any], values: list[Any]) -> list[Any]:
        return Network.from_vector(values[1:], self.size).expressions(state, values[0])

    def _kept(self) -> dict[str, float]:
        """The base's parameters. One with the input's name becomes a constant."""
        return {key: value for key, value in self.base.parameters.items() if key != INPUT} if self.base else {}

    def _flow(self, added: dict[str, float], output: Any) -> Flow:
        base, parameters = self.base, added | self._kept()
        variables = base.field.variables if base else letters(self.size)
        name = base.name if base else LEARNED
        formula = record(name, len(variables) + len(parameters), partial(self._slopes, len(variables), added, output))
        formula = replace(formula, inputs=(*variables, *parameters), defaults=tuple(parameters.values()))
        if not base:
            flow = open_flow(Autonomous(field=formula, start=(0.0,) * self.size, section="auto"))
        else:
            flow = open_flow(replace(cast(Autonomous | Driven, base.system), field=formula))
        flow.name = name
        return flow

    def _slopes(self, count: int, added: dict[str, float], output: Any, inputs: list[Any]) -> list[Any]:
        variables, values, kept = inputs[:count], inputs[count : count + len(added)], inputs[count + len(added) :]
        centre, reciprocal, rates = (part.tolist() for part in self.scaling)
        state = [(x - middle) * one for x, middle, one in zip(variables[-self.size :], centre, reciprocal, strict=True)]
        slopes = [rate * one for rate, one in zip(rates, output(state, values), strict=True)]
        if not self.base:
            return slopes
        parameters = self.base.parameters | dict(zip(self._kept(), kept, strict=True))
        own = call(self.base.field, *variables, *parameters.values())
        return [one + other for one, other in zip(own, slopes, strict=True)]
