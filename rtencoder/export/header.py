"""Generation of the C header that encodes points with a partition."""

import re
import textwrap
from collections.abc import Iterable
from string import Template

import numpy as np

from rtencoder import __version__
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.export.trees import SEARCH, grow_forest
from rtencoder.kernels.layout import PAD, SCALE, SIDE
from rtencoder.kernels.search import FAR
from rtencoder.kernels.squares import ROOT, SUPPORT_CELL
from rtencoder.partition.file import fingerprint
from rtencoder.partition.model import SUPPORT_SIDE, Partition

BUDGET = 47_500  # bytes of data in all; the trees get what the other tables leave
_LEAST_ROOM = 12_000  # bytes that the trees get in any case
_COLUMNS = 32  # across the attractor's width, into which reference points are sorted

_HEADER = Template("""\
/* A generating partition, exported by rtencoder $version.
 * $about
 *
 * symbol = ${p}_encode(x, y, &flags, ahead);
 *   x, y    A section point: $labels.
 *   symbol  Below ${P}_ALPHABET; 255 if the point is not finite.
 *   flags   1 uncertain, 2 off the attractor, 4 not finite. May be null.
 *   ahead   ${P}_HORIZON bytes, or null. The low 7 bits of byte k predict the symbol k + 1 points
 *           later, and its top bit marks that as uncertain.
 *
 * It keeps no state. Do not compile it with -ffast-math, which hides what is not finite.
 */
#ifndef ${P}_PARTITION_H
#define ${P}_PARTITION_H

#include <float.h>
#include <stdint.h>

#if DBL_MANT_DIG < 53
#error "this partition needs a double of 64 bits"
#endif

#define ${P}_ALPHABET $alphabet
#define ${P}_HORIZON $horizon

/* A quadtree for the symbol, and one for each four predictions. An entry below $count is a leaf, and any other,
 * less that, is the place of a square's four quarters. A leaf has a byte for each shift: a symbol, or $search for
 * a search. */
static const uint16_t ${p}_roots[] = {$roots};
static const uint16_t ${p}_trees[] = {$entries};
static const uint32_t ${p}_leaves[] = {$leaves};
static const uint8_t ${p}_support[] = {$support};
/* The reference points of shift 0 and of the later ones: in $columns columns for each shift, and within those in order
 * of y. A tag is a symbol, plus 8 times a rank that settles ties. */
static const double ${p}_references[] = {$references};
static const $later_type ${p}_later[] = {$later};
static const $index_type ${p}_tags[] = {$tags};
static const $index_type ${p}_columns[] = {$starts};

static inline double ${p}_within(double value, double low, double high)
{
    return value < low ? low : value > high ? high : value;
}

static inline double ${p}_reference(uint32_t k)
{
    return k < ${first}u ? ${p}_references[k] : (double)${p}_later[k - ${first}u];
}

/* The symbol of a shift's nearest reference point. The search spreads both ways from the point's own column, and in
 * each from its own height, for as long as a nearer one could come. u and v are in widths. */
static inline uint32_t ${p}_nearest(unsigned shift, double u, double v, double y)
{
    const uint32_t own = (uint32_t)${p}_within(u * $columns, 0.0, $columns - 1);
    uint32_t column, left, down, k, tag = 0;
    double least = DBL_MAX;
    u = ${p}_within(u, -$far, $far);
    v = ${p}_within(v, -$far, $far);
    for (left = 0; left < 2u; left++)
        for (column = own - left; column < ${columns}u; column += 1u - 2u * left) {
            const $index_type *starts = ${p}_columns + shift * ${columns}u + column;
            const uint32_t count = (uint32_t)(starts[1] - starts[0]);
            const double gap = u - (double)(column + left) / $columns;
            uint32_t start = starts[0], span;
            if (column != own && gap * gap > least)
                break;
            for (span = count; span > 1u; span -= span / 2u)
                start += span / 2u * (${p}_reference(2u * (start + span / 2u) + 1u) < y);
            for (down = 0; down < 2u; down++)
                for (k = start + 1u - down; k - starts[0] < count; k += 1u - 2u * down) {
                    const double du = u - (${p}_reference(2u * k) - ($low_x)) * $scale_x;
                    const double dv = v - (${p}_reference(2u * k + 1u) - ($low_y)) * $scale_y;
                    const double square = du * du + dv * dv;
                    const uint32_t nearer = (square < least) | ((square == least) & (${p}_tags[k] < tag));
                    if ((dv * dv > least) & ((dv < 0) != (down != 0)))
                        break;
                    tag ^= (tag ^ ${p}_tags[k]) & (0u - nearer); /* a branch would often be mispredicted */
                    least = square < least ? square : least;
                }
        }
    return tag & 7u;
}

/* A tree's leaf at the place (i, j). */
static inline uint32_t ${p}_leaf(unsigned tree, uint32_t i, uint32_t j)
{
    uint32_t entry = ${p}_roots[tree], level = ${levels}u;
    while (entry >= ${count}u) {
        level--;
        entry = ${p}_trees[entry - ${count}u + 2u * ((i >> level) & 1u) + ((j >> level) & 1u)];
    }
    return ${p}_leaves[entry];
}

/* The symbol under one shift, from the low byte of `leaf`; with the top bit set if it is not sure. */
static inline uint8_t ${p}_read(unsigned shift, double u, double v, double y, uint32_t leaf)
{
    return (uint8_t)(leaf & ${search}u ? 128u | ${p}_nearest(shift, u, v, y) : leaf);
}

static inline uint8_t ${p}_encode(double x, double y, uint8_t *flags, uint8_t *ahead)
{
    uint32_t i, j, cell, leaf = 0;
    unsigned shift;
    int supported;
    uint8_t read;
    double u, v;
    if (!(x >= -DBL_MAX && x <= DBL_MAX && y >= -DBL_MAX && y <= DBL_MAX)) {
        if (flags)
            *flags = 4;
        for (shift = 1; ahead && shift != ${P}_HORIZON + 1u; shift++)
            ahead[shift - 1u] = 255;
        return 255;
    }
    u = (x - ($low_x)) * $scale_x;
    v = (y - ($low_y)) * $scale_y;
    i = (uint32_t)${p}_within(u * $fine + $pad, 0.0, $last);
    j = (uint32_t)${p}_within(v * $fine + $pad, 0.0, $last);
    cell = i / ${coarse}u * ${side}u + j / ${coarse}u;
    supported = (${p}_support[cell / 8u] >> (cell % 8u)) & 1;
    read = ${p}_read(0, u, v, y, supported ? ${p}_leaf(0, i, j) : ${search}u);
    if (flags)
        *flags = (uint8_t)(supported ? read >> 7 : 2);
    for (shift = 1; ahead && shift != ${P}_HORIZON + 1u; shift++) {
        leaf = shift % 4u == 1u ? ${p}_leaf(1u + shift / 4u, i, j) : leaf >> 8;
        ahead[shift - 1u] = ${p}_read(shift, u, v, y, supported ? leaf : ${search}u);
    }
    return (uint8_t)(read & 127u);
}

#endif
""")


