"""A function as a value: a graph of operations that can be compared, hashed, pickled and saved."""

import inspect
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rtencoder.equations.operations import CONSTANT, EXTERNAL, OPERATIONS, TABLE, TABLE_SLOPE

# The cost of a formula is counted in arithmetic operations. Timings would be more accurate, but builds must be exactly
# reproducible.
_SIMPLE_FIELD = 18  # operations that add as much time as a step of Lorenz's flow takes
_DIVISION = 7
_LIBM_CALL = 11 * _SIMPLE_FIELD  # in the catalogue's fields, a call takes from 8 to 35 such steps
_EXTERNAL_RESULT = 4 * _SIMPLE_FIELD


class Node(NamedTuple):
    """One operation of a formula. Its `arguments` index the formula's inputs, followed by its earlier nodes.

    `detail` is a constant's value, a table's `Curve`, or an external function with the number of its result.
    """

    operation: str
    arguments: tuple[int, ...]
    detail: Any = None


@dataclass(frozen=True, repr=False)
class Formula:
    """A traced function. It is called like the original function, on numbers or arrays.

    Attributes:
        inputs: The names of the inputs. The last ones are parameters, and have `defaults`.
        outputs: The indices of the inputs or nodes that are returned. A single output is not put in a tuple.
        notes: What the user should know of how it was traced.
    """

    name: str
    inputs: tuple[str, ...]
    defaults: tuple[float, ...]
    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]
    notes: tuple[str, ...] = field(default=(), compare=False)

    def __hash__(self) -> int:
        return hash((self.inputs, len(self.nodes), self.outputs))  # hashing every node would slow each look-up

    def __repr__(self) -> str:
        return f"<Formula {self.name}({', '.join(self.inputs)}), of {len(self.nodes)} operations>"

    def __call__(self, *values: Any, **named: Any) -> Any:
        given = self.parameters | dict(zip(self.inputs, values, strict=False)) | named
        if len(values) > len(self.inputs) or set(given) != set(self.inputs):
            raise TypeError(f"{self.name} takes {', '.join(self.inputs)}")
        with np.errstate(all="ignore"):
            results = self.replay([np.asarray(given[name], dtype=float) for name in self.inputs], evaluate)
        results = [np.asarray(result, dtype=float)[()] for result in results]
        return tuple(results) if len(results) > 1 else results[0]

    @property
    def __signature__(self) -> inspect.Signature:
        kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
        defaults = self.parameters
        return inspect.Signature([inspect.Parameter(n, kind, default=defaults.get(n, empty)) for n in self.inputs])

    @property
    def variables(self) -> tuple[str, ...]:
        """The inputs that are not parameters."""
        return self.inputs[: len(self.inputs) - len(self.defaults)]

    @property
    def parameters(self) -> dict[str, float]:
        """The default value of each parameter, by name."""
        return dict(zip(self.inputs[len(self.variables) :], self.defaults, strict=True))

    @cached_property
    def is_traced(self) -> bool:
        """Whether the formula is pure data, with no call to an external compiled function."""
        return all(node.operation != EXTERNAL for node in self.nodes)

    def replay(self, inputs: Sequence[Any], apply: Callable[..., Any]) -> list[Any]:
        """Return the outputs for `inputs`, computing each node with `apply(operation, *arguments, detail=...)`."""
        values = list(inputs)
        for operation, arguments, detail in self.nodes:
            values.append(apply(operation, *(values[number] for number in arguments), detail=detail))
        return [values[number] for number in self.outputs]

    def with_first_input(self, value: float) -> "Formula":
        """Return the formula of the remaining inputs, with the first input fixed at `value`."""
        count = len(self.inputs)

        def moved(numbers: tuple[int, ...]) -> tuple[int, ...]:
            return tuple((number - 1) % count if number < count else number for number in numbers)

        nodes = (Node(CONSTANT, (), value), *(node._replace(arguments=moved(node.arguments)) for node in self.nodes))
        return replace(self, inputs=self.inputs[1:], nodes=nodes, outputs=moved(self.outputs))

    def depending_on(self, inputs: Collection[int]) -> list[bool]:
        """Return, for each input and node, whether it depends on any of the given `inputs`."""
        depends = [number in inputs for number in range(len(self.inputs))]
        for node in self.nodes:
            depends.append(any(depends[number] for number in node.arguments))
        return depends

    def cost(self, varying: Collection[int]) -> int:
        """Estimate the cost of a Runge-Kutta step of this field, relative to a step of Lorenz's flow.

        Only operations that depend on the `varying` inputs count, since the others are computed once for all lanes.
        """
        counted = self.depending_on(varying)[len(self.inputs) :]
        work = sum(_work(node.operation) for node, counts in zip(self.nodes, counted, strict=True) if counts)
        return max(1, round(work / _SIMPLE_FIELD))


def evaluate(operation: str, *arguments: Any, detail: Any = None) -> Any:
    """Evaluate one operation on NumPy numbers or arrays."""
    if operation == CONSTANT:
        return np.float64(detail)
    if operation in (TABLE, TABLE_SLOPE):
        return detail.value(*arguments) if operation == TABLE else detail.slope(*arguments)
    if operation == EXTERNAL:
        function, result = detail
        return np.vectorize(lambda *values: function(values)[result], [float])(*arguments)
    return OPERATIONS[operation].evaluate(*arguments)


def _work(operation: str) -> int:
    if operation in OPERATIONS:
        return _LIBM_CALL if OPERATIONS[operation].in_libm else _DIVISION if operation == "divide" else 1
    return _EXTERNAL_RESULT if operation == EXTERNAL else _LIBM_CALL
