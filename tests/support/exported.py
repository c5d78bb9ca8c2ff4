"""An exported header, compiled and called."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

from rtencoder import Encoder, Result
from rtencoder.export.header import make_header

STRICT = "-O2", "-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Wshadow", "-Wdouble-promotion", "-Werror"
CALLER = """#include "p.h"
#include "p.h"
void encode_all(long n, const double *xy, uint8_t *symbols, uint8_t *flags, uint8_t *ahead) {
    for (long i = 0; i < n; i++)
        symbols[i] = rte_encode(xy[2 * i], xy[2 * i + 1], flags + i, ahead ? ahead + i * RTE_HORIZON : ahead);
}
"""


def compile_with(compiler, folder, *options):
    if not shutil.which(compiler):
        pytest.skip(f"a compiler is not installed: {compiler}")
    (folder / "caller.c").write_text(CALLER)
    done = subprocess.run([compiler, *STRICT, *options, "caller.c"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


class Exported:
    def __init__(self, partition, folder):
        self.encoder, (text, self.size) = Encoder(partition), make_header(partition)
        (folder / "p.h").write_text(text)
        compile_with("cc", folder, "-std=c99", "-shared", "-fPIC", "-o", "p.so")
        self._call = ctypes.CDLL(folder / "p.so").encode_all
        self._call.argtypes, self._call.restype = [ctypes.c_long] + [ctypes.c_void_p] * 4, None

    def encode(self, points, predict=True) -> Result:
        points, out = np.ascontiguousarray(points), self.encoder.empty(len(points))
        arrays = points.ctypes.data, out.symbols.ctypes.data, out.flags.ctypes.data
        self._call(len(points), *arrays, out.ahead.ctypes.data if predict else None)
        return out

    def checked(self, points):
        """Its result, once that is seen to equal the encoder's but for more flags and marks."""
        mine, theirs = self.encode(points), self.encoder.encode(points)
        np.testing.assert_array_equal(mine.symbols, theirs.symbols)
        np.testing.assert_array_equal(mine.flags, theirs.flags | mine.flags & 1)
        np.testing.assert_array_equal(mine.ahead, theirs.ahead | mine.ahead & 128)
        return mine

    def check_everywhere(self):
        """Near the periodic points, all over the plane, on the cells' edges, and at the ends of the number line."""
        partition, rng = self.encoder.partition, np.random.default_rng(0)
        near = np.resize(partition.frame.to_unit(partition.orbits.points), (200_000, 2))
        unit = [near + 0.01 * rng.standard_normal(near.shape), rng.uniform(-0.5, 1.5, near.shape)]
        ends = [np.nan, np.inf, -np.inf, 1.7e308, -1e200, 1e7, 0.0]
        wild = np.array(np.meshgrid(ends, ends)).reshape(2, -1).T
        self.checked(np.vstack([partition.frame.from_unit(np.vstack([*unit, np.round(unit[0] * 512) / 512])), wild]))
