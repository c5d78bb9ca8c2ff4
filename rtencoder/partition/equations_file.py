"""A system's equations in a partition file. They are data: numbers, and operations from a closed list."""

import keyword
import math
from dataclasses import replace
from typing import Any

import numpy as np

from rtencoder.equations.definition import MOST_VARIABLES, Autonomous, Driven, Map, System, function_of, functions_of
from rtencoder.equations.formula import Formula, Node
from rtencoder.equations.operations import CONSTANT, OPERATIONS, TABLE, TABLE_SLOPE, Curve
from rtencoder.partition.fields import Fields

# The format's limits, for all of a system's formulas together. They bound the time that a file takes to compile.
MOST_OPERATIONS, MOST_TABLE_POINTS, MOST_PARAMETERS, MOST_SIGNALS = 4096, 1 << 16, 1024, 64
_MOST_STEPS = 1 << 20
_KINDS: dict[str, type[System]] = {"autonomous": Autonomous, "driven": Driven, "map": Map}


def why_not_data(system: System) -> str:
    """Return the reason why a traced system cannot be stored in a file, or an empty string if it can."""
    formulas = [one for one in functions_of(system) if isinstance(one, Formula) and one.is_traced]
    if len(formulas) < len(functions_of(system)):
        return "a function of it could not be traced"
    nodes = [node for formula in formulas for node in formula.nodes]
    sizes = {
        "operations": (len(nodes), MOST_OPERATIONS),
        "points in tables": (
            sum(len(curve.xs) for formula in formulas for curve in _curves(formula)),
            MOST_TABLE_POINTS,
        ),
        "parameters": (len(formulas[0].defaults), MOST_PARAMETERS),
        "signals": (len(getattr(system, "signals", None) or ()), MOST_SIGNALS),
    }
    beyond = (f"it has {size} {what}, and the limit is {most}" for what, (size, most) in sizes.items() if size > most)
    return next(beyond, "")


def equations_values(system: System) -> dict[str, Any]:
    """Return a system as plain values for a file. An autonomous flow's section and step are stored in the origin."""
    values = {
        "kind": next(name for name, kind in _KINDS.items() if isinstance(system, kind)),
        "field": _formula_values(function_of(system)),
        "start": np.ravel(system.start).astype(float).tolist(),
    }
    if not isinstance(system, Map):
        values["signals"] = {str(name): _formula_values(one) for name, one in (system.signals or {}).items()}
    if not isinstance(system, Autonomous):
        values["labels"] = list(system.labels)
    if isinstance(system, Driven):
        values["period"] = _formula_values(system.period) if callable(system.period) else float(system.period)
        values |= {"steps": math.ceil(max(1, system.steps)), "half_turn": bool(system.half_turn)}
        values |= {key: _formula_values(one) for key in ("to_section", "from_section") if (one := getattr(system, key))}
        values |= {key: list(map(float, ends)) for key in ("wrap_x", "wrap_y") if (ends := getattr(system, key))}
    return values


def _curves(formula: Formula) -> list[Curve]:
    return list(dict.fromkeys(node.detail for node in formula.nodes if node.operation in (TABLE, TABLE_SLOPE)))


def _formula_values(formula: Any) -> dict[str, Any]:
    curves = _curves(formula)

    def plain(node: Node) -> list[Any]:
        detail = (
            [] if node.detail is None else [node.detail if node.operation == CONSTANT else curves.index(node.detail)]
        )
        return [node.operation, *node.arguments, *detail]

    return {
        "inputs": list(formula.inputs),
        "defaults": list(formula.defaults),
        "nodes": list(map(plain, formula.nodes)),
        "outputs": list(formula.outputs),
        "tables": [{"points": np.transpose(curve).astype("<f8").tobytes()} for curve in curves],
    }


def read_equations(top: Fields, section_size: int) -> System:
    """Read a system whose section states have `section_size` coordinates, validating it so that it must compile."""
    equations = top.map("equations")
    kind = _KINDS.get(equations.get("kind", str))
    equations.require("kind", kind, f"must be one of {', '.join(_KINDS)}")
    size = section_size + (kind is Autonomous)
    equations.require("kind", size <= (2 if kind is Map else MOST_VARIABLES), "does not allow so many variables")
    start = tuple(equations.items("start", float, size))
    equations.require("start", np.isfinite(start).all(), "must be finite")
    field = _formula(equations, "field", size + (kind is Driven), size)
    system: System
    if kind is Map:
        system = Map(step=field, start=start, labels=tuple(equations.items("labels", str, 2)))
    else:
        named = equations.map("signals")
        equations.require("signals", all(type(name) is str for name in named.values), "must be named by strings")
        signals = {name: _formula(named, name, size, 1, has_parameters=False) for name in named.values} or None
        system = Autonomous(field=field, start=start, signals=signals)
        if kind is Driven:
            system = replace(_driven(equations, field, start), signals=signals)
    top.require("equations", not (cause := why_not_data(system)), f"are too large: {cause}")
    return system


