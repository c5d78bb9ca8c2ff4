"""What a change of border does to the cost of `simple_border.py`, found from only the points that it moves."""

from typing import NamedTuple

import numpy as np

from offline.topology.cylinder_spread import CylinderTable, Scratch, cylinders_of, rename
from offline.topology.lap_coordinates import PLACE
from offline.topology.sample import Sample
from rtencoder.common.arrays import Array, Floats, Ints
from rtencoder.jit import compiled

# Every fourth point has a noisy copy, and it costs a penalty if the two differ in symbol. So a border is short, and
# keeps to the middle of a void. A larger penalty would pull the border off its fold to where points are sparse; a
# smaller one would let it graze the leaves.
_NOISE = 0.02  # the most by which a copy is displaced, in widths
_CROSSING_PENALTY = 0.004


class Sampled(NamedTuple):
    """The sampled points, and then the noisy copies; with their present symbols."""

    xs: Array
    ys: Array
    symbols: Ints
    partners: Ints  # each copy's original, and the reverse; a point with none is its own
    cylinders: CylinderTable
    scratch: Scratch


def sampled_points(sample: Sample, rng: np.random.Generator) -> tuple[Sampled, float]:
    """Return the points of `sample.searched` and their noisy copies, all with symbol 0, and their cost."""
    unit, (cylinders, scratch, spread) = sample.searched[:, PLACE], cylinders_of(sample)
    originals = np.arange(0, len(unit), 4)
    copies = unit[originals] + rng.uniform(-_NOISE, _NOISE, (len(originals), 2))
    partners = np.concatenate([np.arange(len(unit)), originals])
    partners[originals] = len(unit) + np.arange(len(originals))
    xs, ys = np.concatenate([unit, copies]).T.astype(np.float32, order="C")
    return Sampled(xs, ys, np.zeros(len(xs), np.int32), partners, cylinders, scratch), spread


def relabel(sampled: Sampled, symbols: Ints, limit: float) -> float:
    """Return the change in cost if the points took these `symbols`. The change is made only if it is below `limit`."""
    changed = np.flatnonzero(symbols != sampled.symbols)
    return _relabel(sampled, changed, symbols[changed], limit)


@compiled
def _relabel(sampled: Sampled, changed: Ints, symbols: Ints, limit: float) -> float:
    _, _, present, partners, cylinders, scratch = sampled
    before, crossed, real = np.empty_like(symbols), 0, 0
    for k, i in enumerate(changed):
        crossed -= present[i] != present[partners[i]]
        before[k], present[i] = present[i], symbols[k]
        crossed += present[i] != present[partners[i]]
        real += i < len(cylinders.symbols)
    room = limit - _CROSSING_PENALTY * crossed
    spread = rename(cylinders, scratch, changed[:real], symbols[:real], room)
    if spread < room:  # rounding must not hide whether they were taken
        return min(spread + _CROSSING_PENALTY * crossed, limit - 1e-12)
    for k, i in enumerate(changed):
        present[i] = before[k]
    return max(spread + _CROSSING_PENALTY * crossed, limit)


@compiled
def move(sampled: Sampled, squares: Array, read: Ints, images: Floats, own: Ints, steps: Floats, reach: float) -> float:
    """Move one reference point to lower the cost, and return the change in cost.

    Each of the `steps` is tried forwards and backwards, and is kept if it lowers the cost. The whole move is at most
    `reach`. `images` (1 or 2, 2) holds the reference point and any symmetric copy, and is updated; `own` holds their
    symbols. For each sampled point, `squares` is the squared distance to the nearest other reference point, and `read`
    is that one's symbol.
    """
    xs, ys, present = sampled.xs, sampled.ys, sampled.symbols
    x1, y1, x2, y2 = images[0, 0], images[0, 1], images[-1, 0], images[-1, 1]
    first = np.sqrt((xs - np.float32(x1)) ** 2 + (ys - np.float32(y1)) ** 2)
    last = np.sqrt((xs - np.float32(x2)) ** 2 + (ys - np.float32(y2)) ** 2) if len(own) > 1 else first
    near, count = np.empty(len(xs), np.int64), 0
    for i in range(len(xs)):
        mine, other = min(first[i], last[i]), np.sqrt(squares[i])
        near[count] = i
        if len(own) == 1:
            count += (abs(mine - other) <= reach) & (read[i] != own[0])
        else:
            count += (abs(mine - other) <= reach) | ((mine < other) & (abs(first[i] - last[i]) <= 2 * reach))
    near = near[:count]
    changed, symbols = np.empty(len(near), np.int64), np.empty(len(near), np.int32)
    dx = dy = total = 0.0
    for trial in range(2 * len(steps)):
        sign = 1 - 2 * (trial % 2)
        u, v = dx + sign * steps[trial // 2, 0], dy + sign * steps[trial // 2, 1]
        if u * u + v * v > reach * reach:
            continue
        count = 0
        for j in near:
            one = (xs[j] - x1 - u) ** 2 + (ys[j] - y1 - v) ** 2
            two = (xs[j] - x2 + u) ** 2 + (ys[j] - y2 + v) ** 2 if len(own) > 1 else one
            symbol = read[j] if squares[j] <= min(one, two) else own[0] if one <= two else own[-1]
            changed[count], symbols[count] = j, symbol
            count += symbol != present[j]
        rise = _relabel(sampled, changed[:count], symbols[:count], -1e-9)
        if rise < -1e-9:
            dx, dy, total = u, v, total + rise
    for k in range(len(own)):
        images[k, 0] += (1 - 2 * k) * dx
        images[k, 1] += (1 - 2 * k) * dy
    return total
