"""Translation of a formula's operations into LLVM instructions, on scalars or SIMD vectors."""

import copy
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from rtencoder.common.arrays import Floats
from rtencoder.equations.formula import Formula, Node
from rtencoder.equations.operations import CONSTANT, EXTERNAL, OPERATIONS, TABLE, TABLE_SLOPE, Curve

DOUBLE, INTEGER, _INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
POINTER = DOUBLE.as_pointer()

_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv", "negative": "fneg"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "=="}
_INTRINSICS = {"absolute": "fabs", "floor": "floor", "sqrt": "sqrt", "sin": "sin", "cos": "cos"}
_FUSED = ["contract"]  # full fast math would hide the NaNs that reveal divergence


class Translation:
    """The LLVM `values` of a formula's inputs and nodes. Each node is emitted as soon as its inputs are given.

    Loop invariants are therefore computed before the loop, and a division by an invariant becomes a multiplication.
    """

    def __init__(self, builder: Any, formula: Formula) -> None:
        self.values: dict[int, Any] = {}
        self._builder, self._formula = builder, formula
        self._truths: dict[int, Any] = {}  # the results of comparisons, as bits
        self._reciprocals: dict[int, Any] = {}
        self._external_results: dict[tuple[Any, ...], list[Any]] = {}

    def extended(self, inputs: Mapping[int, Any]) -> "Translation":
        """Return a copy of this translation with more `inputs` given, for use inside a loop."""
        inner = copy.copy(self)
        vars(inner).update({name: dict(value) for name, value in vars(self).items() if isinstance(value, dict)})
        inner.give(inputs)
        return inner

    def give(self, inputs: Mapping[int, Any]) -> None:
        """Supply the values of some inputs, and emit every node that can then be computed."""
        self.values |= inputs
        for number, node in enumerate(self._formula.nodes, len(self._formula.inputs)):
            if number in self.values:
                continue
            if all(argument in self.values for argument in node.arguments):
                self.values[number] = self._computed(number, node)
            elif node.operation == "divide" and (divisor := node.arguments[1]) in self.values:
                self._reciprocals.setdefault(divisor, self._builder.fdiv(DOUBLE(1.0), self.values[divisor]))

    def widened(self, value: Any, width: int) -> Any:
        """Broadcast a scalar to a vector of `width` lanes. A value of that width is returned unchanged."""
        if width == _width(value):
            return value
        blank = ir.Constant(ir.VectorType(value.type, width), ir.Undefined)
        first = self._builder.insert_element(blank, value, _INDEX(0))
        return self._builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INDEX, width), None))

    def _computed(self, number: int, node: Node) -> Any:
        builder, name = self._builder, node.operation
        if name == CONSTANT:
            return DOUBLE(node.detail)
        width = max(_width(self.values[argument]) for argument in node.arguments)
        given = [self.widened(self.values[argument], width) for argument in node.arguments]
        if name == "divide" and node.arguments[1] in self._reciprocals:
            name, given[1] = "multiply", self.widened(self._reciprocals[node.arguments[1]], width)
        if name in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[name])(*given, flags=_FUSED)
        if name in _COMPARISONS:
            self._truths[number] = builder.fcmp_ordered(_COMPARISONS[name], *given)
            return builder.select(self._truths[number], *(self.widened(DOUBLE(one), width) for one in (1.0, 0.0)))
        if name in ("minimum", "maximum"):
            return _extreme(builder, ">" if name == "maximum" else "<", *given)
        if name == "select":
            return builder.select(self._truth(node.arguments[0]), *given[1:])
        if name in _INTRINSICS:
            kind = "f64" if width == 1 else f"v{width}f64"
            return _call(builder, f"llvm.{_INTRINSICS[name]}.{kind}", *given)
        if name == EXTERNAL:
            function, result = node.detail
            if (key := (function, node.arguments)) not in self._external_results:
                self._external_results[key] = self._lane_by_lane(lambda *one: _external(builder, function, one), given)
            return self._external_results[key][result]
        if name in (TABLE, TABLE_SLOPE):
            return self._lane_by_lane(lambda x: [_looked_up(builder, node.detail, x)[name == TABLE_SLOPE]], given)[0]
        return self._lane_by_lane(lambda *one: [_call(builder, OPERATIONS[name].in_libm, *one)], given)[0]

    def _truth(self, number: int) -> Any:
        if number in self._truths:
            return self._truths[number]
        value = self.values[number]
        return self._builder.fcmp_unordered("!=", value, self.widened(DOUBLE(0.0), _width(value)))

    def _lane_by_lane(self, function: Callable[..., list[Any]], given: list[Any]) -> list[Any]:
        """Apply a scalar function to each lane of the `given` vectors, and gather its results into vectors."""
        builder, width = self._builder, _width(given[0])
        if width == 1:
            return function(*given)
        lanes = [function(*(builder.extract_element(one, _INDEX(lane)) for one in given)) for lane in range(width)]
        vectors = [ir.Constant(given[0].type, ir.Undefined)] * len(lanes[0])
        for lane, results in enumerate(lanes):
            vectors = [builder.insert_element(*pair, _INDEX(lane)) for pair in zip(vectors, results, strict=True)]
        return vectors


