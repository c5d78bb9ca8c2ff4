"""The driver as a C header, for `export --driver`: its constants, its equations, and the tables of its planner."""

import math
from typing import Any

import numpy as np
from reedsolo import RSCodec
from scipy.spatial import cKDTree

from rtencoder.common.arrays import Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.drive.links import to_float32
from rtencoder.drive.plant import loop_delay, open_plant
from rtencoder.firmware.filtering import filter_code, fit_of
from rtencoder.firmware.scaled import ScaledSystem
from rtencoder.firmware.source import Firmware, TableDefinition, assemble_header, constants, table
from rtencoder.firmware.words import WordGeometry, lengthen_words, locate_words
from rtencoder.link import frames
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.defaults import GAP, GUARD
from rtencoder.link.graph import Graph
from rtencoder.link.walks import shortest_path_symbols
from rtencoder.partition.model import Partition
from rtencoder.systems.catalogue import SystemLike, flow_of

_CODE_BYTES = 11_000  # of flash for the fixed code, roughly
_BUFFERED_PLANS = 4  # of one cycle each, in the chip's ring buffer
_UNLOCK_MISFIT = 40.0  # the multiple of the usual misfit at which the filter loses lock, as for `Driver`
# The entry word is the one that a free run of this many cycles passes most often, within this many widths.
_FREE_CYCLES = 2000
_CATCH_RADIUS = 0.02
_ROW_MARGIN = 1.3  # the factor on the rows of the longest plan, since a cycle may last longer than its word's
_MAX_WORDS = 20_000  # their edges are numbered in 16 bits


def driver_firmware(
    partition: Partition,
    control: str,
    limit: float,
    delay: int | None = None,
    prefix: str = "rte",
    system: SystemLike | None = None,
    signal: str | None = None,
    dt: float | None = None,
    gap: float = GAP,
    guard: float = GUARD,
) -> Firmware:
    """Return the C driver, which takes message bytes and samples, and gives the input.

    See `Driver` for the arguments.
    """
    flow = flow_of(partition, system)
    fit = fit_of(partition, flow, signal, dt)
    plant = open_plant(flow, fit, control)
    delay = loop_delay(fit, delay)
    code = Code(make_graph(partition, gap, guard))
    scaled = ScaledSystem(partition, flow, fit, plant.model, control, limit)
    if not any(scaled.field.depending_on([scaled.size])[number] for number in scaled.field.outputs):
        raise RtencoderError(f"{control} cannot steer {flow.name}: it does not move the state")
    if len(code.graph.words) > _MAX_WORDS:
        raise RtencoderError(f"the link has {len(code.graph.words)} words, too many for a chip; widen the gap")
    words = locate_words(scaled, lengthen_words(scaled, code.graph))
    if delay + 3 > (shortest := words.durations.min()):
        raise RtencoderError(
            f"firmware needs a delay 3 samples short of the shortest cycle, which has {shortest:.0f}; not {delay}"
        )
    rows = words.row_counts
    max_rows = math.ceil(_ROW_MARGIN * rows.max())
    kinds, counts = _path_counts(code)
    filtering = filter_code(
        scaled, 1, math.sqrt(plant.model.process_noise * fit.cycle), _UNLOCK_MISFIT, follows_recorder=False
    )
    references = partition.frame.to_unit(partition.reference_points)
    macros = [
        ("OWN_LIMIT", to_float32(np.array([limit]), 0.0)[0], "of the input"),
        ("OWN_DELAY", delay, "samples from one that is measured until its input acts in the equations"),
        *filtering.constants,
        ("OWN_MOST_ROWS", max_rows, "in the plan of a cycle"),
        ("OWN_REFERENCES", len(references), ""),
        ("OWN_ENTRY_WORD", _entry_word(words, code), "at which the oscillator is caught"),
        ("OWN_KINDS", f"{kinds.max() + 1}u", "of words"),
        ("OWN_BLOCK_SYMBOLS", f"{code.length}u", ""),
        ("OWN_PAYLOAD", f"{frames.PAYLOAD}u", "bytes in a full frame"),
        ("OWN_SYNC", f"UINT64_C(0x{frames.SYNC.hex()})", "the block that opens a frame"),
    ]
    units = np.where(plant.model.positive, 1, scaled.units)
    tables = [
        table("float", "own_metric", plant.metric * units**2),
        table("float", "own_references", references),
        table("uint8_t", "own_reference_symbols", partition.reference_symbols),
        table("uint8_t", "own_generator", list(RSCodec(frames.PARITY).gen[frames.PARITY][1:])),
        table("uint8_t", "own_whitening", frames.WHITENING),
        *_graph_tables(words, code, rows, kinds),
        *counts,
    ]
    generated = {
        "constants.h": constants(macros),
        "equations.h": filtering.equations,
        "tables.h": "/* The partition, and its message graph. */\n\n" + "".join(one.text for one in tables),
    }
    size = scaled.size
    row_operations = filtering.step_operations + 8 * size**2 + 8 * size
    return Firmware(
        assemble_header(partition, "driver", prefix, generated),
        flash=_CODE_BYTES + filtering.flash + sum(one.size for one in tables),
        memory=4 * (_BUFFERED_PLANS * (max_rows + 2) * (3 * size + 2) + max_rows * size * (size + 1) + 2 * delay + 180),
        operations=filtering.operations + 30 * size + 2 * delay + 40,
        planning=round(row_operations * rows.sum() / words.durations.sum() + 600 / fit.cycle),
    )


