"""Ways to cut a recording into cycles, each with the front end that the partition would carry."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import oaconvolve, savgol_coeffs

from offline.recordings.choices import KINDS, Choices
from offline.recordings.coordinate import state_coordinate
from offline.recordings.drive import MEMORY, Drive, drive_filter, find_drives, measure_drive
from offline.recordings.signal import Recording
from rtencoder.common.arrays import Floats, Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.partition.model import Frame, FrontEnd

# The search tries every combination of these.
_WINDOWS = (0.25, 0.15), (0.25, 0.5), (0.5, 0.15), (0.5, 0.5)  # `smooth` and `lag`, in cycles
_DRIVEN_WINDOWS = (0.5, 0.15), (0.5, 0.5), (0.5, 1.0)  # the same, for a stroboscopic section
_LEVEL_QUANTILES = 0.25, 0.5, 0.75  # of the signal, for a section at a level crossing
_DRIVE_PHASES = 8
# In the trigger's standard deviations. The small one keeps small cycles, and the large one ignores ripples.
_HYSTERESES = 0.05, 0.4

_BASIS_COSINES = 12  # that describe one channel's window


@dataclass(frozen=True, eq=False)
class Section:
    """A recording cut by a front end. `parameters` are the choices that made it."""

    signal: Recording
    kind: str
    parameters: dict[str, float]
    labels: tuple[str, str]
    front: FrontEnd

    @property
    def choices(self) -> str:
        """The command-line options that would make this section."""
        if self.kind == "iterates":
            return "none; each sample is taken as an iterate of a map"
        parameters = dict(self.parameters)
        drive = self.kind == "drive"
        kind = f"--drive-period {parameters.pop('cycle'):.10g}" if drive else f"--section {self.kind}"
        return " ".join([kind, *(f"--{key} {value:.10g}" for key, value in parameters.items())])

    @cached_property
    def _sampled(self) -> tuple[Floats, Ints, Floats]:
        """The points, the sample after each, and the fraction of a sample at which each is interpolated."""
        points, rows, shares = Sampler(self.front).take(self.signal.samples)
        earliest = rows - self.front.taps.shape[1] - self.front.stride
        whole = np.isfinite(points[:, 0]) & (self.signal.run_at(earliest) == self.signal.run_at(rows))
        return points[whole], rows[whole], shares[whole]

    @cached_property
    def runs(self) -> Ints:
        """The number of each point's run."""
        return self.signal.run_at(self._sampled[1])

    @property
    def has_successor(self) -> Ints:
        """The rows i whose next cycle is row i + 1, since both belong to one run."""
        return np.flatnonzero(np.diff(self.runs) == 0)

    @property
    def points(self) -> Floats:
        """The section points (n, 2), in order, without those taken while a drive's loop settles or across a join."""
        return self._sampled[0]

    @property
    def times(self) -> Floats:
        """The time of each point, in samples."""
        return self._sampled[1] - 1 + self._sampled[2] - self.front.delay

    @cached_property
    def frame(self) -> Frame:
        """The points' bounding box."""
        return Frame.around(self.points)

    @cached_property
    def noise(self) -> Floats:
        """The standard deviations of the noise on x and on y, in widths."""
        return np.asarray(np.linalg.norm(self.front.taps[1:] * self.signal.noise, axis=(1, 2)) / self.frame.width)

    @cached_property
    def _basis(self) -> Floats:
        """An orthonormal basis of cosines for a point's window, as [sample of the window, cosine]."""
        size = int(self.parameters["smooth"] + self.parameters["lag"])
        return np.linalg.qr(
            np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(min(size, _BASIS_COSINES))) / size)
        )[0]

    @cached_property
    def shapes(self) -> Floats:
        """The window of samples round each point, as coefficients of `_basis`, in the signal's standard deviations."""
        (_, rows, shares), size = self._sampled, len(self._basis)
        windows = sliding_window_view(self.signal.samples, size, axis=0)
        before, after = (windows[rows - size + later] @ self._basis for later in (0, 1))
        mixed = before + shares[:, None, None] * (after - before)
        return np.asarray(mixed / self.signal.samples.std(axis=0)[:, None]).reshape(len(rows), -1)

    def straightened(self) -> "Section":
        """The section with x replaced by the filter that best predicts the next cycle, scaled like the old x."""
        weights, taps = state_coordinate(self.shapes, self.has_successor), self.front.taps.copy()
        covariance = np.cov(self.shapes @ weights, self.points[:, 0])
        weights = weights * np.copysign(np.sqrt(covariance[1, 1] / covariance[0, 0]), covariance[0, 1])
        taps[1] = 0
        taps[1, -len(self._basis) :] = (
            self._basis @ weights.reshape(taps.shape[2], -1).T / self.signal.samples.std(axis=0)
        )
        return replace(self, front=replace(self.front, taps=taps))


def sections(signal: Recording, columns: tuple[str, ...], choices: Choices) -> Iterator[Section]:
    """Yield every section that the user's `choices` leave open, the simplest first."""
    cycle, first = signal.cycle, signal.samples[:, 0]
    kinds = [choices.section] if choices.section else KINDS[2:4] if choices.level is not None else KINDS
    levels = np.quantile(first, _LEVEL_QUANTILES).tolist() if choices.level is None else [float(choices.level)]
    for kind in () if choices.drive_period else kinds:
        crossing = kind in ("rise", "fall")
        for (smooth, lag), level in product(_windows(signal, cycle, choices, _WINDOWS), levels if crossing else [0.0]):
            for relative_hysteresis in _HYSTERESES[:1] if crossing else _HYSTERESES:
                section = _triggered(signal, columns, kind, level, smooth, lag, relative_hysteresis)
                if kind != "lobes" or choices.section or _has_two_lobes(section):
                    yield section
    drives = [measure_drive(signal, choices.drive_period)] if choices.drive_period else []
    for drive in drives or (find_drives(signal) if kinds == KINDS else []):
        phases = np.arange(_DRIVE_PHASES) * drive.period / _DRIVE_PHASES if choices.phase is None else [choices.phase]
        for (smooth, lag), phase in product(_windows(signal, drive.period, choices, _DRIVEN_WINDOWS), phases):
            yield _stroboscopic(signal, columns, drive, float(phase % drive.period), smooth, lag)


