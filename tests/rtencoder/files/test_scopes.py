"""Fields of the makers' formats that RigolWFM passes over."""

import struct

import numpy as np
import pytest

from rtencoder import RtencoderError

CODES = np.round(1000 * np.sin(0.4 + 0.21 * np.arange(400))).astype(np.int16)


def lecroy(order="<", first=0, last=399, sparsing=1, segments=1, record_type=0):
    head = bytearray(b"WAVEDESC".ljust(16, b"\0") + b"LECROY_2_3".ljust(330, b"\0"))
    struct.pack_into(f"{order}hh10i", head, 32, 1, order == "<", 346, 0, 0, 0, 0, 0, 800, 0, 0, 0)
    struct.pack_into(f"{order}8i", head, 116, 400, 400, first, last, 0, sparsing, 0, segments)
    struct.pack_into(f"{order}ff", head, 156, 0.5, 1)
    struct.pack_into(f"{order}f", head, 176, 1 / 1024)
    struct.pack_into(f"{order}h", head, 316, record_type)
    return bytes(head) + CODES.astype(f"{order}i2").tobytes()


def keysight(*traces):
    body = b""
    for label, values, buffer_type, *unit in traces:
        head = struct.pack("<5if3d2i", 140, 1, 1, len(values), 1, 0.3, 0, 1 / 1024, 0, *unit or [2], 1).ljust(
            112, b"\0"
        )
        body += (head + label).ljust(140, b"\0") + struct.pack("<ihhi", 12, buffer_type, 4, 4 * len(values))
        body += np.asarray(values, "<f4").tobytes()
    return struct.pack("<4sii", b"AG10", 12 + len(body), len(traces)) + body


@pytest.mark.parametrize("order", "<>")
def test_lecroys_padding_is_left_out_and_its_sparsing_counted(opened, order):
    table, values, said = opened(lecroy(order, first=10, last=349, sparsing=4))
    assert (table.rate, values.tolist()) == (256, (0.5 * CODES[10:350] - 1).tolist())
    assert "60 points of padding" in said


def test_segments_are_separate_runs(opened):
    parts = [(b"1", part, 1) for part in np.split(0.5 * CODES - 1, 4)]
    for content in lecroy(segments=4), keysight(*parts):
        table, values, _ = opened(content)
        assert (table.names, table.rate, table.joins.tolist()) == (["CH1"], 1024, [100, 200, 300])
        assert values.tolist() == (0.5 * CODES - 1).tolist()


def test_a_longer_spectrum_is_not_taken_for_the_signal(opened):
    table, values, said = opened(keysight((b"1", CODES, 1), (b"FFT", np.arange(1000), 1, 6)))
    assert (table.names, values.tolist(), "FFT is left out" in said) == (["CH1"], CODES.tolist(), True)


def test_an_envelope_is_no_trace(opened):
    with pytest.raises(RtencoderError, match="envelope"):
        opened(lecroy(record_type=9))
    table, _, said = opened(keysight((b"1", CODES, 2), (b"2", CODES, 1)))
    assert table.all_names == ["CH2"]
    assert "1 is left out" in said


def test_keysights_maths_is_no_channel_and_its_holes_are_no_zeros(opened):
    content = keysight((b"1", CODES, 1), (b"Math", np.where(np.arange(400) == 7, np.nan, CODES), 1))
    assert opened(content)[0].all_names == ["CH1", "Math"]
    with pytest.raises(RtencoderError, match="row 7"):
        opened(content, columns=("Math",))
