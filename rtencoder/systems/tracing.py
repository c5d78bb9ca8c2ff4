"""Turning a function on arrays into plain arithmetic on numbers, by running it on symbols that note what it does.

A list or an array would be allocated at every step of an integrator, and make a build thirty times slower. Where the
function asks a question of a symbol, it is run again for each answer, and the source gets an `if`.
"""

import builtins
import math
import sysconfig
import types
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from rtencoder.jit.editions import names_in

_MOST_PATHS = 256
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "pow": "**", "mod": "%", "floordiv": "//"}
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_SAME = "sin cos tan sinh cosh tanh exp expm1 log log2 log10 log1p sqrt fabs hypot copysign erf erfc"
# By NumPy's name, and by the standard library's.
_FUNCTIONS = {name: name for name in _SAME.split()} | {
    f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
}


class Untraceable(Exception):
    """The function does something with a symbol that only a number allows."""


class CodePath:
    """One run of the function: its lines, and its answers to questions, of which the first are `given`."""

    def __init__(self, given: Sequence[bool]) -> None:
        self.given, self.answers = given, list[bool]()
        self.lines: list[str] = []  # a question is a line that starts with "if"
        self._known: dict[str, Any] = {}

    def symbol(self, expression: str) -> "Symbol":
        """One for its value."""
        if expression not in self._known:
            self._known[expression] = Symbol(self, f"_{len(self.lines)}")
            self.lines.append(f"_{len(self.lines)} = {expression}")
        return Symbol(self, self._known[expression].name)

    def ask(self, question: str) -> bool:
        """True, unless another answer is given."""
        if question not in self._known:
            if len(self.answers) > _MOST_PATHS:
                raise Untraceable("it loops for as long as the state tells it to")
            self.answers.append(self.given[len(self.answers)] if len(self.answers) < len(self.given) else True)
            self._known[question] = self.answers[-1]
            self.lines.append(f"if {question}:")
        return bool(self._known[question])


class Symbol:
    """A number that is not known yet."""

    def __init__(self, path: CodePath, name: str) -> None:
        self.path, self.name = path, name

    def __neg__(self) -> "Symbol":
        return self.path.symbol(f"-{self.name}")

    def __pos__(self) -> "Symbol":
        return self

    def __abs__(self) -> "Symbol":
        return self.path.symbol(f"abs({self.name})")

    def __floor__(self) -> "Symbol":
        return self.path.symbol(f"{self.name} // 1.0")

    def __bool__(self) -> bool:
        return self.path.ask(f"{self.name} != 0")

    def __float__(self) -> float:
        raise Untraceable("it hands the state to something that needs a plain number")

    def __index__(self) -> int:
        raise Untraceable("it uses the state, or an argument, as a whole number")

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """NumPy's functions call a method of their own name."""
        if name not in _FUNCTIONS:
            raise AttributeError(name)
        return partial(_call, _FUNCTIONS[name], self)


def written(value: Any) -> str:
    """A symbol or a number, in the source."""
    if isinstance(value, Symbol):
        return value.name
    if isinstance(value, np.ndarray) and value.size == 1:
        return written(value.item())
    if isinstance(value, int | np.integer | np.bool_):
        return f"({int(value)})"
    if not isinstance(value, float | np.floating):
        raise Untraceable(f"it works with a {type(value).__name__} where a real number is needed")
    return f"({float(value)!r})".replace("inf", "math.inf").replace("nan", "math.nan")


def _binary(sign: str, swapped: bool, question: bool) -> Callable[[Symbol, Any], Any]:
    def method(self: Symbol, other: Any) -> Any:
        if isinstance(other, np.ndarray | list | tuple):
            return NotImplemented
        if sign == "**" and not swapped and isinstance(other, float) and other.is_integer():
            other = int(other)  # which becomes a product
        if sign == "*" and isinstance(other, float | int) and other == 0:  # as in a sparse matrix
            return 0.0
        expression = f" {sign} ".join([self.name, written(other)][:: -1 if swapped else 1])
        return self.path.ask(expression) if question else self.path.symbol(expression)

    return method


for _name, _sign in _OPERATORS.items():
    setattr(Symbol, f"__{_name}__", _binary(_sign, False, False))
    setattr(Symbol, f"__r{_name}__", _binary(_sign, True, False))
for _name, _sign in _COMPARISONS.items():
    setattr(Symbol, f"__{_name}__", _binary(_sign, False, True))