def _width(value: Any) -> int:
    return int(value.type.count) if isinstance(value.type, ir.VectorType) else 1


def _extreme(builder: Any, beyond: str, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(beyond, other, one), other, one)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(builder.module.globals.get(name) or ir.Function(builder.module, kind, name), arguments)


def _external(builder: Any, function: Any, arguments: tuple[Any, ...]) -> list[Any]:
    block = builder.block
    builder.position_at_start(builder.function.entry_basic_block)  # an `alloca` in a loop would grow the stack
    room = builder.alloca(DOUBLE, len(arguments) + function.outputs)
    builder.position_at_end(block)
    places = [builder.gep(room, [INTEGER(k)]) for k in range(len(arguments) + function.outputs)]
    for argument, place in zip(arguments, places, strict=False):
        builder.store(argument, place)
    kind = ir.FunctionType(ir.VoidType(), [POINTER, POINTER])
    builder.call(builder.inttoptr(INTEGER(function.address), kind.as_pointer()), [room, places[len(arguments)]])
    return [builder.load(place) for place in places[len(arguments) :]]


@cache
def _columns(curve: Curve) -> Floats:
    """Return three rows: each segment's first x, first y and slope, padded in length to a power of two.

    The cache keeps the array alive, since the machine code holds its address.
    """
    segments = len(curve.xs) - 1
    columns = np.full((3, 1 << (segments - 1).bit_length()), np.inf)
    columns[:, :segments] = curve.xs[:-1], curve.ys[:-1], np.diff(curve.ys) / np.diff(curve.xs)
    return columns


def _looked_up(builder: Any, curve: Curve, x: Any) -> tuple[Any, Any]:
    """Emit a branch-free binary search of a table, and return the interpolated value and the slope at `x`."""
    columns, low, high = _columns(curve), DOUBLE(curve.xs[0]), DOUBLE(curve.xs[-1])

    def entry(column: int, index: Any) -> Any:
        return builder.load(builder.gep(builder.inttoptr(INTEGER(columns[column].ctypes.data), POINTER), [index]))

    held, index = _extreme(builder, "<", _extreme(builder, ">", x, low), high), INTEGER(0)
    for bit in reversed(range(columns.shape[1].bit_length() - 1)):
        further = builder.add(index, INTEGER(1 << bit))
        index = builder.select(builder.fcmp_ordered("<=", entry(0, further), held), further, index)
    slope = entry(2, index)
    value = builder.fadd(entry(1, index), builder.fmul(slope, builder.fsub(held, entry(0, index))))
    within = builder.and_(builder.fcmp_ordered("<=", low, x), builder.fcmp_ordered("<", x, high))
    return value, builder.select(within, slope, DOUBLE(0.0))
