"""The partition file: one msgpack map of plain values, sealed with a checksum. See docs/file-format.md."""

import hashlib
import os
from dataclasses import asdict
from typing import Any

import msgpack
import numpy as np

from rtencoder.common import unpacking
from rtencoder.common.arrays import Array, Bytes, Floats
from rtencoder.common.atomic import replacing
from rtencoder.common.errors import RtencoderError
from rtencoder.equations.definition import MOST_VARIABLES, Autonomous
from rtencoder.partition.equations_file import equations_values, read_equations, why_not_data
from rtencoder.partition.fields import Fields
from rtencoder.partition.fit import fit_values, read_fit
from rtencoder.partition.model import (
    MAX_ALPHABET,
    MAX_HORIZON,
    SUPPORT_SIDE,
    Frame,
    FrontEnd,
    Orbits,
    Origin,
    Partition,
    Provenance,
    Recorded,
    Shift,
    Template,
    spell,
)
from rtencoder.partition.plane import Plane, Vector, is_basis
from rtencoder.partition.self_check import SelfCheck

FORMAT = "rtencoder-partition"
VERSION = 5
_DIGEST = 32  # bytes; the checksum is the file's last value, and covers all that comes before it
_MAX_BYTES = 1 << 28


def save(partition: Partition, path: str | os.PathLike[str]) -> None:
    """Write `partition` to `path`, atomically. Equal partitions give equal bytes."""
    data = dumps(partition)
    loads(data)  # never write what could not be read back
    with replacing(path) as file:
        file.write(data)


def load(path: str | os.PathLike[str]) -> Partition:
    """Read and validate a partition file. It holds only values, so no code in it can run."""
    try:
        with open(path, "rb") as file:
            return loads(file.read(_MAX_BYTES))
    except OSError as error:
        raise RtencoderError(f"cannot read {os.fspath(path)}: {error.strerror}") from error
    except RtencoderError as error:
        raise RtencoderError(f"{os.fspath(path)}: {error}") from None


def fingerprint(partition: Partition) -> str:
    """A short name by which two programs can tell that they hold the same partition."""
    return hashlib.sha256(_bin(partition.reference_points, "<f8") + _bin(partition.symbols, "u1")).hexdigest()[:12]


def dumps(partition: Partition) -> bytes:
    """The bytes of the file."""
    origin, front, template, check = partition.origin, partition.front_end, partition.template, partition.self_check
    plane = {"plane": asdict(origin.plane), "dt": float(origin.dt)} if origin.plane else {}
    findings: dict[str, Any] = {"evidence": partition.evidence} if partition.evidence else {}
    findings |= {"marks": check.values(), "warnings": partition.warnings} if check else {}
    # The lowest version that can hold the content is written, so that an old file keeps its version.
    version = 2 if plane or findings or not template else 1
    if recorded := partition.recorded:
        points = {"fitted": _bin(recorded.fitted, "<f8"), "held_out": _bin(recorded.held_out, "<f8")}
        findings |= {"recorded": points, "warnings": partition.warnings}
    if recorded or (front and (front.memory or front.outside)):
        version = 3
    if partition.fit:
        version, findings["fit"] = 4, fit_values(partition.fit)
    hidden, frame = (
        partition.orbits.states[:, 2:],
        {"low": partition.frame.low.tolist(), "width": partition.frame.width.tolist()},
    )
    if hidden.size:
        version, frame["hidden"] = 5, list(partition.frame.hidden)
    if partition.equations and not why_not_data(partition.equations):
        version, findings["equations"] = 5, equations_values(partition.equations)
    if partition.provenance:
        findings["provenance"] = asdict(partition.provenance)
    return seal({
        "format": FORMAT,
        "version": version,
        "origin": {
            "kind": origin.kind,
            "name": origin.name,
            "parameters": {name: float(value) for name, value in origin.parameters.items()},
            "labels": list(origin.labels),
            "refinement": origin.refinement,
            **plane,
            **({"axes": origin.axes} if origin.axes else {}),
        },
        **findings,
        "template": {"matrix": template.matrix, "layers": template.layers} if template else None,
        "resolution": float(partition.resolution),
        "frame": frame,
        "shifts": [
            {"points": _bin(s.points, "<f8"), "symbols": _bin(s.symbols, "u1"), "circles": _bin(s.circles, "<f8")}
            for s in partition.shifts
        ],
        "support": np.packbits(partition.support).tobytes(),
        "forbidden": [spell(word) for word in partition.forbidden],
        "orbits": {
            "periods": partition.orbits.periods.tolist(),
            "points": _bin(partition.orbits.points, "<f8"),
            "symbols": _bin(partition.symbols, "u1"),
            **({"hidden": _bin(hidden, "<f8")} if hidden.size else {}),
        },
        **({"front_end": front_end_values(front) | {"taps": _bin(front.taps, "<f8")}} if front else {}),
    })  # fmt: skip


