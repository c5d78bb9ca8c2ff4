"""Symbolic numbers. Each operation on a symbolic number is recorded as a node of a formula.

A function that branches on a symbolic number is run once for each outcome, and the results are joined by `select`. This
is tracing by overloaded operators, as in Griewank and Walther, Evaluating Derivatives (2008), chapter 6.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from rtencoder.common.lazy import later
from rtencoder.equations.formula import Formula, Node, evaluate
from rtencoder.equations.operations import COMPARISONS, CONSTANT

_MOST_CASES = 256  # paths through a function's branches. Each enlarges the formula, and all are computed at each step
_MOST_PRODUCTS = 64  # an integer power up to this is expanded into products, which is far quicker than `pow`


class Untraceable(Exception):
    """Raised when a function needs plain numbers in place of `expressions`. `whole` means that it needs integers."""

    def __init__(self, cause: str, expressions: Iterable["Expression"] = (), whole: bool = False) -> None:
        super().__init__(cause)
        self.inputs = {number for one in expressions for number in one.recorder.inputs_behind(one.number)}
        self.whole = whole


class Recorder:
    """Collects the nodes of a formula with the given number of inputs. Equal nodes are stored once."""

    def __init__(self, inputs: int) -> None:
        self.inputs = [Expression(self, number) for number in range(inputs)]
        self.notes: list[str] = []
        self._nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}
        self._forced: Sequence[bool] = ()  # the outcomes imposed on the first branches of the current run
        self._answers: dict[Node, tuple[Expression, bool]] = {}

    def number_of(self, value: Any) -> int:
        """Return the node number of an expression. A plain number is first added as a constant node."""
        if isinstance(value, Expression):
            return value.number
        if not isinstance(value, Real | np.bool_):
            raise Untraceable(f"it has a {type(value).__name__} where a real number is needed")
        value = float(value) + 0.0
        # Every NaN becomes math.nan, since a NaN in a dict's key matches only the identical object.
        return self.add(Node(CONSTANT, (), math.nan if math.isnan(value) else value))

    def add(self, node: Node) -> int:
        """Add the node, unless an equal node is already recorded, and return its number."""
        if node not in self._numbers:
            self._numbers[node] = len(self.inputs) + len(self._nodes)
            self._nodes.append(node)
        return self._numbers[node]

    def inputs_behind(self, number: int) -> list[int]:
        """Return the numbers of the inputs on which node `number` depends."""
        return [one for one in self._needed([number]) if one < len(self.inputs)]

    def ask(self, condition: "Expression") -> bool:
        """Return the outcome of a branch condition in the current run. A new test is true unless its outcome is forced.

        After `a < b`, the outcome of `a >= b` is known, so the last `elif` of a chain adds no case.
        """
        question, reverse = self._nodes[condition.number - len(self.inputs)], False
        if question.operation == "less_equal":
            question, reverse = Node("less", question.arguments[::-1]), True
        if question not in self._answers:
            if len(self._answers) > _MOST_CASES:
                raise Untraceable("it loops for as long as a value tells it to", [condition], whole=True)
            answer = self._forced[len(self._answers)] if len(self._answers) < len(self._forced) else True
            self._answers[question] = Condition(self, self.add(question)), answer
        return self._answers[question][1] != reverse

    def all_cases(self, run: Callable[[], Sequence[Any]]) -> list[Any]:
        """Call `run` once for each path through its branches, and return its results joined by `select` nodes."""
        cases = 0

        def after(forced: list[bool]) -> list[Any] | None:
            nonlocal cases
            if (cases := cases + 1) > _MOST_CASES:
                raise Untraceable(f"its branches make more than {_MOST_CASES} cases; min, max and np.where make none")
            self._forced, self._answers = forced, {}
            try:
                results = list(run())
            except UnboundLocalError:  # no branch set the variable, a case that real inputs may never reach
                if not self._answers:
                    raise
                results = None
            asked = list(self._answers.values())
            for place in range(len(asked) - 1, len(forced) - 1, -1):
                others = after([*(answer for _, answer in asked[:place]), False])
                results = _selected(asked[place][0], results, others)
            return results

        if (results := after([])) is None:
            raise Untraceable("it reads a variable that none of its branches sets")
        return results

    def formula(self, name: str, inputs: Sequence[str], outputs: Iterable[Any]) -> Formula:
        """Return the recorded formula for `outputs`, keeping only the nodes on which they depend."""
        ends, count = [self.number_of(output) for output in outputs], len(self.inputs)
        kept = [number for number in self._needed(ends) if number >= count]
        renumbered = {old: new for new, old in enumerate([*range(count), *kept])}
        nodes = (self._nodes[number - count] for number in kept)
        return Formula(
            name,
            tuple(inputs),
            (),
            tuple(node._replace(arguments=tuple(renumbered[one] for one in node.arguments)) for node in nodes),
            tuple(renumbered[end] for end in ends),
            tuple(dict.fromkeys(self.notes)),
        )

    def _needed(self, ends: Iterable[int]) -> list[int]:
        needed = set(ends)
        for number, node in reversed(list(enumerate(self._nodes, len(self.inputs)))):
            if number in needed:
                needed.update(node.arguments)
        return sorted(needed)


def _selected(condition: "Expression", one: list[Any] | None, other: list[Any] | None) -> list[Any] | None:
    """Select between the results of two branches by `condition`. A branch without results gives NaN."""
    if not (missing := [math.nan] * len(one or other or ())):
        return None
    return [apply("select", condition, a, b) for a, b in zip(one or missing, other or missing, strict=True)]


def record(name: str, inputs: int, function: Callable[[list[Any]], Iterable[Any]]) -> Formula:
    """Trace a branch-free function of a list of `inputs` numbers into a formula with default input names."""
    recorder = Recorder(inputs)
    return recorder.formula(name, [f"input{number}" for number in range(inputs)], function(list(recorder.inputs)))


def call(formula: Formula, *inputs: Any) -> list[Any]:
    """Return a formula's outputs for symbolic `inputs`, which inlines it into the formula being recorded."""
    return formula.replay(inputs, apply)