def filtered(signal: Recording, taps: Floats, delay: int) -> Floats:
    """The whole recording through filters [filter, sample, channel], as (sample, filter), with the delay taken out."""
    padded = np.pad(signal.samples, ((taps.shape[1] - 1 - delay, delay), (0, 0)), mode="edge")
    return np.stack([oaconvolve(padded, one[::-1], "valid", axes=0).sum(axis=1) for one in taps], axis=1)


def tap(signal: Recording, smooth: int, length: int, channel: int = 0, lag: int = 0, order: int = 0) -> Floats:
    """The filter for a channel's smoothed value, or slope, `lag` samples before the point's own time."""
    taps = np.zeros((length, signal.samples.shape[1]))
    taps[length - lag - smooth : length - lag, channel] = savgol_coeffs(smooth, 3 - order, deriv=order, use="dot")
    return taps


def _windows(
    signal: Recording, cycle: float, choices: Choices, usual: Sequence[tuple[float, float]]
) -> list[tuple[int, int]]:
    """The pairs (smooth, lag) to try, in samples: the user's choices, or else the `usual` shares of a cycle."""
    windows = {
        (max(5, (choices.smooth or round(smooth * cycle)) | 1), choices.lag or max(1, round(lag * cycle)))
        for smooth, lag in usual
    }
    if max(map(sum, windows)) > len(signal.samples) / 8:
        raise RtencoderError("the smoothing window and the lag are too long for this recording")
    return sorted(windows)


def _has_two_lobes(section: Section) -> bool:
    """Whether the signal often stays on either side for several cycles, where a plain oscillation would alternate."""
    assert section.front.outside
    high = section.points[:, 1] > np.mean(section.front.outside)
    return len(high) > 1 and all(np.mean(side[1:] & side[:-1]) > 0.08 for side in (high, ~high))


def _axes(
    signal: Recording, columns: tuple[str, ...], smooth: int, lag: int, length: int
) -> tuple[str, Floats, Floats]:
    """The name of y; and the filters for the first channel's value, and for y."""
    value_taps = tap(signal, smooth, length)
    if len(columns) > 1:
        return columns[1], value_taps, tap(signal, smooth, length, 1)
    return f"{columns[0]} gain over {lag} samples", value_taps, value_taps - tap(signal, smooth, length, lag=lag)


def _triggered(
    signal: Recording,
    columns: tuple[str, ...],
    kind: str,
    level: float,
    smooth: int,
    lag: int,
    relative_hysteresis: float,
) -> Section:
    """The section at an extremum of the first channel, or at its crossing of a `level`."""
    crossing, length = kind in ("rise", "fall"), smooth + lag
    name, value_taps, y = _axes(signal, columns, smooth, lag, length)
    sign = 1.0 if kind in ("min", "rise") else -1.0
    trigger = sign * (value_taps if crossing else tap(signal, smooth, length, order=1))
    start = replace(signal, samples=signal.samples[: round(200 * signal.cycle)])
    spread = filtered(start, trigger[None], smooth // 2).std()
    hysteresis = float(max(4 * np.linalg.norm(trigger * signal.noise), relative_hysteresis * spread))
    outside = None
    if kind == "lobes":
        low, high = np.quantile(signal.samples[:, 0], [0.01, 0.99])
        name, y, outside = columns[0], value_taps, (float(0.65 * low + 0.35 * high), float(0.35 * low + 0.65 * high))
    # A crossing fixes the value itself, so x is then the gain over the lag.
    x = value_taps - tap(signal, smooth, length, lag=lag) if crossing else value_taps
    stride = min(length, max(1, round(signal.cycle / 24)))
    front = FrontEnd(
        np.array([trigger, x, y]), smooth // 2, columns, 0.0, 0.0, sign * level, hysteresis, stride, 0.0, outside
    )
    parameters = {"cycle": signal.cycle, "smooth": float(smooth), "lag": float(lag)} | (
        {"level": level} if crossing else {}
    )
    return Section(signal, kind, parameters, (f"{columns[0]}, filtered", name), front)


def _stroboscopic(
    signal: Recording, columns: tuple[str, ...], drive: Drive, phase: float, smooth: int, lag: int
) -> Section:
    """The section at one `phase` of the drive, in samples. The front end tracks that phase if the drive is steady."""
    length = max(smooth + lag, int(2 * drive.period) + 1 if drive.steady else 0)
    name, value_taps, y = _axes(signal, columns, smooth, lag, length)
    trigger = np.zeros_like(value_taps)
    if drive.steady:
        trigger[:, 0] = drive_filter(drive, phase + smooth // 2, length)
    front = FrontEnd(
        np.array([trigger, value_taps, y]),
        smooth // 2,
        columns,
        drive.period,
        phase,
        memory=MEMORY if drive.steady else 0.0,
    )
    parameters = {"cycle": drive.period, "smooth": float(smooth), "lag": float(lag), "phase": phase}
    return Section(signal, "drive", parameters, (f"{columns[0]}, filtered", name), front)