def front_end_values(front: FrontEnd) -> dict[str, Any]:
    """Return a front end's fields as a dict, without `memory` and `outside` if they are unused."""
    return {key: value for key, value in vars(front).items() if key not in ("memory", "outside") or value}


def seal(content: dict[str, Any]) -> bytes:
    """Pack `content`, with the checksum as its last value."""
    body: bytes = msgpack.packb({**content, "checksum": bytes(_DIGEST)})[:-_DIGEST]
    return body + hashlib.sha256(body).digest()


def loads(data: bytes) -> Partition:
    """The partition in the bytes of a file."""
    ours = FORMAT.encode() in data[:64]
    try:
        content = unpacking.unpack(data)
    except unpacking.TooManyValues as error:
        raise RtencoderError(f"not a sound partition file: {error}") from None
    except (ValueError, TypeError, msgpack.UnpackException):
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise RtencoderError(
            "the file is truncated or corrupt" if ours else "not a partition file" if data else "the file is empty"
        )
    version = content.get("version")
    if type(version) is int and version > VERSION:
        raise RtencoderError(
            f"format version {version} is newer than this release reads ({VERSION}); upgrade rtencoder"
        )
    if hashlib.sha256(data[:-_DIGEST]).digest() != data[-_DIGEST:]:
        raise RtencoderError("the file is corrupt: its checksum does not match")
    try:
        return _partition(Fields(content))
    except RtencoderError as error:
        raise RtencoderError(f"invalid partition: {error}") from None


def _bin(values: Array, dtype: str) -> bytes:
    return np.asarray(values, dtype=dtype).tobytes()


