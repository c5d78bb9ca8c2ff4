"""A formula as a C function in single precision. No name or text of the formula's own goes into it."""

from collections import Counter
from collections.abc import Sequence

from rtencoder.equations.formula import Formula, Node
from rtencoder.equations.operations import CONSTANT, OPERATIONS, TABLE, TABLE_SLOPE
from rtencoder.firmware.source import literal, table

_C_TEMPLATES = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "absolute": "fabsf({})",
    "floor": "floorf({})",
    "sqrt": "own_sqrt({})",
    "minimum": "own_min({}, {})",
    "maximum": "own_max({}, {})",
    "less": "{} < {} ? 1.0f : 0.0f",
    "less_equal": "{} <= {} ? 1.0f : 0.0f",
    "equal": "{} == {} ? 1.0f : 0.0f",
    "select": "{} != 0.0f ? {} : {}",
}
_COMPARISONS = {"less": "{} < {}", "less_equal": "{} <= {}", "equal": "{} == {}"}
_LIBRARY_CALL_COST = 40  # the number of operations that a call of libm counts as


def c_function(name: str, head: str, formula: Formula, inputs: Sequence[str], outputs: Sequence[str]) -> str:
    """Return the C definition of a formula. `head` is its declaration, with {} for the `name`.

    The `inputs` are C expressions, and the `outputs` are statements with {} for the value.
    """
    names = dict(enumerate(inputs))
    nodes = dict(enumerate(formula.nodes, len(inputs)))
    uses = Counter([*formula.outputs, *(number for node in formula.nodes for number in node.arguments)])
    inlined = {inner for node in formula.nodes if (inner := _inlined_argument(node, nodes, uses)) is not None}
    lines = list[str]()
    curves = []
    for number, node in nodes.items():
        if node.operation == CONSTANT:
            names[number] = f"({literal(node.detail)})" if node.detail < 0 else literal(node.detail)
        elif number not in inlined:
            if node.operation in (TABLE, TABLE_SLOPE):
                curves.append(table("float", curve := f"{name}_curve_{number}", list(zip(*node.detail, strict=True))))
                slope = int(node.operation == TABLE_SLOPE)
                value = f"own_curve({curve}, {len(node.detail.xs)}, {names[node.arguments[0]]}, {slope})"
            else:
                value = _expression(node, _inlined_argument(node, nodes, uses), nodes, names)
            names[number] = f"v{len(lines)}"
            lines.append(f"const float {names[number]} = {value};")
    arguments = dict.fromkeys(one.partition("[")[0] for one in inputs)
    used = {inputs[number].partition("[")[0] for number in uses if number < len(inputs)}
    lines += [f"(void){argument};" for argument in arguments if argument not in used]
    lines += [statement.format(names[number]) for statement, number in zip(outputs, formula.outputs, strict=True)]
    body = "".join(f"    {line}\n" for line in lines)
    return "".join(curve.text for curve in curves) + f"static inline {head.format(name)}\n{{\n{body}}}\n"


def operation_count(formula: Formula) -> int:
    """Return about how many floating-point operations one evaluation of a formula takes."""
    library = [one in (TABLE, TABLE_SLOPE) or one not in _C_TEMPLATES for one, _, _ in formula.nodes if one != CONSTANT]
    return len(library) + (_LIBRARY_CALL_COST - 1) * sum(library)


def _inlined_argument(node: Node, nodes: dict[int, Node], uses: Counter[int]) -> int | None:
    """Return the argument that is written within this node's expression, if there is one.

    It is a product that only this sum uses, or a comparison that only this selection uses.
    """
    wanted = {"add": ["multiply"], "subtract": ["multiply"], "select": list(_COMPARISONS)}.get(node.operation, [])
    candidates = node.arguments[:1] if node.operation == "select" else node.arguments[::-1]
    return next((one for one in candidates if uses[one] == 1 and one in nodes and nodes[one].operation in wanted), None)


def _expression(node: Node, inner: int | None, nodes: dict[int, Node], names: dict[int, str]) -> str:
    """Return a node's C expression. If the argument `inner` is a product, the two become a fused multiply-add."""
    if inner is None:
        given = [names[number] for number in node.arguments]
        form = _C_TEMPLATES.get(node.operation)
        return form.format(*given) if form else f"{OPERATIONS[node.operation].in_libm}f({', '.join(given)})"
    a, b = (names[number] for number in nodes[inner].arguments)
    others = [names[number] for number in node.arguments if number != inner]
    if node.operation == "select":
        return f"{_COMPARISONS[nodes[inner].operation].format(a, b)} ? {others[0]} : {others[1]}"
    signs = ("", "") if node.operation == "add" else ("-", "") if inner == node.arguments[1] else ("", "-")
    return f"own_fma({signs[0]}{a}, {b}, {signs[1]}{others[0]})"
