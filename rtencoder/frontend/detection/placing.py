"""Whether a cycle's symbol is sure, by where its point lies. A cylinder on the border is not flagged whole."""

import numpy as np

from rtencoder.common.arrays import Array, Bools, Bytes, Floats
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.readout import placed
from rtencoder.kernels.encoder import Encoder

# Layout: the places on a circle whose symbols are compared, and its centre.
_RIM = np.array([(0, 0), *((np.cos(angle), np.sin(angle)) for angle in np.arange(8) * np.pi / 4)])

# What makes up the radius within which the symbol must not change. Tuned on free runs of the presets.
_MISSED = 0.3  # times the readout's worst miss
_APART = 2.0  # times the distance from the last point's image
_ERRORS = 7.0  # standard errors, where the word is uncertain
_EXCUSED = 0.4  # of them, by which noise may part the two, where it is not
_QUIET = 1 / 2000  # noise for each sample of a cycle: an Ec/N0 of 30 dB. With more, an uncertain word stays so


class Placer:
    """For one lock's cycles, in order. Each point is held against the image of the last, which shows its error."""

    def __init__(self, cylinders: Cylinders, encoder: Encoder) -> None:
        self._cylinders, self._encoder, self._frame = cylinders, encoder, encoder.partition.frame
        self._rough = cylinders.rough | (encoder.encode(cylinders.points).flags != 0)
        self._image: Floats = np.full((1, 2), np.nan)

    def place(self, cycles: Array) -> Array:
        """Give each CYCLE its point. From now on it is `uncertain` if its symbol is, for whatever reason."""
        if not len(cycles):
            return cycles
        cylinders, words, frame = self._cylinders, cycles["word"], self._frame
        found, symbols = placed(cylinders.readout, cycles), cylinders.symbols[words]
        points = cylinders.flow.wrapped(frame.from_unit(found.points))
        terms = np.column_stack([np.ones(len(points)), found.points])
        states = np.hstack([points, np.einsum("ni,nij->nj", terms, cylinders.hidden[words])])
        images, self._image = np.split(np.vstack([self._image, cylinders.flow.step(states)[:, :2]]), [len(points)])
        apart, missed = np.hypot(*((images - points) / frame.width).T), _MISSED * cylinders.readout.misses[words]
        plain = ~(cycles["uncertain"] | self._rough[words]) & found.usual
        plain &= self._is_clear(found.points, missed + _APART * (apart - _EXCUSED * found.errors).clip(0), symbols)
        quiet = cycles["noise"] < _QUIET * cylinders.rate
        sure = plain | quiet & self._is_clear(found.loose, missed + _APART * apart + _ERRORS * found.errors, symbols)
        cycles["uncertain"] = ~sure | cycles["slipped"]
        cycles["point"] = np.where(plain[:, None], points, cylinders.flow.wrapped(frame.from_unit(found.loose)))
        cycles["point"][~sure] = cylinders.points[words[~sure]]
        return cycles

    def _is_clear(self, centres: Floats, radii: Floats, symbols: Bytes) -> Bools:
        """Whether each circle, in widths, has just that symbol, and its centre no flag."""
        rims = self._cylinders.flow.wrapped(
            self._frame.from_unit(centres + np.minimum(radii, 1)[:, None] * _RIM[:, None])
        )
        read = self._encoder.encode(rims.reshape(-1, 2))
        return np.asarray(
            (read.symbols.reshape(len(_RIM), -1) == symbols).all(axis=0) & (read.flags[: len(radii)] == 0)
        )
