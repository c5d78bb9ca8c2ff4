"""The protocol, frame by frame, without sockets."""

import msgpack
import numpy as np
import pytest
from helpers import anything, batch
from hypothesis import given, settings
from hypothesis import strategies as st

from rtencoder.server import ledger, streams
from rtencoder.server.service import Service
from rtencoder.wire.protocol import MAX_FRAME, MAX_POINTS

pytestmark = pytest.mark.quick

POINT = [[-3.5843, 0.8971]]


@pytest.fixture
def ask(encoder):
    service = Service(encoder.partition, encoder.horizon)

    def ask(message, control=False):
        frame = message if isinstance(message, bytes) else msgpack.packb(message)
        return msgpack.unpackb(service.answer(frame, control), strict_map_key=False)

    return ask


def test_a_result_has_the_documented_keys(ask, encoder, points):
    result = ask(batch(points[:99], stream="a", tag={1: [b"x"]}, end=True, future="ignored"))
    expected = encoder.encode(points[:99])
    assert type(result.pop("epoch")) is int
    assert result == {
        **{"v": 1, "stream": "a", "seq": 0, "horizon": 4, "tag": {1: [b"x"]}, "end": True},
        **{key: getattr(expected, key).tobytes() for key in ("symbols", "flags", "ahead")},
    }


def test_arrays_single_floats_and_empty_batches(ask, encoder, points):
    single = points[:50].astype("<f4")
    expected = encoder.encode(single).symbols.tobytes()
    assert ask({"v": 1, "points": single.tobytes(), "dtype": "f4"})["symbols"] == expected
    assert ask({"v": 1, "points": single.tolist()})["symbols"] == expected
    assert ask({"v": 1, "points": []})["symbols"] == ask({"v": 1, "points": b""})["ahead"] == b""


