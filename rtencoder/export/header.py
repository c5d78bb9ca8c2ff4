"""The C header."""

import re
import textwrap
from collections.abc import Iterable
from string import Template

import numpy as np

from rtencoder import __version__
from rtencoder.errors import RtencoderError
from rtencoder.export.trees import DOUBT, ROOT, Forest, Shape
from rtencoder.kernels.layout import FINE, PAD, SCALE, SIDE
from rtencoder.kernels.lookup import FAR
from rtencoder.partition.file import fingerprint
from rtencoder.partition.model import SUPPORT_SCALE, SUPPORT_SIDE, Partition

BUDGET = 32_000  # bytes of data, within which the trees are made as fine as may be
_FINEST = (2, 4), (2, 8), (4, 16)  # in fine cells: for the flags, and for the predictions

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

/* For each shift: its tree's root, and its first reference point. */
static const $entry ${p}_roots[] = {$roots};
static const uint32_t ${p}_firsts[] = {$firsts};
/* An entry is a symbol, $doubt for doubt, or the place of a square's four quarters. */
static const $entry ${p}_trees[] = {$entries};
static const double ${p}_references[] = {$references};
static const uint8_t ${p}_symbols[] = {$symbols};
static const uint8_t ${p}_support[] = {$support};

static inline double ${p}_within(double value, double low, double high)
{
    return value < low ? low : value > high ? high : value;
}

/* The symbol under one shift; with the top bit set if it is not sure. u and v are in widths. */
static inline uint8_t ${p}_read(unsigned shift, double u, double v, uint32_t i, uint32_t j, int supported)
{
    uint32_t entry = supported ? ${p}_roots[shift] : ${doubt}u, level = ${levels}u, k;
    double least = DBL_MAX;
    while (entry > ${doubt}u) {
        level--;
        entry = ${p}_trees[entry + 2u * ((i >> level) & 1u) + ((j >> level) & 1u)];
    }
    if (entry < ${doubt}u)
        return (uint8_t)entry;
    u = ${p}_within(u, -$far, $far);
    v = ${p}_within(v, -$far, $far);
    for (k = ${p}_firsts[shift]; k < ${p}_firsts[shift + 1u]; k++) {
        const double du = u - ${p}_references[2u * k], dv = v - ${p}_references[2u * k + 1u];
        if (du * du + dv * dv < least) {
            least = du * du + dv * dv;
            entry = ${p}_symbols[k];
        }
    }
    return (uint8_t)(entry | 128u);
}

static inline uint8_t ${p}_encode(double x, double y, uint8_t *flags, uint8_t *ahead)
{
    uint32_t i, j, cell;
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
    read = ${p}_read(0, u, v, i, j, supported);
    if (flags)
        *flags = (uint8_t)(supported ? read >> 7 : 2);
    for (shift = 1; ahead && shift != ${P}_HORIZON + 1u; shift++)
        ahead[shift - 1u] = ${p}_read(shift, u, v, i, j, supported);
    return (uint8_t)(read & 127u);
}

#endif
""")


def make_header(partition: Partition, prefix: str = "rte", horizon: int | None = None) -> tuple[str, int]:
    """The header's text, and the bytes of data in it."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", prefix) or len(prefix) > 40:
        raise RtencoderError(f"the prefix must be a short C name that starts with a letter, not {prefix!r:.60}")
    horizon, frame = partition.checked_horizon(horizon), partition.frame
    shifts, shapes = partition.shifts[: horizon + 1], [Shape(partition, n) for n in range(horizon + 1)]
    references = frame.to_unit(np.concatenate([shift.points for shift in shifts]))
    support = np.packbits(partition.support, bitorder="little")
    for finest in _FINEST:
        forest = Forest()
        roots = [forest.grow(shape, finest[n > 0]) for n, shape in enumerate(shapes)]
        width = 2 if len(forest.entries) <= 1 << 16 else 4
        size = width * (len(forest.entries) + len(roots)) + 4 * (horizon + 2) + 17 * len(references) + len(support)
        if size <= BUDGET:
            break
    about = [f"Built from {partition.origin.name}. Fingerprint {fingerprint(partition)}."]
    about += [f"Warning: {warning}" for warning in partition.warnings]
    (low_x, low_y), (scale_x, scale_y) = frame.low.tolist(), (1 / frame.width).tolist()
    return _HEADER.substitute(
        p=prefix,
        P=prefix.upper(),
        version=__version__,
        about="\n * ".join(line for text in about for line in textwrap.wrap(_inert(text), 100)),
        labels=_inert(", ".join(partition.origin.labels))[:80],
        alphabet=partition.alphabet,
        horizon=horizon,
        entry=f"uint{8 * width}_t",
        roots=_listed(roots),
        firsts=_listed(np.cumsum([0, *(len(shift.symbols) for shift in shifts)]).tolist()),
        entries=_listed(forest.entries),
        references=_listed(references.ravel().tolist()),
        symbols=_listed(np.concatenate([shift.symbols for shift in shifts]).tolist()),
        support=_listed(support.tolist()),
        doubt=DOUBT,
        levels=ROOT.bit_length() - 1,
        far=FAR,
        low_x=low_x,
        low_y=low_y,
        scale_x=scale_x,
        scale_y=scale_y,
        fine=float(SCALE * FINE),
        pad=float(PAD * FINE),
        last=SIDE * FINE - 1.0,
        coarse=SCALE * FINE // SUPPORT_SCALE,
        side=SUPPORT_SIDE,
    ), size


def _inert(text: str) -> str:
    """With nothing that could end a comment, or join it to the next line."""
    return re.sub(r"[^A-Za-z0-9 .,:;%()=+-]", "_", text[:1000])


def _listed(values: Iterable[float]) -> str:
    lines = textwrap.wrap(", ".join(map(repr, values)), 110, break_on_hyphens=False)
    return lines[0] if len(lines) == 1 else "\n    " + "\n    ".join(lines) + "\n"
