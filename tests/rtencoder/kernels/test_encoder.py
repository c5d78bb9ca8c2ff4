from dataclasses import replace

import naive
import numpy as np
import pytest
from helpers import CHUA, random_partition
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.core.unsafe.refcount import get_refcount

import rtencoder
from rtencoder import Encoder, RtencoderError
from rtencoder.jit import compiled
from rtencoder.kernels import lookup
from rtencoder.kernels.layout import COARSE_BITS, LISTED, PAD, PAGE_ROW, SCALE
from rtencoder.kernels.search import _word_at
from rtencoder.partition.model import Frame, Orbits, Shift
from rtencoder.systems.free_run import attractor_points

pytestmark = pytest.mark.quick


def arrays(result):
    return result.symbols, result.flags, result.ahead


def assert_same(result, expected):
    for got, wanted in zip(arrays(result), expected, strict=True):
        np.testing.assert_array_equal(got, wanted, strict=True)


def awkward_points(partition, rng, count=150):
    """Points on borders, on the rims of circles, on cell edges, and a rounding step to either side."""
    frame, parts = partition.frame, [rng.uniform(-0.4, 1.4, (count, 2))]
    parts += [rng.integers(-scale // 3, 4 * scale // 3, (count, 2)) / scale for scale in (16, 128, 512, 4096)]
    for shift in (partition.shifts[0], partition.shifts[-1]):
        unit = frame.to_unit(shift.points)
        one = unit[rng.integers(len(unit), size=count)]
        neighbour = np.argsort(((one[:, None] - unit) ** 2).sum(axis=2), axis=1)[:, min(1, len(unit) - 1)]
        circles = shift.circles[rng.integers(len(shift.circles), size=count)]
        angle = rng.integers(0, 16, count) * np.pi / 8
        parts += [(one + unit[neighbour]) / 2, circles[:, :2] + circles[:, 2:] * np.c_[np.cos(angle), np.sin(angle)]]
    exact = frame.from_unit(np.concatenate(parts))
    return np.concatenate([exact, np.nextafter(exact, exact + rng.normal(size=exact.shape))])


@settings(max_examples=12)
@given(
    seed=st.integers(0, 2**32),
    references=st.sampled_from([1, 2, 7, 40]),
    horizon=st.integers(0, 9),
    lattice=st.sampled_from([None, 8, 64]),
)
def test_equals_naive_on_arbitrary_partitions(seed, references, horizon, lattice):
    rng = np.random.default_rng(seed)
    partition = random_partition(rng, references, horizon, lattice=lattice)
    encoder, points = Encoder(partition), awkward_points(partition, rng, 60)
    for cast in (points, points.astype(np.float32)):
        assert_same(encoder.encode(cast), naive.encode(partition, cast, horizon))


@pytest.mark.parametrize("distance", [3.7, 1.1e4, 2.3e8, 3e9, 7e13])
def test_equals_naive_on_the_edges_of_cells_in_a_frame_far_from_zero(distance):
    rng = np.random.default_rng(0)
    near = random_partition(rng, 7, 4, lattice=8)
    frame = Frame(distance * np.array([0.7, -0.3]), np.array([0.7, 0.3]))

    def moved(part, name="points"):
        return replace(part, **{name: frame.from_unit(near.frame.to_unit(part.points))})

    partition = replace(near, frame=frame, orbits=moved(near.orbits, "states"), shifts=tuple(map(moved, near.shifts)))
    points = awkward_points(partition, rng, 250)
    assert_same(Encoder(partition).encode(points), naive.encode(partition, points, 4))


@pytest.mark.parametrize("seed", range(8))
def test_equals_naive_where_a_border_runs_within_rounding_of_a_cells_edge(seed):
    rng = np.random.default_rng(seed)
    frame, symbols = Frame(rng.uniform(1e7, 5e7, 2), rng.uniform(0.5, 1, 2)), np.arange(2, dtype=np.uint8)
    pair = frame.from_unit(np.array([[0.25, 0.5], [0.75, 0.5]]))
    partition = replace(
        random_partition(rng, 2, 0, alphabet=2),
        frame=frame,
        orbits=Orbits(pair, np.ones(2, dtype=np.int64)),
        symbols=symbols,
        shifts=(Shift(pair, symbols, np.zeros((0, 3))),),
    )
    points = pair.mean(axis=0) + np.arange(-16, 16)[:, None] * np.spacing(pair[0])
    assert_same(Encoder(partition).encode(points), naive.encode(partition, points, 0))


def test_equals_naive_with_thousands_of_reference_points():
    rng = np.random.default_rng(0)
    partition = random_partition(rng, 3000, 8)
    points = awkward_points(partition, rng, 60)
    assert_same(Encoder(partition).encode(points), naive.encode(partition, points, 8))


@pytest.mark.parametrize("horizon", [0, 1, 4])
def test_equals_naive_on_the_laser(laser, points, noisy, horizon):
    mixed = np.concatenate([points[:2500], noisy[:1500], awkward_points(laser, np.random.default_rng(0))])
    assert_same(Encoder(laser, horizon).encode(mixed), naive.encode(laser, mixed, horizon))


def test_a_thin_attractor_is_answered_from_small_cells_which_equal_naive():
    """This file has thousands of borders across a curve. Two fixed levels would leave over half of it to a search."""
    chua = rtencoder.load(CHUA)
    encoder, run = Encoder(chua), attractor_points(chua, 1500)
    unit = chua.frame.to_unit(run)
    on_edges = chua.frame.from_unit(np.concatenate([np.round(unit[:300] * 2**k) / 2**k for k in (12, 14, 16, 18)]))
    points = np.concatenate([run, on_edges, np.nextafter(on_edges, 0)])
    assert_same(encoder.encode(points), naive.encode(chua, points, 4))
    bits, places = int(encoder._items[PAGE_ROW, COARSE_BITS]), (unit * SCALE + PAD).astype(int).tolist()
    assert np.mean([_word_at(encoder._cells, bits, *place) & LISTED > 0 for place in places]) < 0.1
    assert encoder._cells.nbytes + encoder._items.nbytes < 16e6


@pytest.mark.parametrize("size", [1, 7, 9, 63, 960, 2049])
def test_the_batch_size_changes_nothing(encoder, noisy, size):
    parts = [arrays(encoder.encode(noisy[i : i + size])) for i in range(0, len(noisy), size)]
    assert_same(encoder.encode(noisy), [np.concatenate(column) for column in zip(*parts, strict=True)])


@pytest.mark.parametrize("horizon", [0, 3, 4])
def test_a_batch_of_several_blocks_equals_small_batches(laser, points, noisy, horizon):
    encoder, many = Encoder(laser, horizon), np.concatenate([points[:7000], noisy, noisy[:4501]])
    parts = [arrays(encoder.encode(many[i : i + 15])) for i in range(0, len(many), 15)]  # too few for the vectors
    assert_same(encoder.encode(many), [np.concatenate(column) for column in zip(*parts, strict=True)])


def test_the_kernel_leaves_its_callers_counts_of_references_alone(encoder, noisy):
    """The server's kernels count them. If a lean one returned an array, the table would be freed while in use."""

    def counts(cells, items, points, symbols, flags, ahead):
        spare = [cells] * 100
        before = get_refcount(cells)
        lookup.encode(cells, items, 4, points, symbols, flags, ahead)
        return before, get_refcount(cells), len(spare[0])

    before, after, _ = compiled(counts)(encoder._cells, encoder._items, noisy, *arrays(encoder.encode(noisy)))
    assert before == after


def unaligned(points):
    return np.frombuffer(b"\0" + points.tobytes(), offset=1).reshape(-1, 2)


@pytest.mark.parametrize(
    "disguise",
    [
        np.asfortranarray,
        lambda p: np.repeat(p, 2, axis=0)[::2],
        lambda p: p.astype(">f8"),
        np.ndarray.tolist,
        unaligned,
    ],
)
def test_any_layout_gives_the_same_result(encoder, noisy, disguise):
    expected = arrays(encoder.encode(noisy))
    assert_same(encoder.encode(disguise(noisy)), expected)
    assert_same(encoder.encode(disguise(noisy), encoder.empty(len(noisy))), expected)


@pytest.mark.parametrize("count", [3, 100])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e200, -1.7e308])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_wild_point_is_flagged_and_spares_its_neighbours(laser, encoder, points, value, axis, count):
    wild = points[:count].copy()
    wild[1, axis] = value
    result = encoder.encode(wild)
    assert result.flags[1] == (2 if np.isfinite(value) else 4)
    assert (result.ahead[1] >= 128).all()
    assert_same(result, naive.encode(laser, wild, 4))


