"""A partition's record of what made it. It holds no time and no path, so the same command gives the same bytes."""

import hashlib
from dataclasses import asdict, replace

import numpy as np
from numpy.typing import ArrayLike

from offline.options import Options
from rtencoder import __version__
from rtencoder.partition.model import Partition, Provenance


def with_provenance(
    partition: Partition, options: Options | None, samples: ArrayLike | None = None, **others: object
) -> Partition:
    """Return the partition with a record of the version, the options, the `others` and a hash of the `samples`.

    Any of the `others` that is None or empty is left out. The hash is of the numbers, whatever file held them.
    """
    given = {name: text for name, value in (asdict(options or Options()) | others).items() if (text := _text(value))}
    digest = "" if samples is None else hashlib.sha256(np.ascontiguousarray(samples, dtype="<f8").data).hexdigest()
    return replace(partition, provenance=Provenance(__version__, given, digest))


def _text(value: object) -> str:
    """Return a setting as text. Equal numbers give the same text, whatever their types."""
    if isinstance(value, dict):
        return " ".join(f"{name}:{_text(one)}" for name, one in value.items())
    if isinstance(value, list | tuple | np.ndarray):
        return " ".join(map(_text, value))
    if isinstance(value, int | float | np.number) and not isinstance(value, bool):
        return repr(float(value)).removesuffix(".0")
    return "" if value is None else str(value)