def _driven(equations: Fields, field: Formula, start: tuple[float, ...]) -> Driven:
    size, period = len(start), equations.values.get("period")
    if isinstance(period, dict):
        period = _formula(equations, "period", None, 1, has_parameters=False)
        equations.require("period", set(period.inputs) <= set(field.parameters), "must take only parameters")
    else:
        period = equations.number("period", 1e-300)
    more: dict[str, Any] = {}
    if {"to_section", "from_section"} & set(equations.values):
        more = {
            key: _formula(equations, key, size, size, has_parameters=False) for key in ("to_section", "from_section")
        }
    for key in {"wrap_x", "wrap_y"} & set(equations.values):
        low, high = more[key] = tuple(equations.items(key, float, 2))
        equations.require(key, -1e100 < low < high < 1e100, "must be a lower and a higher bound")
    return Driven(
        field=field,
        period=period,
        start=start,
        steps=equations.count("steps", 1, _MOST_STEPS),
        half_turn=equations.get("half_turn", bool),
        labels=tuple(equations.items("labels", str, size)),
        **more,
    )


def _formula(owner: Fields, key: str, variables: int | None, outputs: int, has_parameters: bool = True) -> Formula:
    """Read and validate the formula under `key`. Unless `variables` is None, it must have that many variables."""
    formula = owner.map(key)
    inputs, defaults = formula.items("inputs", str), formula.items("defaults", float, None if has_parameters else 0)
    are_names = all(name.isidentifier() and not keyword.iskeyword(name) for name in inputs)
    formula.require("inputs", are_names and len(set(inputs)) == len(inputs), "must be different names")
    formula.require("inputs", variables in (None, len(inputs) - len(defaults)), f"must have {variables} variables")
    formula.require("defaults", np.isfinite(defaults).all(), "must be finite")
    curves = list(map(_curve, formula.maps("tables")))
    nodes = [
        _node(formula, item, number, curves) for number, item in enumerate(formula.items("nodes", list), len(inputs))
    ]
    ends = formula.items("outputs", int, outputs)
    formula.require("outputs", all(0 <= end < len(inputs) + len(nodes) for end in ends), "must number inputs or nodes")
    return Formula("field", tuple(inputs), tuple(defaults), tuple(nodes), tuple(ends))


def _curve(table: Fields) -> Curve:
    xs, ys = table.array("points", "<f8", 2).T
    table.require("points", 2 <= len(xs) <= MOST_TABLE_POINTS, f"must be from 2 to {MOST_TABLE_POINTS}")
    with np.errstate(all="ignore"):
        table.require(
            "points", (np.diff(xs) > 0).all() and np.isfinite(np.diff(ys) / np.diff(xs)).all(), "must rise in x"
        )
    return Curve(tuple(xs.tolist()), tuple(ys.tolist()))


def _node(formula: Fields, item: list[Any], number: int, curves: list[Curve]) -> Node:
    def require(holds: object, rule: str) -> None:
        formula.require("nodes", holds, f"has a fault at number {number}: {rule}")

    name, *rest = item or [None]
    require(type(name) is str and name in (*OPERATIONS, CONSTANT, TABLE, TABLE_SLOPE), f"{name!r:.40} is no operation")
    if name == CONSTANT:
        require(len(rest) == 1 and type(rest[0]) is float, "a constant is one float")
        return Node(CONSTANT, (), math.nan if math.isnan(rest[0]) else rest[0])
    is_table = name not in OPERATIONS
    count = 2 if is_table else OPERATIONS[name].arity
    require(len(rest) == count and all(type(one) is int for one in rest), f"{name} takes {count} whole numbers")
    require(not is_table or 0 <= rest[1] < len(curves), "there is no such table")
    arguments = tuple(rest[:1] if is_table else rest)
    require(all(0 <= one < number for one in arguments), "an argument must come before its operation")
    return Node(name, arguments, curves[rest[1]] if is_table else None)