def test_a_masked_point_is_not_finite(encoder, points):
    masked = np.ma.array(points[:2], mask=[[False, False], [True, False]])
    assert encoder.encode(masked).symbols[1] == 255


@pytest.mark.parametrize("empty", [[], np.zeros((0, 2))])
def test_no_points_give_an_empty_result(encoder, empty):
    assert [a.shape for a in arrays(encoder.encode(empty))] == [(0,), (0,), (0, 4)]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (np.zeros((2, 9)), "transpose"),
        (np.zeros(5), r"shape \(n, 2\)"),
        ([1.0, 2.0], "one point is"),
        ([[1, 2], [3]], "equal length"),
        ([["1", "2"]], "real numbers"),
        (np.zeros((3, 2), complex), "real numbers"),
        (None, "real numbers"),
    ],
)
def test_bad_points_name_their_fault(encoder, bad, cause):
    with pytest.raises(RtencoderError, match=cause):
        encoder.encode(bad)


def test_buffers_are_filled_in_place_or_refused(encoder, points):
    out = encoder.empty(20)
    assert encoder.encode(points[:20], out) is out
    assert_same(out, arrays(encoder.encode(points[:20])))
    frozen = np.zeros(20, np.uint8)
    frozen.flags.writeable = False
    for wrong in (np.zeros(19, np.uint8), np.zeros(20, np.int8), np.zeros(40, np.uint8)[::2], frozen):
        with pytest.raises(RtencoderError, match=r"out\.flags"):
            encoder.encode(points[:20], rtencoder.Result(out.symbols, wrong, out.ahead))
    with pytest.raises(RtencoderError, match=r"out\.ahead"):
        encoder.encode(points[:20], rtencoder.Result(out.symbols, out.flags, np.zeros((20, 3), np.uint8)))


@pytest.mark.parametrize("horizon", [-1, 5, 1.5])
def test_a_horizon_beyond_the_partition_is_refused(laser, horizon):
    with pytest.raises(RtencoderError, match="from 0 to 4"):
        Encoder(laser, horizon)