@pytest.mark.parametrize(
    ("message", "code", "cause"),
    [
        (b"", "bad_frame", "incomplete"),
        (b"\xc1", "bad_frame", "does not use"),
        (b"\x91" * 5000, "bad_frame", "nested"),
        (b"hello", "bad_frame", "bytes follow"),
        ([1], "bad_frame", "must hold a map"),
        ({"points": POINT}, "bad_version", "missing"),
        ({"v": 2, "points": POINT}, "bad_version", "not 2"),
        ({"v": 1}, "bad_points", "missing"),
        ({"v": 1, "points": bytes(24)}, "bad_points", "24 bytes"),
        ({"v": 1, "points": [1.0, 2.0]}, "bad_points", "item 0"),
        ({"v": 1, "points": [[1, 2], [1, "2"]]}, "bad_points", "item 1"),
        ({"v": 1, "points": b"", "dtype": "i2"}, "bad_dtype", "'i2'"),
        ({"v": 1, "points": POINT, "seq": -1}, "bad_field", "`seq`"),
        ({"v": 1, "points": POINT, "stream": 5}, "bad_field", "`stream`"),
        ({"v": 1, "points": POINT, "end": "yes"}, "bad_field", "`end`"),
        ({"v": 1, "op": "info"}, "bad_request", "control socket"),
        ({"v": 1, "points": bytes(16 * MAX_POINTS + 16)}, "too_large", str(MAX_POINTS)),
        ({"v": 1, "points": [[1, 2.5]] * 100_000 + [[1, [2, 3]]]}, "bad_points", "pairs of numbers"),
        ({"v": 1, "points": [[1, 2.5]] * 100_000 + [3]}, "bad_points", "pairs of numbers"),
        ({"v": 1, "points": POINT, "tag": [[]] * 300_000}, "too_large", "values"),
        (bytes(MAX_FRAME + 1), "too_large", str(MAX_FRAME)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_frame_names_its_fault_and_the_next_is_served(ask, message, code, cause):
    error = ask(message)
    assert error["error"] == code
    assert cause in error["message"]
    assert ask(batch(POINT))["seq"] == 0


def test_a_long_array_equals_its_bin(ask, points):
    rows = np.resize(points, (100_000, 2))
    as_array = ask({"v": 1, "dtype": "f4", "points": [[-3, 1], *rows.tolist()], "seq": 0, "tag": [1], "end": True})
    assert as_array == ask(batch(np.vstack([[-3, 1], rows]), seq=0, tag=[1], end=True))


def test_an_error_carries_what_could_be_read(ask):
    error = ask({"v": 1, "points": b"x", "stream": "a", "seq": 7, "tag": "t", "end": True})
    assert (error["stream"], error["seq"], error["tag"], error["end"]) == ("a", 7, "t", True)


KEYS = st.sampled_from(["v", "points", "dtype", "stream", "seq", "run", "tag", "end", "op", "samples", "gain"])
GOOD = msgpack.packb(batch(POINT, stream="s", seq=3, tag=[1]))


def test_any_frame_gets_one_answer(ask):
    @settings(max_examples=1500)
    @given(
        st.binary()
        | st.dictionaries(KEYS, anything, max_size=3).map(lambda changes: batch(POINT) | changes)
        | st.builds(lambda i, part: GOOD[:i] + part + GOOD[i + 1 :], st.integers(0, len(GOOD)), st.binary(max_size=2)),
        st.booleans(),
    )
    def check(message, control):
        answer = ask(message, control)
        assert answer.get("message") or len(answer["symbols"]) == len(answer["flags"])

    check()
    assert ask(batch(POINT, stream="afterwards"))["symbols"] == b"\1"


def test_gaps_repeats_and_restarts_are_reported(ask):
    def notes(count, **fields):
        result = ask(batch(POINT * count, **fields))
        assert len(result["symbols"]) == count
        return {key: result[key] for key in ("seq", "lost", "repeated", "restart") if key in result}

    assert notes(5) == {"seq": 0}
    assert notes(5, seq=8) == {"seq": 8, "lost": 3}
    assert notes(2, stream="other") == {"seq": 0}
    assert notes(5, seq=11) == {"seq": 11, "repeated": 2}
    assert notes(2, seq=8) == {"seq": 8, "repeated": 2}
    assert notes(1) == {"seq": 16}
    assert notes(1, seq=0) == {"seq": 0, "restart": True}
    assert notes(1, seq=4, run=9) == {"seq": 4, "lost": 4, "restart": True}
    assert notes(1, seq=0, run=9, end=True) == {"seq": 0, "repeated": 1}
    assert notes(1) == {"seq": 0}
    stats = ask({"v": 1, "op": "stats"}, control=True)
    assert [stats[key] for key in ("batches", "points", "lost", "repeated", "restarts")] == [10, 19, 7, 5, 2]


def test_checks_do_not_reach_across_streams_or_gaps(ask):
    zero = [[-12.0, 0.927]]
    assert ask(batch(zero, stream="a"))["flags"] == ask(batch(zero, stream="b"))["flags"] == b"\0"
    assert ask(batch(zero, stream="a"))["flags"][0] & 16
    assert ask(batch(zero, stream="b", seq=2))["flags"] == b"\0"


def test_streams_are_limited_but_idle_ones_make_room(ask, monkeypatch):
    for name in range(ledger.MAX_STREAMS):
        ask(batch(POINT, stream=str(name)))
    assert ask(batch(POINT, stream="more"))["error"] == "too_many_streams"
    assert ask(batch(POINT, stream="7"))["seq"] == 1
    monkeypatch.setattr(streams, "IDLE_SECONDS", 0)
    assert ask(batch(POINT, stream="more"))["seq"] == 0


def test_stats_count_flags_and_errors(ask):
    ask(batch([*POINT, [np.nan, 0], [99, 99], [99, 99]]))
    ask(b"")
    stats = ask({"v": 1, "op": "stats"}, control=True)
    assert (stats["flagged_share"]["not_finite"], stats["flagged_share"]["off_attractor"]) == (0.25, 0.5)
    assert stats["errors_by_code"] == {"bad_frame": 1}
    assert 0 < stats["service_us"]["p50"] <= stats["service_us"]["max"]
    assert ask({"v": 1, "op": "dance"}, control=True)["error"] == "bad_request"