def apply(operation: str, *arguments: Any, detail: Any = None) -> Any:
    """Record an operation on expressions, or evaluate it if all its arguments are plain numbers.

    Identities such as x + 0 and 1 × x are simplified away, which keeps derivatives sparse.
    """
    recorder = next((one.recorder for one in arguments if isinstance(one, Expression)), None)
    if recorder is None:
        with np.errstate(all="ignore"):
            return float(evaluate(operation, *map(np.float64, arguments), detail=detail))
    numbers = tuple(map(recorder.number_of, arguments))
    match (operation, *(one if isinstance(one, Expression) else float(one) for one in arguments)):
        case ("multiply", float(0), _) | ("multiply", _, float(0)) | ("divide", float(0), _):
            return 0.0
        case ("add" | "subtract", _, float(0)) | ("multiply" | "divide", _, float(1)):
            return Expression(recorder, numbers[0])
        case ("add", float(0), _) | ("multiply", float(1), _):
            return Expression(recorder, numbers[1])
        case ("select", float(condition), one, other):
            return one if condition else other
        case ("select", _, one, _) if numbers[1] == numbers[2]:
            return one
        case ("power", base, float(exponent)) if exponent.is_integer() and abs(exponent) <= _MOST_PRODUCTS:
            return whole_power(base, int(exponent))
    return (Condition if operation in COMPARISONS else Expression)(
        recorder, recorder.add(Node(operation, numbers, detail))
    )


def whole_power(base: Any, exponent: int) -> Any:
    """Return `base` to an integer power, by repeated squaring."""
    if exponent < 1:
        return 1 / whole_power(base, -exponent) if exponent else 1.0
    if exponent == 1:
        return base * 1.0
    root = whole_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def _operator(name: str, swapped: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        return later("rtencoder.equations.numpy_calls", "elementwise")(name, *operands[:: -1 if swapped else 1])

    return method


class Operand:
    """The base of symbolic numbers. It passes Python's operators and NumPy's functions to `numpy_calls.py`."""

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __and__ = __rand__ = _operator("logical_and")
    __or__ = __ror__ = _operator("logical_or")
    __xor__ = __rxor__ = _operator("logical_xor")
    __lt__, __le__, __eq__ = _operator("less"), _operator("less_equal"), _operator("equal")
    __gt__, __ge__, __ne__ = _operator("greater"), _operator("greater_equal"), _operator("not_equal")
    __neg__, __pos__, __abs__ = _operator("negative"), _operator("positive"), _operator("absolute")
    __floor__, __ceil__, __trunc__ = _operator("floor"), _operator("ceil"), _operator("trunc")
    __invert__, __round__ = _operator("logical_not"), _operator("round")
    __hash__ = object.__hash__
    real, imag = property(_operator("real")), property(_operator("imag"))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return later("rtencoder.equations.numpy_calls", "through_ufunc")(ufunc, method, *inputs, **options)

    def __getattr__(self, name: str) -> Any:
        """Provide methods such as `x.sin()`, which NumPy's functions call on the items of an object array."""
        if name not in later("rtencoder.equations.functions", "REAL_FUNCTIONS"):
            raise AttributeError(f"{name!r} is not traced")
        return lambda *others: _operator(name)(self, *others)

    def astype(self, _: Any) -> Any:
        """Return the value as a symbolic number, whatever type is asked for. A condition becomes 1 or 0."""
        return self * 1.0


class Expression(Operand):
    """A symbolic real number: one of the recorder's inputs or nodes."""

    def __init__(self, recorder: Recorder, number: int) -> None:
        self.recorder, self.number = recorder, number

    def __bool__(self) -> bool:
        return not self.recorder.ask(apply("equal", self, 0.0))

    def __float__(self) -> float:
        raise Untraceable("it needs a plain number", [self])

    def __index__(self) -> int:
        raise Untraceable("it needs a whole number", [self], whole=True)


class Condition(Expression):
    """A symbolic truth value, which counts as 1 or 0 in arithmetic."""

    def __bool__(self) -> bool:
        return self.recorder.ask(self)

    def __index__(self) -> int:
        return int(bool(self))
