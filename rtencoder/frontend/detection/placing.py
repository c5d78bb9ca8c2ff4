"""Giving each cycle its point, and deciding from that point whether its symbol is certain.

A cylinder that touches the border of the partition is therefore not flagged as a whole.
"""

import numpy as np

from rtencoder.common.arrays import Array, Bools, Bytes, Floats
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.frontend.detection.readout import estimate_points
from rtencoder.kernels.encoder import Encoder

# The centre and eight points of a unit circle, at which symbols are compared.
_CIRCLE = np.array([(0, 0), *((np.cos(angle), np.sin(angle)) for angle in np.arange(8) * np.pi / 4)])

# A symbol is certain if it is the same all over a circle round its point. These weights make up the circle's radius.
# With a smaller radius, wrong symbols would go unflagged; with a larger one, more right ones would be flagged.
_READOUT_ERROR_WEIGHT = 0.3  # on the readout's worst error in training
_PREDICTION_ERROR_WEIGHT = 2.0  # on the distance between the point and the image of the previous point
_STANDARD_ERRORS = 7.0  # this many are added if the word is uncertain
_EXCUSED_ERRORS = 0.4  # if the word is certain, this many standard errors of that distance are put down to noise
# The noise variance, for each sample of a cycle, at an Ec/N0 of 30 dB. In more noise, an uncertain word stays flagged.
_QUIET_NOISE = 1 / 2000


class Placer:
    """Places the cycles of one lock, in order.

    Each point is compared with the image of the previous point under the Poincaré map, which shows its error.
    """

    def __init__(self, cylinders: Cylinders, encoder: Encoder) -> None:
        self._cylinders, self._encoder, self._frame = cylinders, encoder, encoder.partition.frame
        self._rough = cylinders.rough | (encoder.encode(cylinders.points).flags != 0)
        self._image: Floats = np.full((1, 2), np.nan)

    def place(self, cycles: Array) -> Array:
        """Fill in the `point` of each CYCLE record, in place, and return the records.

        Afterwards, `uncertain` means that the cycle's symbol is uncertain, for whatever reason.
        """
        if not len(cycles):
            return cycles
        cylinders, words, frame = self._cylinders, cycles["word"], self._frame
        found, symbols = estimate_points(cylinders.readout, cycles), cylinders.symbols[words]
        points = cylinders.flow.wrapped(frame.from_unit(found.points))
        terms = np.column_stack([np.ones(len(points)), found.points])
        states = np.hstack([points, np.einsum("ni,nij->nj", terms, cylinders.hidden[words])])
        images, self._image = np.split(np.vstack([self._image, cylinders.flow.step(states)[:, :2]]), [len(points)])
        prediction_error = np.hypot(*((images - points) / frame.width).T)
        least_radius = _READOUT_ERROR_WEIGHT * cylinders.readout.worst_errors[words]
        # A cycle is plain if its word is certain and its point is clear of the border.
        radius = least_radius + _PREDICTION_ERROR_WEIGHT * (prediction_error - _EXCUSED_ERRORS * found.errors).clip(0)
        plain = ~(cycles["uncertain"] | self._rough[words]) & found.typical
        plain &= self._is_clear(found.points, radius, symbols)
        # On a quiet line, the point alone can settle the symbol of any other cycle.
        loose_radius = least_radius + _PREDICTION_ERROR_WEIGHT * prediction_error + _STANDARD_ERRORS * found.errors
        quiet = cycles["noise"] < _QUIET_NOISE * cylinders.rate
        sure = plain | quiet & self._is_clear(found.loose_points, loose_radius, symbols)
        cycles["uncertain"] = ~sure | cycles["slipped"]
        cycles["point"] = np.where(plain[:, None], points, cylinders.flow.wrapped(frame.from_unit(found.loose_points)))
        cycles["point"][~sure] = cylinders.points[words[~sure]]
        return cycles

    def _is_clear(self, centres: Floats, radii: Floats, symbols: Bytes) -> Bools:
        """Return whether each circle has the given symbol all round, and no flag at its centre.

        The centres and radii are in units of the attractor's width.
        """
        circles = self._cylinders.flow.wrapped(
            self._frame.from_unit(centres + np.minimum(radii, 1)[:, None] * _CIRCLE[:, None])
        )
        encoded = self._encoder.encode(circles.reshape(-1, 2))
        return np.asarray(
            (encoded.symbols.reshape(len(_CIRCLE), -1) == symbols).all(axis=0) & (encoded.flags[: len(radii)] == 0)
        )
