"""Summaries of a partition, for `inspect` and for the server's `info`."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from rtencoder.common.shown import shown, shown_lines
from rtencoder.equations.definition import function_of
from rtencoder.equations.formula import Formula
from rtencoder.partition.file import fingerprint, front_end_values
from rtencoder.partition.fit import Fit, fit_values
from rtencoder.partition.model import Partition

_LISTS = "channels", "values"  # the rows that have a line for each item


def summarise(partition: Partition) -> dict[str, Any]:
    """Return the main facts about a partition, as plain values that JSON or msgpack can hold."""
    origin, orbits, front = partition.origin, partition.orbits, partition.front_end
    template = partition.template
    return {
        "system": origin.name,
        "kind": origin.kind,
        "parameters": dict(origin.parameters),
        "labels": list(origin.labels),
        "fingerprint": fingerprint(partition),
        "alphabet": partition.alphabet,
        "horizon": partition.horizon,
        "template": template and {"matrix": [list(row) for row in template.matrix], "layers": list(template.layers)},
        "evidence": list(partition.evidence),
        "marks": partition.self_check and partition.self_check.values(),
        "warnings": partition.warnings,
        "plane": origin.plane and {**asdict(origin.plane), "dt": origin.dt},
        "resolution": partition.resolution,
        "low": partition.frame.low.tolist(),
        "width": partition.frame.width.tolist(),
        "reference_points": partition.reference_points.tolist(),
        "reference_symbols": partition.reference_symbols.tolist(),
        "shift_sizes": [len(shift.points) for shift in partition.shifts],
        "orbits": len(orbits),
        "periodic_points": len(orbits.points),
        "max_period": int(orbits.periods.max()),
        "forbidden_words": partition.forbidden_words,
        "front_end": {key: value for key, value in front_end_values(front).items() if key != "taps"} if front else None,
        "variables": list(_variables(partition)) or None,
        "fit": partition.fit and fit_values(partition.fit),
        "provenance": partition.provenance and asdict(partition.provenance),
    }


def describe(partition: Partition) -> str:
    """Return a summary of the partition as a table of text, for a person to read."""
    return "\n".join(f"{name:<18}{value}".replace("\n", "\n" + " " * 18) for name, value in rows_of(partition).items())


def rows_of(partition: Partition) -> dict[str, str]:
    """Return the text of each row of `describe`, by its heading."""
    origin, orbits, frame = partition.origin, partition.orbits, partition.frame
    words = partition.forbidden_words
    spans = zip(origin.labels, frame.low, frame.low + frame.width, strict=True)
    rows = {
        "system": ", ".join([origin.name, *(f"{name} = {value:g}" for name, value in origin.parameters.items())]),
        "section": ", ".join(f"{label} from {low:.4g} to {high:.4g}" for label, low, high in spans),
        "plane": f"{origin.plane}, dt={origin.dt}" if origin.plane else "",
        "axes": str(origin.axes[:2]) if origin.axes else "",
        "equations": f"in {', '.join(_variables(partition))}" if partition.equations else "",
        "template": f"{partition.alphabet} branches, {partition.template}"
        if partition.template
        else f"none found; {partition.alphabet} symbols",
        "names rest on": ", ".join(partition.evidence),
        "orbits": f"{len(orbits)} up to period {orbits.periods.max()}, with {len(orbits.points)} points",
        "resolution": f"{partition.resolution:.2g} widths",
        "horizon": str(partition.horizon),
        "reference points": ", ".join(f"{len(shift.points)} (shift {n})" for n, shift in enumerate(partition.shifts)),
        "forbidden words": " ".join(words[:6]) + (f" and {len(words) - 6} more" if len(words) > 6 else "")
        or "none known",
    }
    if front := partition.front_end:
        rows["front end"] = (
            f"reads {', '.join(front.columns)}; a point comes {front.delay + front.stride} samples late at most"
            + "; it follows the drive" * bool(front.memory)
        )
    if partition.fit:
        rows |= {"system": origin.name} | _fit_rows(partition.fit, origin.parameters)
    if check := partition.self_check:
        rows["own check"] = f"{check}, on {check.cycles} fresh cycles"
    if made := partition.provenance:
        rows["made by"] = ", ".join([f"rtencoder {made.version}", *map("=".join, made.options.items())])
        rows["samples' hash"] = made.recording
    rows["warning"] = "; ".join(partition.warnings)
    return {name: (shown_lines if name in _LISTS else shown)(value) for name, value in rows.items() if value}


def _variables(partition: Partition) -> tuple[str, ...]:
    """Return the names of the state variables in the partition's equations, or nothing if it carries none."""
    field = partition.equations and function_of(partition.equations)
    return field.variables[-len(field.outputs) :] if isinstance(field, Formula) else ()


def _fit_rows(fit: Fit, parameters: Mapping[str, float]) -> dict[str, str]:
    def stated(name: str, value: float) -> str:
        if name not in fit.errors:
            return f"{name} = {value:g}, held"
        loose = "; the recording cannot fix it, so it leans on its starting value" * (name in fit.unfixed)
        return f"{name} = {value:.5g} ± {fit.errors[name]:.2g}{loose}"

    lagging = f", of which all but {fit.shortest_delay} may be the oscillator's own lag" * (
        fit.shortest_delay != fit.delay
    )
    channels = (shown(f"{c.column} = {c.gain:.5g} × {c.signal} {c.offset:+.5g}, ± {c.noise:.2g}") for c in fit.channels)
    return {
        "fitted to": f"{fit.recording}, at {fit.cycle:.5g} samples a cycle and a time of {fit.lapse:.5g} a sample",
        "channels": "\n".join(channels),
        "learned": fit.learned,
        "input": "" if fit.delay is None else f"u acts with a delay of {fit.delay} sample(s){lagging}",
        "values": "\n".join(shown(stated(*pair)) for pair in parameters.items()),
        "on unseen cycles": f"errors of {fit.innovations:.1%} a sample ahead, and {fit.forecast:.1%} a cycle ahead",
        "error margins": f"{fit.border_error:.2g} widths round the border, and {fit.sigmas:g} σ round each point",
    }
