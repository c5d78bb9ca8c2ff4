"""`export --driver`."""

import math
from typing import Any

import numpy as np
from reedsolo import RSCodec
from scipy.spatial import cKDTree

from rtencoder.common.arrays import Ints
from rtencoder.common.errors import RtencoderError
from rtencoder.drive.links import as_singles
from rtencoder.drive.plant import loop_delay, open_plant
from rtencoder.firmware.filtering import filter_code, fit_of
from rtencoder.firmware.scaled import Scaled
from rtencoder.firmware.source import Definition, Firmware, assembled, constants, table
from rtencoder.firmware.words import Words, lengthened, located_words
from rtencoder.link import frames
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.defaults import GAP, GUARD
from rtencoder.link.graph import Graph
from rtencoder.link.walks import ways_towards
from rtencoder.partition.model import Partition
from rtencoder.systems.catalogue import SystemLike, flow_of

_CODE_BYTES, _RING = 11_000, 4
_LOST = 40.0  # times the usual misfit, as for `Driver`
_FREE_CYCLES, _CATCH = (
    2000,
    0.02,
)  # of the run that shows where the oscillator comes most often; and within how many widths
_SPARE_ROWS = 1.3  # times the rows of the longest plan, since a cycle of its word may last longer
_MOST_WORDS = 20_000  # Their edges are numbered in 16 bits.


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
    """Bytes and samples in, the input out. The arguments are `Driver`'s."""
    flow = flow_of(partition, system)
    fit = fit_of(partition, flow, signal, dt)
    plant, delay, code = open_plant(flow, fit, control), loop_delay(fit, delay), Code(make_graph(partition, gap, guard))
    scaled = Scaled(partition, flow, fit, plant.model, control, limit)
    if not any(scaled.field.depending_on([scaled.size])[number] for number in scaled.field.outputs):
        raise RtencoderError(f"{control} cannot steer {flow.name}: it does not move the state")
    if len(code.graph.words) > _MOST_WORDS:
        raise RtencoderError(f"the link has {len(code.graph.words)} words, too many for a chip; widen the gap")
    words = located_words(scaled, lengthened(scaled, code.graph))
    if delay + 3 > (shortest := words.durations.min()):
        raise RtencoderError(
            f"firmware needs a delay 3 samples short of the shortest cycle, which has {shortest:.0f}; not {delay}"
        )
    rows = words.row_counts
    most = math.ceil(_SPARE_ROWS * rows.max())
    kinds, counts = _path_counts(code)
    filtering = filter_code(scaled, 1, math.sqrt(plant.model.process_noise * fit.cycle), _LOST, follows_recorder=False)
    references = partition.frame.to_unit(partition.reference_points)
    macros = [
        ("OWN_LIMIT", as_singles(np.array([limit]), 0.0)[0], "of the input"),
        ("OWN_DELAY", delay, "samples from one that is measured until its input acts in the equations"),
        *filtering.constants,
        ("OWN_MOST_ROWS", most, "in the plan of a cycle"),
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
        assembled(partition, "driver", prefix, generated),
        flash=_CODE_BYTES + filtering.flash + sum(one.size for one in tables),
        memory=4 * (_RING * (most + 2) * (3 * size + 2) + most * size * (size + 1) + 2 * delay + 180),
        operations=filtering.operations + 30 * size + 2 * delay + 40,
        planning=round(row_operations * rows.sum() / words.durations.sum() + 600 / fit.cycle),
    )


def _entry_word(words: Words, code: Code) -> int:
    """That which a free run passes most often, among those at which a block can begin."""
    flow, scale = words.scaled.flow, words.scaled.partition.frame.scale
    run = flow.run(np.resize(words.places, (16, flow.size)) + 1e-4 * scale, _FREE_CYCLES // 16).reshape(-1, flow.size)
    passes = cKDTree(run[np.isfinite(run).all(axis=1)] / scale).query_ball_point(
        words.places / scale, _CATCH, return_length=True
    )
    return int(np.where(code.path_counts[0, _endings(words, code)], passes, -1).argmax()) * words.turns


def _endings(words: Words, code: Code) -> Ints:
    """For each of the planner's words, the code's shorter word with which it ends."""
    return code.graph.find(words.graph.words % code.graph.alphabet**code.graph.length)


def _path_counts(code: Code) -> tuple[Ints, list[Definition]]:
    """Each word's kind; and for each number of symbols, each kind's count of paths, big-endian."""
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


def _graph_tables(words: Words, code: Code, rows: Ints, kinds: Ints) -> list[Definition]:
    """In the order of the fields in `c/graph.h`. With a half turn, a word has an entry for each parity."""
    graph, turns, scaled, endings = words.graph, words.turns, words.scaled, _endings(words, code)
    allowed, ways, twins = (
        graph.following >= 0,
        ways_towards(graph, np.flatnonzero(endings == code.anchor)),
        _twins(graph),
    )
    firsts = np.append(0, allowed.sum(axis=1).cumsum())
    lines = [words.lines(turn) for turn in range(turns)]
    entries: list[Any] = []
    edges: list[Any] = []
    for word in range(len(graph.words)):
        homeward, symbol = (
            int(allowed[word, : ways[word]].sum()) if ways[word] >= 0 else 255,
            graph.spelled[word][graph.past],
        )
        for turn, (states, directions, normals) in enumerate(lines):
            line = (
                states[word],
                directions[word],
                normals[word],
                words.most_offsets[word],
                words.durations[word] / rows[word],
            )
            entries.append((*line, len(edges), kinds[endings[word]], homeward, symbol, twins[word]))
            for number, later in enumerate(graph.following[word, allowed[word]], firsts[word]):
                edges.append((words.inverses[number], later * turns + (turn + 1) % turns))
    return [
        table("own_word", "own_words", entries, 4 * (3 * scaled.size + 4)),
        table("own_edge", "own_edges", edges, 16),
    ]


def _twins(graph: Graph) -> Ints:
    """For each word, a bit for each symbol that makes a word too, in place of its own."""
    place = graph.alphabet ** (graph.length - 1 - graph.past)
    blank = graph.words - graph.words // place % graph.alphabet * place
    return np.asarray(
        (graph.find(blank[:, None] + place * np.arange(graph.alphabet)) >= 0) @ (1 << np.arange(graph.alphabet))
    )
