import hashlib
from itertools import product

import numpy as np
import pytest
from helpers import CHUA
from hypothesis import given, settings
from hypothesis import strategies as st

from rtencoder import Controller, RtencoderError, load
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import BLOCK_BYTES, Code
from rtencoder.link.frames import PAYLOAD, make_frames, read_frame
from rtencoder.link.graph import Graph
from rtencoder.link.repair import viterbi

pytestmark = pytest.mark.quick

RANDOM = np.random.default_rng(0).bytes(20 * BLOCK_BYTES)


def carried(code, data):
    return np.array(code.graph.spelled[code.anchor] + code.encode(data, code.anchor)[0], dtype=np.uint8)


def no_repeats(alphabet):
    """The graph of sequences in which 0 never follows 0."""
    return Graph(alphabet, 2, 2, np.arange(1, alphabet**2), [])


@settings(max_examples=40)
@given(alphabet=st.integers(2, 8), blocks=st.lists(st.binary(min_size=BLOCK_BYTES, max_size=BLOCK_BYTES), max_size=5))
def test_any_alphabet_carries_any_bytes_close_to_capacity(alphabet, blocks):
    code, blocks = Code(no_repeats(alphabet)), [*blocks, bytes(BLOCK_BYTES), b"\xff" * BLOCK_BYTES]
    symbols = carried(code, b"".join(blocks))
    assert b"\0\0" not in symbols.tobytes()
    assert code.decode(symbols) == blocks
    assert 0.93 < 8 * BLOCK_BYTES / code.length / code.graph.capacity <= 1


def test_capacity_is_the_topological_entropy():
    assert no_repeats(2).capacity == pytest.approx(np.log2((1 + 5**0.5) / 2))


def test_one_wrong_symbol_spoils_at_most_two_blocks(code):
    symbols = carried(code, RANDOM)
    clean = code.decode(symbols)
    assert b"".join(clean) == RANDOM
    for place in range(200, 400):
        damaged = symbols.copy()
        damaged[place] ^= 1
        assert 1 <= sum(a != b for a, b in zip(code.decode(damaged), clean, strict=True)) <= 2


def test_a_wider_gap_costs_capacity(laser):
    capacities = [make_graph(laser, gap, 0).capacity for gap in (0, 0.03, 0.06)]
    assert 0.695 > capacities[0] > capacities[1] > capacities[2] > 0.5
    with pytest.raises(RtencoderError, match="too few sequences"):
        make_graph(laser, 0.5)


def test_a_message_keeps_its_symbols_from_release_to_release(laser):
    symbols = Controller(laser).symbols_for(b"rtencoder")
    assert hashlib.sha256(symbols.tobytes()).hexdigest()[:16] == "59bb949868af9b35"
    without_braid = Controller(load(CHUA)).symbols_for(b"rtencoder")
    assert hashlib.sha256(without_braid.tobytes()).hexdigest()[:16] == "4d3a0488e64456fe"


@pytest.mark.parametrize(
    ("wrong", "erased", "survives"), [(5, 0, True), (0, 10, True), (3, 4, True), (6, 0, False), (2, 10, False)]
)
def test_a_frame_is_corrected_or_refused(wrong, erased, survives):
    rng = np.random.default_rng(1)
    message = rng.bytes(PAYLOAD + 1)
    frame = next(make_frames(message))
    blocks = [frame[i : i + BLOCK_BYTES] for i in range(BLOCK_BYTES, len(frame), BLOCK_BYTES)]
    for count, place in enumerate(rng.permutation(len(blocks))[: wrong + erased]):
        blocks[place] = rng.bytes(BLOCK_BYTES) if count < wrong else None
    found = read_frame(blocks)
    assert found[1] == message[:PAYLOAD] if survives else found is None


@settings(max_examples=20)
@given(seed=st.integers(0, 2**32))
def test_viterbi_equals_trying_every_path(seed):
    rng = np.random.default_rng(seed)
    before, costs, seen = np.array([[1, 3], [0, 2], [1, 2]]), rng.random((4, 3), np.float32), rng.integers(0, 4, 6)
    paths = [p for p in product(range(3), repeat=6) if all(p[k] in before[p[k + 1]] for k in range(5))]
    assert costs[seen, viterbi(costs, before, seen)].sum() == pytest.approx(
        min(costs[seen, p].sum() for p in paths), 1e-5
    )
