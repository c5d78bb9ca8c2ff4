"""Exported firmware, compiled for this machine and called."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

from rtencoder.firmware.driver import driver_firmware
from rtencoder.firmware.observer import observer_firmware
from rtencoder.kernels.values import Located

STRICT = "-O2", "-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wdouble-promotion", "-Werror"
CORTEX = "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"
OBSERVING = """#include "observer.h"
static rte_observer o;
void start(void) { rte_observer_init(&o); }
long observe(long n, const float *samples, long *index, uint8_t *symbols, uint8_t *flags, uint8_t *ahead) {
    long k = 0;
    for (long i = 0; i < n; i++)
        if (rte_observer_step(&o, samples[i], symbols + k, flags + k, ahead + k * RTE_OBSERVER_HORIZON))
            index[k++] = i;
    return k;
}
"""
DRIVING = """#include "driver.h"
static rte_driver d;
void start(void) { rte_driver_init(&d); }
int take(const uint8_t *bytes, size_t count) { return rte_driver_send(&d, bytes, count); }
float answer(float sample, int planning) {
    const float input = rte_driver_step(&d, sample);
    if (planning)
        rte_driver_plan(&d);
    return input;
}
int busy(void) { return rte_driver_busy(&d); }
int holds(void) { return rte_driver_holds(&d); }
int losses(void) { return (int)rte_driver_losses(&d); }
int late(void) { return (int)rte_driver_late_plans(&d); }
int resent(void) { return (int)rte_driver_resent(&d); }
"""


def require(tool):
    """A cross compiler is of no use without its C library."""
    found = shutil.which(tool)
    if found and tool.endswith("-gcc"):
        found = not subprocess.run([tool, "-E", "-"], input=b"#include <math.h>", capture_output=True).returncode
    if not found:
        pytest.skip(f"a compiler is not installed: {tool}")


def compiled(compiler, folder, source, *options):
    require(compiler)
    (folder / "caller.c").write_text(source)
    done = subprocess.run([compiler, *STRICT, "caller.c", *options], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:4000]


def _loaded(folder, role, firmware, source, *options):
    (folder / f"{role}.h").write_text(firmware.text)
    library = folder / f"{role}-{len(list(folder.glob('*.so')))}.so"  # A name is loaded only once.
    compiled("cc", folder, source, "-std=c99", "-shared", "-fPIC", "-o", library, "-lm", *options)
    return ctypes.CDLL(library)


class CObserver:
    def __init__(self, partition, folder, **given):
        self.firmware, self.horizon = observer_firmware(partition, **given), given.get("horizon", partition.horizon)
        self.library = _loaded(folder, "observer", self.firmware, OBSERVING)
        self.library.observe.argtypes = [ctypes.c_long] + [ctypes.c_void_p] * 5
        self.library.observe.restype = ctypes.c_long
        self.start = self.library.start
        self.start()

    def feed(self, samples):
        """`index` is the sample at which each result was given."""
        samples, most = np.ascontiguousarray(samples, np.float32).ravel(), len(samples) // 2 + 2
        found = [np.zeros(most, np.int64), *(np.zeros(shape, np.uint8) for shape in (most, most, (most, self.horizon)))]
        count = self.library.observe(len(samples), samples.ctypes.data, *(part.ctypes.data for part in found))
        index, *parts = (part[:count] for part in found)
        return Located(*parts, np.zeros((count, 2)), index, np.zeros(count, bool))


class CDriver:
    """It is called as `rtencoder.Driver` is. While it is `planning`, it plans after each sample."""

    rest, fault, planning = 0.0, "", True

    def __init__(self, partition, folder, *arguments, flags=(), firmware=None, **given):
        self.firmware = firmware or driver_firmware(partition, *arguments, **given)
        self.library = _loaded(folder, "driver", self.firmware, DRIVING, *flags)
        self.library.answer.argtypes, self.library.answer.restype = [ctypes.c_float, ctypes.c_int], ctypes.c_float
        self.library.take.argtypes = [ctypes.c_char_p, ctypes.c_size_t]
        self.start = self.library.start
        self.start()

    def send(self, message):
        if taken := self.library.take(message, len(message)):
            self._message = message
        return taken

    def step(self, sample):
        return self.library.answer(sample, self.planning)

    busy = property(lambda self: bool(self.library.busy()))
    status = property(lambda self: "holding" if self.library.holds() else "catching")
    losses = property(lambda self: self.library.losses())
    late = property(lambda self: self.library.late())
    resent = property(lambda self: self.library.resent())


def agreement(ours, theirs, cycle):
    """Of our unflagged symbols, those that differ from the nearest of `theirs` that is unflagged; and the pairs."""
    least = None
    for late in np.arange(0.3, 1.3, 0.05) * cycle:
        nearest = np.searchsorted((theirs.index[1:] + theirs.index[:-1]) / 2, ours.index - late)
        both = (ours.flags == 0) & (theirs.flags[nearest] == 0)
        found = np.count_nonzero(ours.symbols[both] != theirs.symbols[nearest[both]]), both, nearest
        least = min(least or found, found, key=lambda one: one[0])
    return least
