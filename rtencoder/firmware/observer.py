"""The observer as a C header, for `export --observer`: its constants, its equations, and the partition's trees."""

import math
from dataclasses import replace

import numpy as np

from rtencoder.export.trees import grow_forest
from rtencoder.firmware.filtering import filter_code, fit_of
from rtencoder.firmware.scaled import ScaledSystem
from rtencoder.firmware.source import Firmware, assemble_header, constants, table
from rtencoder.frontend.observation.equations import fitted_model
from rtencoder.kernels.layout import PAD, SCALE, SIDE
from rtencoder.kernels.squares import ROOT, SUPPORT_CELL
from rtencoder.partition.model import SUPPORT_SIDE, Partition
from rtencoder.systems.catalogue import SystemLike, flow_of

_TREE_BYTES = 48_000  # With fewer, the squares along a border are larger, and more points are flagged.
_CODE_BYTES = 6000  # of flash for the fixed code, roughly
_UNLOCK_MISFIT = 12.0  # the multiple of the usual misfit at which the filter loses lock, as for the observer in Python
_CROSSING_TIMEOUT = 2.0  # times the longest cycle; after so long with no crossing, the state is sought again
# The standard deviations of the recorder's gain and offset: at a new lock, and of their random walk in one cycle. The
# offset is in the signal's standard deviations. With more, a faster drift is followed, but the state is less certain,
# and more points are flagged.
_INITIAL_GAIN_SIGMA = 0.1
_INITIAL_OFFSET_SIGMA = 0.2
_GAIN_WALK = 2e-4
_OFFSET_WALK = 4e-4
# Beyond these errors, the signal counts as another oscillator's. With more room, a wrong oscillator might pass; with
# less, the right one would be refused through a recorder that is set differently.
_MAX_GAIN_ERROR = 0.25
_MAX_OFFSET_ERROR = 0.6


def observer_firmware(
    partition: Partition,
    prefix: str = "rte",
    horizon: int | None = None,
    system: SystemLike | None = None,
    signal: str | None = None,
    dt: float | None = None,
) -> Firmware:
    """Return the C observer, which takes samples, and gives symbols, flags and predictions."""
    flow = flow_of(partition, system)
    horizon = partition.checked_horizon(horizon)
    fit = fit_of(partition, flow, signal, dt)
    single = replace(fit, stride=1, steps=math.ceil(fit.steps / fit.stride))
    scaled = ScaledSystem(partition, flow, fit, fitted_model(flow, single))
    code = filter_code(scaled, fit.stride, fit.process_noise, _UNLOCK_MISFIT, follows_recorder=True)
    forest = grow_forest(partition, horizon, _TREE_BYTES, searched=False)
    cycle = fit.cycle / fit.stride
    # A gain acts about 0, and so moves the middle too.
    offset_per_gain = abs(scaled.signal_scale[0]) / scaled.signal_scale[1]
    macros = [
        ("OWN_ALPHABET", partition.alphabet, ""),
        ("OWN_HORIZON", horizon, ""),
        *code.constants,
        (
            "OWN_PATIENCE",
            _CROSSING_TIMEOUT * fit.longest / fit.stride,
            "means with no crossing, after which the lock is lost",
        ),
        ("OWN_SIGMAS", fit.sigmas, "standard deviations round a point, within which its symbol must not change"),
        ("OWN_BORDER_VARIANCE", fit.border_error**2 + 1e-12, "of the border's place, in widths"),
        ("OWN_GAIN_VARIANCE", _INITIAL_GAIN_SIGMA**2, "of the recorder's gain, when a search begins"),
        ("OWN_OFFSET_VARIANCE", _INITIAL_OFFSET_SIGMA**2 + (_INITIAL_GAIN_SIGMA * offset_per_gain) ** 2, ""),
        ("OWN_GAIN_WALK", _GAIN_WALK**2 / cycle, "the variance that each mean adds to that"),
        ("OWN_OFFSET_WALK", (_OFFSET_WALK**2 + (_GAIN_WALK * offset_per_gain) ** 2) / cycle, ""),
        ("OWN_MOST_GAIN", _MAX_GAIN_ERROR, "at which the signal counts as another's"),
        ("OWN_MOST_OFFSET", _MAX_OFFSET_ERROR + _MAX_GAIN_ERROR * offset_per_gain, ""),
    ]
    grid = [
        ("OWN_GRID_SCALE", float(SCALE), "places to a width"),
        ("OWN_GRID_PAD", float(PAD), ""),
        ("OWN_GRID_LAST", SIDE - 1.0, ""),
        ("OWN_SUPPORT_CELL", f"{SUPPORT_CELL}u", "places to a cell of the attractor's bitmap"),
        ("OWN_SUPPORT_SIDE", f"{SUPPORT_SIDE}u", ""),
        ("OWN_LEVELS", f"{ROOT.bit_length() - 1}u", ""),
        ("OWN_LEAVES", f"{len(forest.leaves)}u", ""),
    ]
    tables = [
        table("uint16_t", "own_roots", forest.roots),
        table("uint16_t", "own_quarters", forest.entries),
        table("uint32_t", "own_leaves", forest.leaves),
        table("uint8_t", "own_support", np.packbits(partition.support, bitorder="little")),
    ]
    generated = {
        "constants.h": constants(macros),
        "equations.h": code.equations,
        "trees.h": "/* The partition. */\n\n" + constants(grid) + "".join(one.text for one in tables),
    }
    estimated = scaled.size + 2
    return Firmware(
        assemble_header(partition, "observer", prefix, generated),
        flash=_CODE_BYTES + code.flash + sum(one.size for one in tables),
        memory=4 * (estimated * (estimated + 3) + scaled.size * (scaled.size + 2) + 30),
        operations=code.operations + (8 * estimated + 4 * scaled.size**2) // fit.stride,
    )
