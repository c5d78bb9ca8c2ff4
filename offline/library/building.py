"""`rtencoder.build`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from warnings import warn

from numpy.typing import ArrayLike

from offline import chain
from offline.options import Options
from offline.progress import Progress, watched
from offline.recordings.choices import Choices
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import Partition
from rtencoder.systems.catalogue import SystemLike


def build(
    system: SystemLike | None = None,
    parameters: Mapping[str, float] | None = None,
    options: Options | None = None,
    *,
    recording: ArrayLike | None = None,
    signals: Sequence[str] = (),
    fixed: Sequence[str] = (),
    joins: Sequence[int] = (),
    choices: Choices | None = None,
    orbits: Sequence[ArrayLike] | None = None,
) -> Partition:
    """The partition of a system, of a recording's samples, or of the system fitted to those.

    It shows its progress in a notebook or a terminal. The partition carries the system's equations.
    """
    with watched() as progress:
        partition = build_any(
            system,
            recording,
            parameters,
            options,
            choices,
            progress,
            signals=signals,
            fixed=fixed,
            joins=joins,
            orbits=orbits,
        )
    for warning in (*progress.notes, *partition.warnings):
        warn(warning, RuntimeWarning, stacklevel=2)
    return replace(partition, system=system)


def build_any(
    system: SystemLike | None,
    samples: ArrayLike | None,
    parameters: Mapping[str, float] | None,
    options: Options | None,
    choices: Choices | None,
    progress: Progress,
    **more: Any,
) -> Partition:
    """`more` holds keywords of the three builders. One that is empty is left out, and any other must apply."""
    more = {
        key: value for key, value in more.items() if value is not None and (not hasattr(value, "__len__") or len(value))
    }

    def only(*allowed: str) -> dict[str, Any]:
        if misplaced := [key for key in more if key not in (*allowed, "journal", "rate")]:
            raise RtencoderError(f"{misplaced[0]} does not apply to this kind of build")
        return {key: value for key, value in more.items() if key in allowed}

    if system is not None and choices not in (None, Choices()):
        raise RtencoderError("choices are for a recording with no system")
    if system is not None and samples is None:
        return chain.build(system, parameters, options, progress=progress, **only("orbits", "journal"))
    if samples is None or (parameters and system is None):
        raise RtencoderError("give a system, a recording, or both; parameters need a system")
    if system is not None:  # scipy.signal takes a second to load
        from offline.fitting.chain import build_fitted

        given = only("signals", "fixed", "joins", "name", "columns", "rate", "journal")
        return build_fitted(system, samples, parameters, options, progress=progress, **given)
    from offline.recordings.chain import build_recording

    partition = build_recording(samples, choices, options, progress=progress, **only("joins", "name", "columns"))
    rate = {"rate": more["rate"]} if "rate" in more else {}
    return replace(partition, origin=replace(partition.origin, parameters={**partition.origin.parameters, **rate}))