def _partition(top: Fields) -> Partition:
    has_template = top.count("version", 1, VERSION) == 1 or top.values.get("template") is not None
    template, frame = _template(top.map("template")) if has_template else None, _frame(top.map("frame"))

    orbits = top.map("orbits")
    points, symbols = _named_points(orbits, frame, template.branches if template else MAX_ALPHABET)
    alphabet = template.branches if template else int(symbols.max()) + 1
    orbits.require("symbols", alphabet >= 2, "must not all be 0")
    periods = orbits.items("periods", int)
    orbits.require(
        "periods", min(periods, default=0) > 0 and sum(periods) == len(points), "do not add up to the points"
    )

    states, size = points, len(frame.scale)
    if frame.hidden:
        hidden = orbits.array("hidden", "<f8", size - 2)
        orbits.require("hidden", len(hidden) == len(points), "must have a row for each point")
        states = np.hstack([points, hidden])
    origin = _origin(top.map("origin"), size)
    equations = read_equations(top, size) if "equations" in top.values else None
    top.require(
        "equations", not equations or isinstance(equations, Autonomous) == bool(origin.plane), "do not fit the origin"
    )

    shifts = []
    for shift in top.maps("shifts"):
        circles = shift.array("circles", "<f8", 3)
        shift.require("circles", (circles[:, 2] >= 0).all() and (np.abs(circles) < 1e3).all(), "are out of range")
        shifts.append(Shift(*_named_points(shift, frame, alphabet), circles))
    top.require("shifts", 1 <= len(shifts) <= MAX_HORIZON + 1, f"must have from 1 to {MAX_HORIZON + 1} items")

    bits = np.unpackbits(top.array("support", "u1")).astype(bool)
    top.require("support", len(bits) == SUPPORT_SIDE**2, f"must have {SUPPORT_SIDE}² bits")
    support = bits.reshape(SUPPORT_SIDE, SUPPORT_SIDE)
    top.require("support", support.sum() == support[1:-1, 1:-1].sum(), "must be clear along its rim")
    top.require("fit", not {"fit", "front_end"} <= set(top.values), "and front_end exclude each other")
    words, digits = top.items("forbidden", str), set(spell(tuple(range(alphabet))))
    top.require("forbidden", all(word and set(word) <= digits for word in words), "must be words in the alphabet")
    return Partition(
        origin=origin,
        frame=frame,
        template=template,
        orbits=Orbits(states, np.array(periods, dtype=np.int64)),
        symbols=symbols,
        shifts=tuple(shifts),
        support=support,
        forbidden=tuple(tuple(map(int, word)) for word in words),
        resolution=top.number("resolution", 0),
        front_end=_front_end(top.map("front_end")) if "front_end" in top.values else None,
        evidence=tuple(top.items("evidence", str)) if "evidence" in top.values else (),
        self_check=_self_check(top.map("marks")) if "marks" in top.values else None,
        recorded=_recorded(top, frame) if "recorded" in top.values else None,
        fit=read_fit(top.map("fit"), len(points), size + 1) if "fit" in top.values else None,
        equations=equations,
        provenance=_provenance(top.map("provenance")) if "provenance" in top.values else None,
    )


def _provenance(fields: Fields) -> Provenance:
    options = fields.map("options")
    fields.require("options", all(type(name) is str for name in options.values), "must be named by strings")
    values = {name: options.get(name, str) for name in options.values}
    return Provenance(fields.get("version", str), values, fields.get("recording", str))


def _recorded(top: Fields, frame: Frame) -> Recorded:
    recorded = top.map("recorded")
    runs = {key: recorded.array(key, "<f8", 2) for key in ("fitted", "held_out")}
    for key, run in runs.items():
        with np.errstate(over="ignore"):
            recorded.require(key, (np.abs(frame.to_unit(run)) < 1e3).all(), "lie far outside the frame")
    return Recorded(runs["fitted"], runs["held_out"], tuple(top.items("warnings", str)))


def _self_check(check: Fields) -> SelfCheck:
    exponent, ratio = check.number("exponent", 0), check.number("entropy_ratio")
    confused = check.number("confused", 0, 1) if "confused" in check.values else 0.0
    return SelfCheck(check.count("cycles", 1, 1 << 62), exponent, ratio, check.number("strays", 0, 1), confused)


def _rows(owner: Fields, key: str, rows: list[list[Any]], size: int) -> tuple[Vector, ...]:
    are_floats = all(len(row) == size and all(type(value) is float for value in row) for row in rows)
    owner.require(key, are_floats, f"must hold rows of {size} floats")
    return tuple(map(tuple, rows))


def _plane(plane: Fields, size: int) -> Plane:
    axes = _rows(plane, "axes", plane.items("axes", list, size), size + 1)
    (normal,) = _rows(plane, "normal", [plane.get("normal", list)], size + 1)
    found = Plane(normal, plane.number("level"), plane.get("rising", bool), axes)
    plane.require("normal", found.is_sound, "and the axes must be finite and independent")
    return found


