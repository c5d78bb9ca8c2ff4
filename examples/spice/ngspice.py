"""A circuit in ngspice's shared library, as an oscillator with one measured voltage and one injected current."""

import ctypes
import ctypes.util
import re
from collections import deque
from functools import cache

_TEXT, _NUMBER, _POINTER, _INT = ctypes.c_char_p, ctypes.c_double, ctypes.c_void_p, ctypes.c_int


class _Value(ctypes.Structure):
    _fields_ = (("name", _TEXT), ("real", _NUMBER), ("imaginary", _NUMBER), ("is_time", ctypes.c_bool))


class _Step(ctypes.Structure):
    _fields_ = (("count", _INT), ("index", _INT), ("values", ctypes.POINTER(ctypes.POINTER(_Value))))


def library():
    """Its name, or None if it is not installed. Debian's package is libngspice0."""
    return ctypes.util.find_library("ngspice")


def simulate(netlist, dt, count, respond=lambda volts: 0.0, delay=1, vector=None):
    """Up to `count` samples, `dt` apart, of the `vector` that is named, or else of the first in the netlist's `.save`.

    Each goes to `respond`. That returns the current of the netlist's `external` source, which is held for one sample
    from `delay` samples later; or None, to stop.
    """
    saved = re.search(r"^\.save\s+(\S+)", netlist, re.MULTILINE | re.IGNORECASE)
    if not (vector or saved):
        raise ValueError("name the measured vector, or give the netlist a line such as `.save v(out)`")
    return _simulator().run(netlist, dt, count, respond, delay, vector or saved[1])


def _bare(name):
    """ngspice may call v(out) by its node's name alone, and i(vs) by its branch's."""
    return re.sub(r"^[vi]\((.*)\)$|#branch$", r"\1", name.lower())


@cache
def _simulator():
    """The library can be started only once in a process."""
    return _Simulator()


class _Simulator:
    def __init__(self):
        self._spice, self._said = ctypes.CDLL(library()), deque(maxlen=8)
        kind = ctypes.CFUNCTYPE
        self._callbacks = (
            kind(_INT, _TEXT, _INT, _POINTER)(lambda text, *_: self._said.append(text.decode()) or 0),
            kind(_INT, _INT, ctypes.c_bool, ctypes.c_bool, _INT, _POINTER)(lambda *_: 0),
            kind(_INT, ctypes.POINTER(_Step), _INT, _INT, _POINTER)(self._accepted),
            kind(_INT, _POINTER, _INT, _POINTER)(lambda *_: 0),
            kind(_INT, ctypes.POINTER(_NUMBER), _NUMBER, _TEXT, _INT, _POINTER)(self._current),
        )
        said, quit_, accepted, began, current = self._callbacks
        self._spice.ngSpice_Init(said, None, quit_, accepted, began, None, None)
        self._spice.ngSpice_Init_Sync(None, current, None, ctypes.byref(_INT()), None)

    def run(self, netlist, dt, count, respond, delay, vector):
        self._vector, self._places = vector, None
        self._samples, self._currents, self._last = [], [0.0] * delay, None
        self._dt, self._count, self._respond, self._error = dt, count, respond, None
        lines = [line for line in netlist.splitlines() if not re.match(r"\.(tran|end$)", line)]
        lines += [f".save {vector}", f".tran {dt / 4} {dt * (count + 1)} 0 {dt / 6} uic", ".end"]
        self._spice.ngSpice_Circ((_TEXT * (len(lines) + 1))(*(line.encode() for line in lines), None))
        for command in (b"run", b"delete all", b"destroy all", b"remcirc"):
            self._spice.ngSpice_Command(command)
        if self._error:
            raise self._error
        if len(self._samples) < self._count:
            raise RuntimeError(f"ngspice stopped early: {' '.join(self._said)}")
        return self._samples

    def _accepted(self, step, *_):
        """The solver's steps are uneven, so each sample lies on the line between two."""
        if self._places is None:
            names = [_bare(step[0].values[k][0].name.decode()) for k in range(step[0].count)]
            self._places = [names.index(name) for name in ("time", _bare(self._vector)) if name in names]
        if len(self._places) < 2:
            self._error = ValueError(f"the circuit has no vector {self._vector}")
            return 0
        time, volts = (step[0].values[place][0].real for place in self._places)
        (before, was), self._last = self._last or (0.0, volts), (time, volts)
        while (due := self._dt * len(self._samples)) < time and len(self._samples) < self._count:
            self._samples.append(was + (volts - was) * (due - before) / (time - before))
            try:
                current = self._respond(self._samples[-1])
            except BaseException as error:  # it cannot pass through ngspice
                current, self._error = None, error
            self._currents.append(current or 0.0)
            if current is None:
                self._count = len(self._samples)
                self._spice.ngSpice_Command(f"stop when time > {time}".encode())
        return 0

    def _current(self, value, time, *_):
        """The solver may take a step again, so this depends on the time alone."""
        value[0] = self._currents[min(int(time / self._dt), len(self._currents) - 1)]
        return 0
