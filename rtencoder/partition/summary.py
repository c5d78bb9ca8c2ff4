"""A partition in plain values, for `inspect` and for the server's `info`."""

from typing import Any

from rtencoder.partition.file import fingerprint
from rtencoder.partition.model import Partition, spell


def summarise(partition: Partition) -> dict[str, Any]:
    """What a person or a client may want to know, with nothing that JSON or msgpack cannot hold."""
    origin, orbits = partition.origin, partition.orbits
    return {
        "system": origin.name,
        "kind": origin.kind,
        "parameters": dict(origin.parameters),
        "labels": list(origin.labels),
        "fingerprint": fingerprint(partition),
        "alphabet": partition.alphabet,
        "horizon": partition.horizon,
        "template": {"matrix": [list(row) for row in partition.template.matrix], "layers": list(partition.template.layers)},
        "resolution": partition.resolution,
        "low": partition.frame.low.tolist(),
        "width": partition.frame.width.tolist(),
        "reference_points": partition.reference_points.tolist(),
        "reference_symbols": partition.reference_symbols.tolist(),
        "shift_sizes": [len(shift.points) for shift in partition.shifts],
        "orbits": len(orbits),
        "periodic_points": len(orbits.points),
        "max_period": int(orbits.periods.max()),
        "forbidden_words": [spell(word) for word in partition.forbidden],
    }