def _front_end(front: Fields) -> FrontEnd:
    columns, period = front.items("columns", str), front.number("period", 0, 1e9)
    front.require("columns", 1 <= len(columns) <= 64, "must have from 1 to 64 items")
    front.require("period", period in (0, 1) or period >= 2, "must be 0, 1, or at least 2")
    taps = front.array("taps", "<f8", 3 * len(columns))
    front.require("taps", len(taps), "must not be empty")
    memory = front.number("memory", 2, 1e6) if "memory" in front.values else 0.0
    front.require("memory", not memory or 4 <= period <= len(taps), "needs a period from 4 samples to the taps' length")
    outside = front.items("outside", float, 2) if "outside" in front.values else None
    front.require("outside", not outside or outside[0] <= outside[1], "must be a lower and a higher bound")
    return FrontEnd(
        taps.reshape(3, -1, len(columns)),
        front.count("delay", 0, len(taps)),
        tuple(columns),
        period,
        front.number("phase", 0, period),
        front.number("level"),
        front.number("hysteresis", 0),
        front.count("stride", 1, len(taps)),
        memory,
        (outside[0], outside[1]) if outside else None,
    )


def _origin(origin: Fields, size: int) -> Origin:
    parameters, (x, y) = origin.map("parameters"), origin.items("labels", str, 2)
    origin.require("parameters", all(type(name) is str for name in parameters.values), "must be named by strings")
    kind = origin.get("kind", str)
    origin.require("kind", kind in ("preset", "user", "orbits", "recording"), f"is unknown: {kind!r}")
    values = {name: parameters.number(name) for name in parameters.values}
    plane, dt = (
        (_plane(origin.map("plane"), size), origin.number("dt", 1e-300)) if "plane" in origin.values else (None, 0.0)
    )
    axes = _rows(origin, "axes", origin.items("axes", list, size), size) if "axes" in origin.values else ()
    origin.require("axes", not axes or is_basis(axes), "must be finite and independent")
    return Origin(kind, origin.get("name", str), values, (x, y), origin.count("refinement", 1, 1024), plane, dt, axes)


def _template(template: Fields) -> Template:
    layers = template.items("layers", int)
    size = len(layers)
    template.require("layers", 2 <= size <= MAX_ALPHABET, f"must have from 2 to {MAX_ALPHABET} items")
    template.require("layers", len(set(layers)) == size and max(map(abs, layers)) < 1000, "must differ, and be small")
    rows = template.items("matrix", list, size)
    square = all(len(row) == size and all(type(t) is int and abs(t) < 1000 for t in row) for row in rows)
    template.require(
        "matrix", square and np.array_equal(rows, np.transpose(rows)), "must be symmetric, of small integers"
    )
    return Template(tuple(map(tuple, rows)), tuple(layers))


def _frame(frame: Fields) -> Frame:
    low, width = np.array(frame.items("low", float, 2)), np.array(frame.items("width", float, 2))
    frame.require("low", (np.abs(low) < 1e100).all(), "must be finite")
    frame.require("width", ((width > 1e-100) & (width < 1e100)).all(), "must be positive and finite")
    hidden = frame.items("hidden", float) if "hidden" in frame.values else []
    are_units = len(hidden) <= MOST_VARIABLES - 2 and all(1e-100 < unit < 1e100 for unit in hidden)
    frame.require("hidden", are_units, f"must be at most {MOST_VARIABLES - 2} positive widths")
    return Frame(low, width, tuple(hidden))


def _named_points(fields: Fields, frame: Frame, alphabet: int) -> tuple[Floats, Bytes]:
    points, symbols = fields.array("points", "<f8", 2), fields.array("symbols", "u1")
    fields.require("symbols", len(symbols) == len(points) > 0, "must be one for each point, and at least one")
    fields.require("symbols", symbols.max() < alphabet, f"must be below {alphabet}")
    with np.errstate(over="ignore"):
        fields.require("points", (np.abs(frame.to_unit(points)) < 1e3).all(), "lie far outside the frame")
    return points, symbols
