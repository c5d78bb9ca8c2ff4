"""C text: numbers and tables, and one header from the files of `c/`.

In those files a public name begins with `rte_`, and any other with `own_`. A header gives the first the user's prefix,
and the others its role too, so that an observer and a driver can stand side by side.
"""

import re
import textwrap
from collections.abc import Iterable, Mapping
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from rtencoder import __version__
from rtencoder.common.errors import RtencoderError
from rtencoder.export.header import about_lines, check_prefix
from rtencoder.partition.model import Partition

_INCLUDE = re.compile(r'^#include "(\w+\.h)"\n', re.MULTILINE)
_BYTES = {"float": 4, "uint8_t": 1, "uint16_t": 2, "uint32_t": 4}


class Firmware(NamedTuple):
    """The text of a header, with estimates of the bytes and floating-point operations that it needs."""

    text: str
    flash: int
    memory: int
    operations: int  # for each sample, in the interrupt
    planning: int = 0  # operations for each sample, outside the interrupt


class TableDefinition(NamedTuple):
    """The C definition of a table, with its size in bytes."""

    text: str
    size: int


def literal(value: Any) -> str:
    """Return the C literal of a float in single precision, of an integer, or of a nested sequence of those."""
    if isinstance(value, bool | int | np.integer | np.bool_):
        return str(int(value))
    if not isinstance(value, float | np.floating):
        return "{" + ", ".join(map(literal, value)) + "}"
    with np.errstate(over="ignore"):
        single = np.float32(value)
    if not np.isfinite(single):
        raise RtencoderError(f"the number {value:g} does not fit single precision; scale the equations' units")
    return f"{single!s}f" if abs(single) >= np.finfo(np.float32).tiny else "0.0f"


def constants(values: Iterable[tuple[str, Any, str]]) -> str:
    """Return a #define for each (name, value, comment)."""
    lines = []
    for name, value, comment in values:
        text = value if isinstance(value, str) else literal(value)
        lines.append(f"#define {name} {f'({text})' if text[0] == '-' else text}" + f" /* {comment} */" * bool(comment))
    return "\n".join(lines) + "\n"


def table(kind: str, name: str, values: Any, item_bytes: int = 0) -> TableDefinition:
    """Define a constant array of the C type `kind`.

    For a struct, give its size as `item_bytes`, and tuples as items.
    """
    shape = (len(values),) if item_bytes else np.shape(values)
    items = [literal(item) for item in values]
    wrap = textwrap.TextWrapper(116, initial_indent=" " * 4, subsequent_indent=" " * 4, break_on_hyphens=False)
    body = ", ".join(items)
    if len(body) > 60:
        body = "\n" + (",\n".join(map(wrap.fill, items)) if item_bytes or len(shape) > 1 else wrap.fill(body)) + "\n"
    text = f"static const {kind} {name}{''.join(f'[{side}]' for side in shape)} = {{{body}}};\n"
    return TableDefinition(text, int(np.prod(shape)) * (item_bytes or _BYTES[kind]))


def assemble_header(partition: Partition, role: str, prefix: str, generated: Mapping[str, str]) -> str:
    """Return the header for `role`, "driver" or "observer", with every include expanded and the prefix applied.

    `generated` holds the text of the included files that are not in `c/`.
    """
    check_prefix(prefix)

    def text_of(name: str) -> str:
        text = generated.get(name) or (files("rtencoder.firmware") / "c" / name).read_text(encoding="ascii")
        return _INCLUDE.sub(lambda include: text_of(include[1]).rstrip() + "\n\n", text)

    names = {"rte_": f"{prefix}_", "own_": f"{prefix}_{role}_"}
    names |= {old.upper(): new.upper() for old, new in names.items()}
    code = re.sub(r"\b(rte|own|RTE|OWN)_", lambda found: names[found[0]], text_of(f"{role}_manual.h"))
    about = "".join(f" * {line}\n" for line in about_lines(partition))
    return f"/* The {role} of a chaotic oscillator, exported by rtencoder {__version__}.\n{about} */\n{code}"
