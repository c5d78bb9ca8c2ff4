"""Smoothing, embedding and the choice of a section: the front end that the partition will carry."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import oaconvolve, savgol_coeffs
from scipy.spatial import cKDTree

from offline.recordings.choices import KINDS, Choices
from offline.recordings.signal import MIN_CYCLES, Signal
from rtencoder.arrays import Floats, Ints
from rtencoder.errors import RtencoderError
from rtencoder.frontend.samples_to_points import Sampler
from rtencoder.partition.model import Frame, FrontEnd

_FORECAST = 0.08  # widths; a section on which the next point cannot be foreseen this well is of no use


@dataclass(frozen=True, eq=False)
class Section:
    """A recording cut by a front end. `parameters` are the choices that made it."""

    signal: Signal
    kind: str
    parameters: dict[str, float]
    labels: tuple[str, str]
    front: FrontEnd
    points: Floats
    index: Ints

    @property
    def choices(self) -> str:
        """The options that would make this section."""
        parameters = dict(self.parameters)
        drive = self.kind == "drive"
        kind = f"--drive-period {parameters.pop('cycle'):.10g}" if drive else f"--section {self.kind}"
        return " ".join([kind, *(f"--{key} {value:.10g}" for key, value in parameters.items())])

    @cached_property
    def frame(self) -> Frame:
        """The points' bounding box."""
        return Frame.around(self.points)

    @cached_property
    def noise(self) -> float:
        """On a point, in widths."""
        return float(
            (np.sqrt(((self.front.taps[1:] * self.signal.noise) ** 2).sum(axis=(1, 2))) / self.frame.width).max()
        )

    @cached_property
    def forecast_error(self) -> float:
        """How far apart the successors of nearest neighbours typically are, in widths."""
        unit = self.frame.to_unit(self.points)
        nearest = cKDTree(unit[:-1]).query(unit[:-1], [2])[1][:, 0]
        return float(np.mean(np.hypot(*(unit[1:] - unit[nearest + 1]).T)))


def sections(signal: Signal, columns: tuple[str, ...], choices: Choices) -> list[Section]:
    """Sections worth trying, the most promising first: for each kind or phase, the lag that forecasts best."""
    cycle = signal.cycle
    smooth = max(5, (choices.smooth or round(cycle / 4)) | 1)
    lags = (
        [choices.lag]
        if choices.lag
        else sorted({max(1, round(cycle * share)) for share in (0.1, 0.17, 0.25, 0.35, 0.5)})
    )
    if smooth + 2 * max(lags) > len(signal.samples) / 4:
        raise RtencoderError("the smoothing window and the lag are too long for this recording")
    if choices.drive_period:
        places = [
            ("drive", phase % cycle)
            for phase in ([choices.phase] if choices.phase is not None else np.arange(8) * cycle / 8)
        ]
    else:
        level = float(signal.samples[:, 0].mean()) if choices.level is None else choices.level
        places = [
            (kind, level)
            for kind in ([choices.section] if choices.section else KINDS[2 * (choices.level is not None) :])
        ]
    best = []
    for kind, place in places:
        cuts = [_cut(signal, columns, kind, float(place), smooth, lag) for lag in lags]
        cuts = [cut for cut in cuts if len(cut.points) >= MIN_CYCLES and (cut.frame.width > 0).all()]
        best += sorted(cuts, key=lambda cut: cut.forecast_error)[:1]
    if not best:
        raise RtencoderError(
            f"the signal meets its section fewer than {MIN_CYCLES} times, or is periodic, always at one point"
        )
    _refuse_if_periodic(best[0])
    if (error := min(cut.forecast_error for cut in best)) > _FORECAST:
        raise RtencoderError(
            f"one cycle does not determine the next (error {error:.2f} widths): the signal is too noisy, has more than "
            "three dimensions, or is driven and needs --drive-period"
        )
    return sorted(
        (cut for cut in best if cut.forecast_error <= _FORECAST),
        key=lambda cut: cut.forecast_error * (0.5 if cut.kind == "max" else 1),
    )


def filtered(signal: Signal, taps: Floats, delay: int) -> Floats:
    """The whole recording through filters [filter, sample, channel], as (sample, filter), with the delay taken out."""
    padded = np.pad(signal.samples, ((taps.shape[1] - 1 - delay, delay), (0, 0)), mode="edge")
    return np.stack([oaconvolve(padded, one[::-1], "valid", axes=0).sum(axis=1) for one in taps], axis=1)


def tap(signal: Signal, smooth: int, length: int, channel: int = 0, lag: int = 0, order: int = 0) -> Floats:
    """The filter for a channel's smoothed value, or slope, `lag` samples before the point's own time."""
    taps = np.zeros((length, signal.samples.shape[1]))
    taps[length - lag - smooth : length - lag, channel] = savgol_coeffs(smooth, 3 - order, deriv=order, use="dot")
    return taps


def _cut(signal: Signal, columns: tuple[str, ...], kind: str, place: float, smooth: int, lag: int) -> Section:
    crossing = kind in ("rise", "fall")
    length = smooth + (2 if crossing else 1) * lag
    name, now, earlier = columns[0], tap(signal, smooth, length), tap(signal, smooth, length, lag=lag)
    # On a crossing the first channel is fixed, so it cannot be a coordinate. Other channels come before lags.
    axes = [(name, now)] * (not crossing) + [
        (columns[c], tap(signal, smooth, length, c)) for c in range(1, len(columns))
    ]
    axes.append((f"{name} gain over {lag} samples", now - earlier))
    if crossing:
        axes.append((f"{name} gain before that", earlier - tap(signal, smooth, length, lag=2 * lag)))
    sign = -1.0 if kind in ("max", "fall") else 1.0
    trigger = sign * (now if crossing else tap(signal, smooth, length, order=1))
    taps, delay = np.array([trigger, axes[0][1], axes[1][1]]), smooth // 2
    parameters = {"cycle": signal.cycle, "smooth": float(smooth), "lag": float(lag)}
    if kind == "drive":
        front, parameters["phase"] = FrontEnd(taps, delay, columns, signal.cycle, place), place
    else:
        swing = filtered(
            Signal(signal.samples[: round(200 * signal.cycle)], signal.noise, signal.cycle), taps[:1], delay
        ).std()
        hysteresis = float(max(4 * np.linalg.norm(trigger * signal.noise), 0.05 * swing))
        stride = min(length, max(1, round(signal.cycle / 24)))
        front = FrontEnd(taps, delay, columns, level=sign * place * crossing, hysteresis=hysteresis, stride=stride)
        parameters |= {"level": place} if crossing else {}
    return Section(signal, kind, parameters, (axes[0][0], axes[1][0]), front, *Sampler(front).feed(signal.samples))


def _refuse_if_periodic(section: Section) -> None:
    """Periodic, if it repeats closely, and a neighbour's successor is no better a forecast than the repeat."""
    points, size = section.points, np.ptp(section.signal.samples, axis=0).max()
    for period in range(1, min(32, len(points) // 4) + 1):
        miss = points[period:] - points[:-period]
        close = np.quantile(np.abs(miss).max(axis=1), 0.9) < 0.05 * size
        if close and np.mean(np.hypot(*(miss / section.frame.width).T)) < 1.5 * section.forecast_error + 1e-3:
            raise RtencoderError(
                f"the signal is periodic (it repeats every {period} cycles), and a partition needs chaos"
            )
