"""The one place that chooses a front end for a partition's samples."""

from functools import lru_cache

from rtencoder.common.errors import RtencoderError
from rtencoder.common.lazy import later
from rtencoder.equations.definition import ITERATES, letters
from rtencoder.frontend.detection.detector import Detector
from rtencoder.frontend.observation.observer import Observer
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.frontend.plain_streams import CrossingStream, FilteredStream, IterateStream
from rtencoder.frontend.stream import SampleReader
from rtencoder.kernels.encoder import Encoder
from rtencoder.partition.model import Partition
from rtencoder.systems.catalogue import flow_of, plane_of
from rtencoder.systems.signals import open_signal


def takes_samples(partition: Partition, waveform: float | None = None) -> bool:
    """Whether a stream or file for this partition holds waveform samples, as opposed to section points."""
    return bool(waveform or partition.columns)


def open_reader(
    encoder: Encoder, waveform: float | None = None, signal: str | None = None, states: bool = False
) -> SampleReader:
    """Return the reader that turns samples into encoded cycles.

    With `states`, the samples are a flow's whole states. With `waveform`, they are one `signal` at that many samples a
    cycle. Otherwise they are like those of the recording from which the partition was built.
    """
    partition = encoder.partition
    if signal and waveform is None:
        raise RtencoderError("a signal's name needs `waveform`, its samples a cycle")
    if states:
        plane = plane_of(partition, encoder.system)
        return SampleReader(
            "states", letters(len(plane.normal)), lambda first, _: CrossingStream(encoder, plane, first)
        )
    if waveform is not None:
        return _detecting(encoder, waveform, signal)
    if partition.fit:
        oscillator = Oscillator(encoder, flow_of(partition, encoder.system))
        return SampleReader("recording", partition.columns, lambda first, _: Observer(oscillator, first))
    if front := partition.front_end:
        return SampleReader("recording", partition.columns, lambda first, _: FilteredStream(encoder, front, first))
    if partition.origin.labels == ITERATES:
        return SampleReader("recording", ITERATES[:1], lambda first, _: IterateStream(encoder, first))
    raise RtencoderError("this partition has no recording to go by; give `waveform`, the signal's samples a cycle")


@lru_cache(4)
def _detecting(encoder: Encoder, waveform: float, name: str | None) -> SampleReader:
    learn = later("rtencoder.link.training", "learn_any_run")  # imported late, because it loads SciPy
    cylinders = learn(open_signal(encoder.partition, name, encoder.system), encoder.partition, waveform)
    mirrors = f"note: {cylinders.signal} is symmetric, and read as upright; an inverting line mirrors the symbols"
    return SampleReader(
        "signal",
        (cylinders.signal,),
        lambda first, resampled: Detector(cylinders, encoder, resampled, first=first),
        {"waveform": {"signal": cylinders.signal, "samples_a_cycle": cylinders.cycle}},
        (mirrors,) * cylinders.ambiguous,
    )