def _entry_word(words: WordGeometry, code: Code) -> int:
    """Return the table index of the word that a free run passes most often, among those that can begin a block."""
    flow, scale = words.scaled.flow, words.scaled.partition.frame.scale
    run = flow.run(np.resize(words.places, (16, flow.size)) + 1e-4 * scale, _FREE_CYCLES // 16).reshape(-1, flow.size)
    passes = cKDTree(run[np.isfinite(run).all(axis=1)] / scale).query_ball_point(
        words.places / scale, _CATCH_RADIUS, return_length=True
    )
    return int(np.where(code.path_counts[0, _code_words(words, code)], passes, -1).argmax()) * words.turns


def _code_words(words: WordGeometry, code: Code) -> Ints:
    """Return, for each of the planner's words, the index of the code's shorter word with which it ends."""
    return code.graph.find(words.graph.words % code.graph.alphabet**code.graph.length)


def _path_counts(code: Code) -> tuple[Ints, list[TableDefinition]]:
    """Return each word's kind, and the tables of the code's path counts.

    Words are of one kind if all their counts are equal. For each number of symbols, the table holds each kind's count,
    big-endian, in as few bytes as the largest needs.
    """
    distinct, kinds = np.unique(code.path_counts, axis=1, return_inverse=True)
    rows = []
    for counts in distinct:
        width = max(1, math.ceil(int(counts.max()).bit_length() / 8))
        rows.append(counts.astype(">u8").view(np.uint8).reshape(-1, 8)[:, -width:].ravel())
    starts = np.cumsum([0, *map(len, rows)])
    return kinds.ravel(), [
        table("uint32_t", "own_count_starts", starts),
        table("uint8_t", "own_counts", np.concatenate(rows)),
    ]


def _graph_tables(words: WordGeometry, code: Code, rows: Ints, kinds: Ints) -> list[TableDefinition]:
    """Return the tables of words and edges, with their fields in the order of `c/graph.h`.

    With a half-turn symmetry, a word has one entry for even cycles and one for odd cycles.
    """
    graph = words.graph
    turns = words.turns
    scaled = words.scaled
    code_words = _code_words(words, code)
    allowed = graph.successors >= 0
    towards_anchor = shortest_path_symbols(graph, np.flatnonzero(code_words == code.anchor))
    twins = _twin_masks(graph)
    first_edges = np.append(0, allowed.sum(axis=1).cumsum())
    lines = [words.lines(turn) for turn in range(turns)]
    entries: list[Any] = []
    edges: list[Any] = []
    for word in range(len(graph.words)):
        edge_to_anchor = int(allowed[word, : towards_anchor[word]].sum()) if towards_anchor[word] >= 0 else 255
        symbol = graph.spelled[word][graph.past]
        for turn, (states, directions, normals) in enumerate(lines):
            line = (
                states[word],
                directions[word],
                normals[word],
                words.max_offsets[word],
                words.durations[word] / rows[word],
            )
            entries.append((*line, len(edges), kinds[code_words[word]], edge_to_anchor, symbol, twins[word]))
            for number, successor in enumerate(graph.successors[word, allowed[word]], first_edges[word]):
                edges.append((words.inverses[number], successor * turns + (turn + 1) % turns))
    return [
        table("own_word", "own_words", entries, 4 * (3 * scaled.size + 4)),
        table("own_edge", "own_edges", edges, 16),
    ]


def _twin_masks(graph: Graph) -> Ints:
    """Return, for each word, a bit mask of the symbols that give an allowed word when put in place of its own."""
    place_value = graph.alphabet ** (graph.length - 1 - graph.past)
    blank = graph.words - graph.words // place_value % graph.alphabet * place_value
    return np.asarray(
        (graph.find(blank[:, None] + place_value * np.arange(graph.alphabet)) >= 0) @ (1 << np.arange(graph.alphabet))
    )
