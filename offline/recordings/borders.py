"""Where one lap of a measured return map ends and the next begins, and how well that is known. All in widths.

At a fold it is the top of a cubic that is fitted to the hump, with an error from resampling the residuals. At a tear it
lies between the last pair of one side and the first of the other. The method is our own.
"""

from typing import NamedTuple

import numpy as np

from offline.topology.laps import MAD, Lap, Pairs
from rtencoder.common.arrays import Floats, Ints

# A gap in x this wide separates two pieces of the attractor. With a smaller value, a place that a short run happens to
# miss would split a lap; with a larger one, the map would be interpolated across a real gap.
VOID = 0.15
# A jump of the image is a tear if it exceeds both of these. With lower limits, a steep or noisy fold would be taken for
# a tear; with higher ones, a cubic would be fitted across a discontinuity.
_MIN_TEAR_JUMP = 0.2
_MIN_TEAR_SIGMAS = 6.0  # standard deviations of the images
# Half-width of a fold's uncertain range, in standard errors: 99% of a normal distribution. With fewer, the true fold
# would often lie outside the range; with more, points would be flagged needlessly.
_FOLD_SIGMAS = 2.5

_FIT_HALF_WIDTHS = 0.04 * 1.4 ** np.arange(8)  # of the windows round a fold in which cubics are fitted
_MIN_FIT_PAIRS = 12
_FLAT_RADIUS = 0.1  # the distance from a fold within which the map counts as flat
_RESAMPLES = 200


class Border(NamedTuple):
    """A border's likeliest x, `place`, and the range `low` to `high` in which it may lie.

    At a fold, `top` is the map's extreme value. It is None at a tear.
    """

    place: float
    low: float
    high: float
    top: float | None = None
    void: bool = False  # it lies between two pieces of the attractor


def locate_border(pairs: Pairs, left: Lap, right: Lap) -> Border:
    """The border between two neighbouring laps."""
    x, image, cut = pairs.x, pairs.image, right.first
    median_pairs = len(x) // 250 + 1
    before = np.median(image[max(left.first, cut - median_pairs) : cut])
    after = np.median(image[cut : min(right.stop, cut + median_pairs)])
    between = Border((x[cut - 1] + x[cut]) / 2, x[cut - 1], x[cut])
    gap = x[cut] - x[cut - 1]
    if gap > VOID and left.rising == right.rising:  # no fold can hide in it, so its edges are sure
        return Border(between.place, between.place - gap / 8, between.place + gap / 8, void=True)
    if left.rising == right.rising or abs(after - before) > max(_MIN_TEAR_JUMP, _MIN_TEAR_SIGMAS * pairs.scatter[cut]):
        near = np.arange(max(left.first, cut - 3 * median_pairs), min(right.stop, cut + 3 * median_pairs))
        past = np.abs(image[near] - after) < np.abs(image[near] - before)
        ends = x[near[~past]].max(initial=x[near[0]]), x[near[past]].min(initial=x[near[-1]])
        return Border(sum(ends) / 2, min(ends), max(ends), void=gap > VOID)
    both = slice(left.first, right.stop)
    sign = 1.0 if left.rising else -1.0
    if fold := _fit_fold(x[both], sign * image[both], pairs.scatter[both], between.place):
        return fold._replace(top=sign * (fold.top or 0.0))
    low = x[max(0, cut - 3 * median_pairs)]
    high = x[min(len(x) - 1, cut + 3 * median_pairs)]
    return Border(between.place, low, high, float(before + after) / 2)


def noise_and_slant_at(run: Floats, has_successor: Ints, fold: float) -> tuple[float, float]:
    """The standard deviation of a measured x, and how far the `fold` lies to either side on different leaves.

    The map is flat at a fold, so the error of x, whatever its causes, is the images' scatter there, less the part that
    the points' y explains. `run` is (n, 2), and `has_successor` lists the rows i whose next cycle is row i + 1.
    """
    offsets = run[:, 0] - fold
    distances = np.abs(offsets[has_successor])
    count = max(_MIN_FIT_PAIRS, np.count_nonzero(distances < _FLAT_RADIUS))
    near = has_successor[np.argsort(distances, kind="stable")[:count]]
    terms, image = np.vander(offsets[near], 4, increasing=True), run[near + 1, 0]
    leaf = run[near, 1] - terms @ np.linalg.lstsq(terms, run[near, 1], rcond=None)[0]
    by_leaf = len(near) >= 3 * _MIN_FIT_PAIRS
    terms = np.column_stack([terms, leaf, leaf * offsets[near]]) if by_leaf else terms
    fit = np.linalg.lstsq(terms, image, rcond=None)[0]
    blur = MAD * np.median(np.abs(image - terms @ fit)) * np.sqrt(len(near) / (len(near) - len(fit)))
    slant = np.quantile(np.abs(leaf), 0.9) * abs(fit[-1] / (2 * fit[2] + 1e-12)) if by_leaf else 0.0
    return float(blur), float(min(slant, _FLAT_RADIUS))


def _fit_fold(x: Floats, image: Floats, scatter: Floats, guess: float) -> Border | None:
    """The maximum of a hump, from cubics over ever wider windows, for as long as each agrees with all narrower ones."""
    fits: list[tuple[float, float, float]] = []
    low, high, used = -np.inf, np.inf, 0
    for reach in _FIT_HALF_WIDTHS:
        near = np.abs(x - guess) < reach
        if near.sum() < max(_MIN_FIT_PAIRS, 1.15 * used) or min((x[near] < guess).sum(), (x[near] > guess).sum()) < 2:
            continue
        place, error, top = _cubic_maximum(x[near], image[near], scatter[near])
        low, high = max(low, place - 1.5 * error), min(high, place + 1.5 * error)
        if low > high:
            break
        fits.append((place, error, top))
        used = int(near.sum())
    if not fits:
        return None
    # The widest fit's bias may be as large as its distance from the one before.
    (place, error, top), earlier = fits[-1], fits[-2:][0]
    reach = _FOLD_SIGMAS * error + abs(place - earlier[0])
    middle = (place + earlier[0]) / 2
    return Border(middle, middle - reach, middle + reach, (top + earlier[2]) / 2)


def _cubic_maximum(x: Floats, image: Floats, scatter: Floats) -> tuple[float, float, float]:
    """The x of a fitted cubic's maximum, the bootstrap standard error of that x, and the maximum's height."""
    grid = np.linspace(x[0], x[-1], 801)
    terms, curve = (np.vander((values - x.mean()) / (x[-1] - x[0] + 1e-12), 4) for values in (x, grid))
    inverse = np.linalg.pinv(terms / scatter[:, None]) / scatter
    fit = inverse @ image
    leverage = np.einsum("ij,ji->i", terms, inverse).clip(max=0.9)
    residuals = np.maximum(np.abs(image - terms @ fit) / np.sqrt(1 - leverage), scatter / 2)
    resampled = fit[:, None] + (inverse * residuals) @ np.random.default_rng(0).standard_normal((len(x), _RESAMPLES))
    best, places = (curve @ fit).argmax(), grid[(curve @ resampled).argmax(axis=0)]
    return float(grid[best]), float(np.sqrt(np.mean((places - grid[best]) ** 2))) + 1e-4, float(curve[best] @ fit)