def _call(name: str, *arguments: Any) -> Any:
    for argument in arguments:
        if isinstance(argument, Symbol):
            if name in ("pow", "floor"):
                return arguments[0] ** arguments[1] if name == "pow" else math.floor(argument)
            return argument.path.symbol(f"math.{name}({', '.join(map(written, arguments))})")
    return getattr(math, name)(*arguments)


def _holding_symbols(make: Callable[..., Any]) -> Callable[..., Any]:
    """One of NumPy's ways to make an array, but of objects."""
    return lambda first, dtype=None: make(first, dtype=object)


def _each(function: Callable[..., Any], count: int = 1) -> Callable[..., Any]:
    return cast(Callable[..., Any], np.frompyfunc(function, count, 1))


_MATH = {name: partial(_call, name) for name in (*_FUNCTIONS.values(), "pow", "floor")}
_NUMPY = (
    {name: _each(_MATH[plain], getattr(np, name).nin) for name, plain in _FUNCTIONS.items() if hasattr(np, name)}
    | {name: _holding_symbols(getattr(np, name)) for name in ("array", "asarray", "zeros", "zeros_like", "ones")}
    | {"empty": _holding_symbols(np.zeros), "empty_like": _holding_symbols(np.zeros_like)}
    | {"sign": _each(lambda x: 1.0 if x > 0 else -1.0 if x < 0 else 0.0)}
    | {"heaviside": _each(lambda x, middle: 1.0 if x > 0 else 0.0 if x < 0 else middle, 2)}
)
_BY_IDENTITY = {
    id(getattr(home, name)): new for home, names in ((math, _MATH), (np, _NUMPY)) for name, new in names.items()
}
_BUILTINS = vars(builtins) | {"float": lambda x: x if isinstance(x, Symbol) else float(x)}
_INSTALLED = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))


class _Overlaid:
    """A module, with some names changed."""

    def __init__(self, module: types.ModuleType, names: dict[str, Any]) -> None:
        self._module, self._names = module, names

    def __getattr__(self, name: str) -> Any:
        return self._names[name] if name in self._names else getattr(self._module, name)


def _for_symbols(value: Any, done: dict[int, Any], own: bool = False) -> Any:
    """`value`, or a copy that sees versions of `math` and NumPy which take symbols. Libraries are left alone."""
    value = getattr(value, "py_func", value)
    if value is math or value is np:
        return _Overlaid(value, _MATH if value is math else _NUMPY)
    if isinstance(value, types.MethodType):
        return types.MethodType(_for_symbols(value.__func__, done, own), value.__self__)
    if isinstance(value, partial):
        return partial(_for_symbols(value.func, done, own), *value.args, **value.keywords)
    if not isinstance(value, types.FunctionType) or (value.__code__.co_filename.startswith(_INSTALLED) and not own):
        return _BY_IDENTITY.get(id(value), value)
    if id(value) not in done:
        names, cells = dict(value.__globals__), tuple(types.CellType() for _ in value.__closure__ or ())
        names["__builtins__"] = _BUILTINS
        copy = done[id(value)] = types.FunctionType(value.__code__, names, value.__name__, value.__defaults__, cells)
        copy.__kwdefaults__ = value.__kwdefaults__
        for name in names_in(value.__code__):
            if name in value.__globals__:
                names[name] = _for_symbols(names[name], done)
        for cell, old in zip(cells, value.__closure__ or (), strict=True):
            cell.cell_contents = _for_symbols(old.cell_contents, done)
    return done[id(value)]


def traced(function: Callable[..., Any], run: Callable[[Callable[..., Any], CodePath], Sequence[Any]]) -> list[str]:
    """The lines of a body that returns what `run(function, path)` does, on every path."""
    copy, count = _for_symbols(function, {}, own=True), 0

    def lines_from(given: list[bool], first: int) -> list[str]:
        nonlocal count
        if (count := count + 1) > _MOST_PATHS:
            raise Untraceable(f"it has more than {_MOST_PATHS} cases")
        path = CodePath(given)
        values = [written(value if isinstance(value, Symbol) else value * 1.0) for value in run(copy, path)]
        body = [f"return {', '.join(values)}"]
        asked = len(path.answers)
        for number in range(len(path.lines) - 1, first - 1, -1):  # from the end, so that each `if` wraps the rest
            if path.lines[number].startswith("if "):
                asked -= 1
                body = [*(f"    {line}" for line in body), *lines_from([*path.answers[:asked], False], number + 1)]
            body.insert(0, path.lines[number])
        return body

    return lines_from([], 0)
