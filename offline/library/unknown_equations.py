"""Building from a recording with no equations: by its return map, which is quick, or by learning where that fails."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from offline.options import Options
from offline.progress import Progress
from offline.recordings.chain import build_recording
from offline.recordings.choices import Choices
from offline.recordings.diagnosis import NAME_THE_EQUATIONS, NoReturnMap
from rtencoder.common.errors import RtencoderError
from rtencoder.partition.model import Partition


def build_by_return_map(
    samples: ArrayLike,
    choices: Choices | None,
    options: Options | None,
    progress: Progress,
    rate: float | None = None,
    **about: Any,
) -> Partition:
    """Build a recording's partition from its return map. `about` holds keyword arguments of `build_recording`."""
    partition = build_recording(samples, choices, options, progress=progress, **about)
    parameters = {**partition.origin.parameters, **({"rate": rate} if rate else {})}
    return replace(partition, origin=replace(partition.origin, parameters=parameters))


def build_either_way(samples: ArrayLike, options: Options | None, progress: Progress, **about: Any) -> Partition:
    """Build a recording's partition from its return map, and learn its equations if that fails or gives a warning.

    The learned partition is returned if it has no warning, or if the return map gave no partition at all.
    """
    plain, refusal = None, ""
    try:
        if not (plain := build_by_return_map(samples, None, options, progress, **about)).warnings:
            return plain
    except NoReturnMap as error:
        refusal = str(error).removesuffix(f". {NAME_THE_EQUATIONS}")
    from offline.learning.chain import build_learned

    failed = f"its return map gave {'a warning' if plain else 'no partition'}"
    findings, notes, progress.findings, progress.notes = progress.findings, progress.notes, {}, []
    progress.note(f"{failed}, so its equations are learned; --no-learn turns that off")
    try:
        learned = build_learned(samples, options=options, progress=progress, **about)
        if not (plain and learned.warnings):
            progress.notes.append(f"{failed}, so this partition rests on learned equations")
            return learned
        cause = learned.warnings[0]
    except RtencoderError as error:
        cause = str(error)
    if not plain:
        raise RtencoderError(f"{refusal}. Learning its equations failed too: {cause}. {NAME_THE_EQUATIONS}")
    progress.findings, progress.notes = findings, [*notes, f"learning its equations did no better: {cause}"]
    return plain
