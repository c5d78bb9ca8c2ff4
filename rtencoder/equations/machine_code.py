"""Compilation of formulas with LLVM. Kernels call the code by address, so they are compiled once for all systems.

A formula compiles in some hundredths of a second, so nothing of it is cached on disk, where it could go stale. Only
numbers and our own names reach the compiler.
"""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from rtencoder.equations.formula import Formula
from rtencoder.equations.instructions import DOUBLE, INTEGER, POINTER, Translation

LANES = 256  # the most trajectories that are integrated side by side
# The stride between rows of lanes, in doubles. With a power of two, all rows would map to the same set of the
# processor's cache.
ROW = LANES + 8
_WIDTHS = 8, 4, 1  # lanes processed at once: one AVX-512 register or two AVX2 registers, and then the remainder

_COMPILING = threading.Lock()
_NUMBERS = itertools.count()


@cache
def lane_loop(formula: Formula, rows: int) -> int:
    """Compile `void f(double lanes[][ROW], double *shared, int64 count, int64 repeats)`, and return its address.

    The formula's inputs are the first `rows` values of a lane, the index of the repeat, and the values that all lanes
    share. Its outputs overwrite the lane's first rows. The repeats are the outer loop, so lanes fill vector registers,
    and terms common to all lanes, such as a drive's cosine, are computed once.
    """

    def write(builder: Any, lanes: Any, shared: Any, count: Any, repeats: Any) -> None:
        outer = Translation(builder, formula)
        outer.give(
            {number: _load(builder, shared, number - rows - 1) for number in range(rows + 1, len(formula.inputs))}
        )
        stops = [builder.and_(count, INTEGER(-width)) for width in _WIDTHS]
        with _counting(builder, INTEGER(0), repeats) as repeat:
            middle = outer.extended({rows: builder.sitofp(repeat, DOUBLE)})
            for first, stop, width in zip([INTEGER(0), *stops], stops, _WIDTHS, strict=False):
                with _counting(builder, first, stop, width) as lane:
                    start = builder.gep(lanes, [lane])
                    inner = middle.extended({row: _load(builder, start, row * ROW, width) for row in range(rows)})
                    for row, output in enumerate(formula.outputs):
                        if row >= rows or output != row:
                            _store(builder, inner.widened(inner.values[output], width), start, row * ROW)

    return _compiled(write, [POINTER, POINTER, INTEGER, INTEGER])


def slope_columns(count: int) -> int:
    """Return the padded length of a row of `count` derivatives: a multiple of 4, to fill whole vector registers."""
    return -(-count // 4) * 4


@cache
def tangent_loop(step: Formula, readout: Formula, size: int, extra: int) -> int:
    """Compile a loop that advances a state together with its Jacobian, and return its address.

    Its signature is `void f(double *state, double *shared, double *out, double *slopes, double h, int64 repeats)`.

    `step` takes a state of this `size`, a perturbation of it, the perturbations of `extra` parameters, h, and the
    shared values. It returns the next state and its perturbation. `readout` takes a state and a perturbation, and
    returns the signals and their perturbations.

    `out` receives the final state, followed by its signals. `slopes` receives a row of derivatives for each of them:
    for a state variable, with respect to the initial state and the extra parameters; for a signal, with respect to the
    final state. The derivatives of one row are computed together as one vector.
    """
    width = slope_columns(size + extra)
    units = [ir.Constant(ir.VectorType(DOUBLE, width), [float(i == j) for j in range(width)]) for i in range(width)]

    def write(builder: Any, state: Any, shared: Any, out: Any, slopes: Any, h: Any, repeats: Any) -> None:
        outer, first_shared = Translation(builder, step), 2 * size + extra + 1
        common = [_load(builder, shared, number) for number in range(len(step.inputs) - first_shared)]
        outer.give(dict(enumerate([*units[size : size + extra], h, *common], 2 * size)))
        starts, before = [*(_load(builder, state, i) for i in range(size)), *units[:size]], builder.block
        with _counting(builder, INTEGER(0), repeats, at_least_once=True):
            carried = [builder.phi(start.type) for start in starts]
            inner = outer.extended(dict(enumerate(carried)))
            ends = [inner.widened(inner.values[n], 1 if k < size else width) for k, n in enumerate(step.outputs)]
            for phi, start, end in zip(carried, starts, ends, strict=True):
                phi.add_incoming(start, before)
                phi.add_incoming(end, builder.block)
        signals = Translation(builder, readout)
        signals.give(dict(enumerate([*ends[:size], *units[:size]])))
        read = [signals.values[number] for number in readout.outputs]
        pairs = zip([*ends[:size], *read[: len(read) // 2]], [*ends[size:], *read[len(read) // 2 :]], strict=True)
        for row, (value, change) in enumerate(pairs):
            _store(builder, value, out, row)
            _store(builder, signals.widened(change, width), slopes, row * width)

    return _compiled(write, [POINTER, POINTER, POINTER, POINTER, DOUBLE, INTEGER])


def _load(builder: Any, array: Any, place: int, width: int = 1) -> Any:
    kind = DOUBLE if width == 1 else ir.VectorType(DOUBLE, width)
    return builder.load(builder.bitcast(builder.gep(array, [INTEGER(place)]), kind.as_pointer()), align=8)


def _store(builder: Any, value: Any, array: Any, place: int) -> None:
    builder.store(value, builder.bitcast(builder.gep(array, [INTEGER(place)]), value.type.as_pointer()), align=8)


@contextmanager
def _counting(builder: Any, first: Any, stop: Any, step: int = 1, at_least_once: bool = False) -> Iterator[Any]:
    """Emit a loop and yield its index. If it runs `at_least_once`, values computed in it can be used after it."""
    before, body, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
    if at_least_once:
        builder.branch(body)
    else:
        builder.cbranch(builder.icmp_signed("<", first, stop), body, after)
    builder.position_at_end(body)
    index = builder.phi(INTEGER)
    index.add_incoming(first, before)
    yield index
    index.add_incoming(following := builder.add(index, INTEGER(step)), builder.block)
    builder.cbranch(builder.icmp_signed("<", following, stop), body, after)
    builder.position_at_end(after)


def _compiled(write: Callable[..., None], arguments: Sequence[Any]) -> int:
    """Compile the function whose body `write` emits. Return its address, which is valid until the process ends."""
    module, name = ir.Module(), f"rtencoder_formula_{next(_NUMBERS)}"
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), arguments), name)
    builder = ir.IRBuilder(function.append_basic_block())
    write(builder, *function.args)
    builder.ret_void()
    with _COMPILING:
        engine, parsed = _engine(), llvm.parse_assembly(str(module))
        parsed.verify()
        engine.add_module(parsed)
        engine.finalize_object()
        return int(engine.get_function_address(name))


@cache
def _engine() -> Any:
    """Return LLVM's JIT engine, set up for the same processor that Numba compiles for."""
    from numba import config  # importing it also prepares LLVM

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu = llvm.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
    features = llvm.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(cpu, features, opt=3, codemodel="jitdefault", jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