def make_header(partition: Partition, prefix: str = "rte", horizon: int | None = None) -> tuple[str, int]:
    """Return the text of the C header, and the size of its tables in bytes."""
    check_prefix(prefix)
    horizon, frame = partition.checked_horizon(horizon), partition.frame
    references, tags, starts = _sorted_references(partition, horizon)
    first, later = np.split(references.ravel(), [2 * len(partition.reference_points)])
    later = later if len(later) else np.zeros(1)  # C has no empty array
    with np.errstate(over="ignore"):
        short = bool((later.astype(np.float32) == later).all())
    support, width = np.packbits(partition.support, bitorder="little"), 2 if max(*tags, *starts) < 1 << 16 else 4
    size = len(support) + 8 * len(first) + (4 if short else 8) * len(later) + width * (len(tags) + len(starts))
    forest = grow_forest(partition, horizon, max(BUDGET - size, _LEAST_ROOM))
    size += forest.size
    (low_x, low_y), (scale_x, scale_y) = frame.low.tolist(), (1 / frame.width).tolist()
    return _HEADER.substitute(
        p=prefix,
        P=prefix.upper(),
        version=__version__,
        about="\n * ".join(about_lines(partition)),
        labels=_inert(", ".join(partition.origin.labels))[:80],
        alphabet=partition.alphabet,
        horizon=horizon,
        roots=_listed(forest.roots),
        entries=_listed(forest.entries),
        leaves=_listed(forest.leaves, "u"),
        count=len(forest.leaves),
        search=SEARCH,
        support=_listed(support.tolist()),
        references=_listed(first.tolist()),
        first=len(first),
        later=_listed(later.tolist(), "f" * short),
        later_type="float" if short else "double",
        index_type=f"uint{8 * width}_t",
        tags=_listed(tags),
        starts=_listed(starts),
        columns=_COLUMNS,
        levels=ROOT.bit_length() - 1,
        far=FAR,
        low_x=low_x,
        low_y=low_y,
        scale_x=scale_x,
        scale_y=scale_y,
        fine=float(SCALE),
        pad=float(PAD),
        last=SIDE - 1.0,
        coarse=SUPPORT_CELL,
        side=SUPPORT_SIDE,
    ), size


def check_prefix(prefix: str) -> None:
    """Raise an error unless `prefix` is a valid start for C names."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", prefix) or len(prefix) > 40:
        raise RtencoderError(f"the prefix must be a short C name that starts with a letter, not {prefix!r:.60}")


def about_lines(partition: Partition) -> list[str]:
    """Return the partition's origin and warnings, as lines that are safe in a C comment."""
    about = [f"Built from {partition.origin.name}. Fingerprint {fingerprint(partition)}."]
    about += [f"Warning: {warning}" for warning in partition.warnings]
    return [line for text in about for line in textwrap.wrap(_inert(text), 100)]


def _sorted_references(partition: Partition, horizon: int) -> tuple[Floats, list[int], list[int]]:
    """Return every shift's reference points, sorted by column and then y, their tags, and the columns' bounds."""
    points, tags, starts = [], list[int](), list[int]()
    for shift in partition.shifts[: horizon + 1]:
        columns = np.floor(partition.frame.to_unit(shift.points)[:, 0] * _COLUMNS).clip(0, _COLUMNS - 1)
        order = np.lexsort([shift.points[:, 1], columns])
        starts += (len(tags) + np.searchsorted(columns[order], np.arange(_COLUMNS))).tolist()
        tags += (8 * order + shift.symbols[order]).tolist()
        points.append(shift.points[order])
    return np.concatenate(points), tags, [*starts, len(tags)]


def _inert(text: str) -> str:
    """The text, with nothing left that could end a C comment or join it to the next line."""
    return re.sub(r"[^A-Za-z0-9 .,:;%()=+-]", "_", text[:1000])


def _listed(values: Iterable[float], suffix: str = "") -> str:
    lines = textwrap.wrap(", ".join(f"{value!r}{suffix}" for value in values), 110, break_on_hyphens=False)
    return lines[0] if len(lines) == 1 else "\n    " + "\n    ".join(lines) + "\n"
