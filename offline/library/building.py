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
from offline.study.continuation import build_like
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
    inputs: ArrayLike | None = None,
    learn: bool | None = None,
    like: Partition | None = None,
) -> Partition:
    """Build the partition of a system, of a recording's samples, or of a system that is fitted to a recording.

    With `learn`, the equations are learned from the recording and any `inputs`. If a system is given too, a
    correction to its equations is learned.
    With `like`, the section and the orbits' names are continued from a partition at other parameters.
    Progress is shown in a notebook or a terminal. The partition carries the system's equations.
    """
    with watched() as progress:
        partition = build_any(
            system,
            recording,
            parameters,
            options,
            choices,
            progress,
            learn,
            inputs=inputs,
            signals=signals,
            fixed=fixed,
            joins=joins,
            orbits=orbits,
            like=like,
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
    learn: bool | None = None,
    **more: Any,
) -> Partition:
    """Choose the builder that suits the arguments, and return its partition.

    `more` holds keyword arguments of the four builders. An empty one is ignored. Any other that the chosen builder does
    not take is an error, except for `journal` and `rate`.
    """
    more = {key: value for key, value in more.items() if value is not None and (key == "inputs" or not _empty(value))}

    def only(*allowed: str) -> dict[str, Any]:
        if misplaced := [key for key in more if key not in (*allowed, "journal", "rate")]:
            raise RtencoderError(f"{misplaced[0]} does not apply to this kind of build")
        return {key: value for key, value in more.items() if key in allowed}

    if system is not None and choices not in (None, Choices()):
        raise RtencoderError("choices are for a recording with no system")
    if "inputs" in more and (learn is False or (learn is None and system is not None)):
        raise RtencoderError("only learning can use a recorded input; give --learn, or learn=True")
    if learn or "inputs" in more:
        if samples is None or choices not in (None, Choices()):
            raise RtencoderError("learning needs a recording, and takes no choices")
        if system is None and (parameters or "signals" in more or "fixed" in more):
            raise RtencoderError("parameters, signals and fixed need a system")
        from offline.learning.chain import build_learned

        given = only("inputs", "signals", "fixed", "joins", "name", "columns", "rate", "journal")
        return build_learned(samples, system, parameters, options, progress=progress, **given)
    if system is not None and samples is None and "like" in more:
        return build_like(system, parameters, options, progress, **only("like"))
    if system is not None and samples is None:
        return chain.build(system, parameters, options, progress=progress, **only("orbits", "journal"))
    if samples is None or (parameters and system is None):
        raise RtencoderError("give a system, a recording, or both; parameters need a system")
    if system is not None:  # scipy.signal takes a second to load
        from offline.fitting.chain import build_fitted

        given = only("signals", "fixed", "joins", "name", "columns", "rate", "journal")
        return build_fitted(system, samples, parameters, options, progress=progress, **given)
    from offline.library.unknown_equations import build_by_return_map, build_either_way

    given = only("joins", "name", "columns", "rate")
    if learn is False or choices not in (None, Choices()):
        return build_by_return_map(samples, choices, options, progress, **given)
    return build_either_way(samples, options, progress, **given)


def _empty(value: Any) -> bool:
    return hasattr(value, "__len__") and not len(value)
