import bz2
import gzip
import json
import lzma
import struct
import sys
import zipfile

import h5py
import nptdms
import numpy as np
import pytest
import soundfile
from helpers import RECORDINGS, assert_refused, call
from scipy.io import savemat

from rtencoder import RtencoderError
from rtencoder.files import compression

pytestmark = pytest.mark.quick

X = np.round(900 * np.sin(np.arange(300) / 3))
TEXT = "".join(f"{i},{x}\n" for i, x in enumerate(X)).encode()


def wav(data, bits, block, size=None, start=b"RIFF", before=b"", after=b""):
    form = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 1, 8000, 8000 * block, block, bits)
    return start + b"\0\0\0\0WAVE" + before + form + struct.pack("<4sI", b"data", size or len(data)) + data + after


def hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("run/x", data=X[None], compression="gzip").attrs["dt"] = 0.001
        file["run/gain"], file["note"] = 2.0, "text"


def compound(path):
    with h5py.File(path, "w") as file:
        file["log"] = np.rec.fromarrays([np.arange(300) / 1000, X], names="time,x")


def tdms(path):
    with nptdms.TdmsWriter(str(path)) as writer:
        for half in np.split(X, 2):
            writer.write_segment([nptdms.ChannelObject("g", "x", half, {"wf_increment": 0.001})])


def xlsx(path, extra=""):
    main, links = "http://schemas.openxmlformats.org/spreadsheetml/2006/main", "http://schemas.openxmlformats.org"
    kinds = f"{links}/officeDocument/2006/relationships"
    relation = f'<Relationships xmlns="{links}/package/2006/relationships"><Relationship Id="a" Type="{kinds}/%s" '
    rows = "".join(f'<row r="{i}"><c r="A{i}"><v>{x}</v></c></row>' for i, x in enumerate(X, 1)) + extra
    with zipfile.ZipFile(path, "w") as book:
        book.writestr("_rels/.rels", relation % "officeDocument" + 'Target="xl/workbook.xml"/></Relationships>')
        book.writestr(
            "xl/_rels/workbook.xml.rels", relation % "worksheet" + 'Target="worksheets/s.xml"/></Relationships>'
        )
        sheets = '<sheets><sheet name="S" sheetId="1" r:id="a"/></sheets>'
        book.writestr("xl/workbook.xml", f'<workbook xmlns="{main}" xmlns:r="{kinds}">{sheets}</workbook>')
        book.writestr("xl/worksheets/s.xml", f'<worksheet xmlns="{main}"><sheetData>{rows}</sheetData></worksheet>')


def isf(path):
    head = ":WFMP:BYT_N 2;BIT_N 16;ENC BIN;BN_F RI;BYT_O MSB;NR_P 300;PT_F Y;XIN 1.0E-3;YMU 0.5;YOF 0;YZE 0;:CURV #3600"
    path.write_bytes(head.encode() + (2 * X).astype(">i2").tobytes())


def keysight(path):
    head = struct.pack("<4sii5if3d2i", b"AG10", 1364, 1, 140, 1, 1, 300, 1, 0.3, 0, 0.001, 0, 2, 1).ljust(124, b"\0")
    path.write_bytes((head + b"1").ljust(152, b"\0") + struct.pack("<ihhi", 12, 1, 4, 1200) + X.astype("<f4").tobytes())


def zipped(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("run/a.csv", TEXT)


def gzipped_mat(path):
    savemat(path, {"x": X}, appendmat=False)
    path.write_bytes(gzip.compress(path.read_bytes()))


def sideways(path):
    with open(path, "wb") as file:
        np.save(file, np.array([np.arange(300) / 1000, X]))


@pytest.mark.parametrize("raw_type", [None, "float32"])
@pytest.mark.parametrize(
    ("write", "kind", "rate"),
    [
        (lambda path: savemat(path, {"x": X, "fs": 1000.0}, appendmat=False, format="4"), "MAT", 1000),
        (lambda path: savemat(path, {"s": {"x": X, "n": "a"}}, appendmat=False, do_compression=True), "MAT", None),
        (gzipped_mat, "MAT, in gzip", None),
        (hdf5, "HDF5", 1000),
        (compound, "HDF5", 1000),
        (tdms, "TDMS", 1000),
        (xlsx, "spreadsheet", None),
        (isf, "Tektronix", 1000),
        (keysight, "Keysight", 1000),
        (sideways, "npy", 1000),
    ],
)
def test_a_format_is_known_by_its_content(opened, tmp_path, write, kind, rate, raw_type):
    write(tmp_path / "data")
    table, values, _ = opened(tmp_path / "data", raw_type=raw_type)
    assert (table.format, table.rate, values.tolist()) == (kind, rate, X.tolist())


@pytest.mark.parametrize("write", [hdf5, tdms, xlsx, keysight, gzipped_mat, zipped])
def test_a_damaged_file_is_refused_or_its_loss_is_told(opened, tmp_path, write):
    write(tmp_path / "data")
    try:
        _, values, said = opened((tmp_path / "data").read_bytes()[:-200])
    except RtencoderError as error:
        assert "--raw-type" not in str(error)
    else:
        assert "warning" in said
        assert values.tolist() == X[: len(values)].tolist()


@pytest.mark.parametrize(("write", "module"), [(hdf5, "h5py"), (tdms, "nptdms")])
def test_without_the_extra_the_error_gives_the_command(opened, tmp_path, monkeypatch, write, module):
    write(tmp_path / "data")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(RtencoderError, match=r"pip install 'rtencoder\[instruments\]'"):
        opened(tmp_path / "data")


def test_compressed_text_is_streamed_and_the_rest_is_limited(opened, tmp_path, monkeypatch):
    monkeypatch.setattr(compression, "LIMIT", 1000)
    zipped(tmp_path / "z")
    for content in (gzip.compress(TEXT), bz2.compress(TEXT), lzma.compress(TEXT), tmp_path / "z"):
        assert opened(content)[1].tolist() == X.tolist()
    gzipped_mat(tmp_path / "a")
    savemat(tmp_path / "b.mat", {"s": {"x": np.zeros(9000)}}, do_compression=True)
    for content in (tmp_path / "a", tmp_path / "b.mat", gzip.compress(bytes(9000))):
        with pytest.raises(RtencoderError, match="expands beyond"):
            opened(content)


def test_truncated_gzip_is_read_as_far_as_it_goes(opened):
    _, values, said = opened(gzip.compress(TEXT)[:-200])
    assert len(values) > 100
    assert values.tolist() == X[: len(values)].tolist()
    assert "truncated" in said


def test_a_sheet_with_a_far_cell_and_an_endless_line_are_refused(opened, tmp_path):
    xlsx(tmp_path / "a", '<row r="1000000"><c r="XFD1000000"><v>1</v></c></row>')
    for content in (tmp_path / "a", gzip.compress(b"1" * (34 << 20), 1)):
        with pytest.raises(RtencoderError, match=r"stray cell|limit"):
            opened(content)


SHORT = X.astype("<i2").tobytes()


@pytest.mark.parametrize(
    "content",
    [
        wav(SHORT, 12, 2),
        wav(X.astype("<i4").tobytes(), 24, 4),
        wav((X.astype("<i4") & 0xFFFFFF).tobytes(), 24, 4),
        wav(SHORT, 16, 2, 0xFFFFF000),
        wav(SHORT + b"\1", 16, 2, 800),
        wav(SHORT, 16, 2, 2**32 - 1, b"RF64", struct.pack("<4sIQQQI", b"ds64", 28, 0, 600, 300, 0), b"LIST" + bytes(4)),
    ],
    ids=len,
)
def test_wav_as_recorders_write_it(opened, content):
    _, values, said = opened(content)
    assert values.tolist() == X.tolist()
    assert ("truncated" in said) == (len(content) == 645)


@pytest.mark.parametrize(("kind", "coding"), [("FLAC", "PCM_16"), ("WAV", "ULAW")])
def test_coded_sound(opened, tmp_path, kind, coding):
    soundfile.write(tmp_path / "s", X / 1000, 8000, coding, format=kind)
    np.testing.assert_allclose(opened(tmp_path / "s")[1], X / 1000, atol=0.03)


def test_raw_types_keep_their_meaning_with_a_warning(opened):
    _, values, said = opened(X.tobytes() + b"ab", raw_type="float")
    assert values.tolist() == X.tolist()
    assert all(words in said for words in ("read as float64", "float32", "last 2 byte(s)"))
    assert "uint8" in opened(X.tobytes(), raw_type="u8")[2]


def test_inspect_shows_what_was_read(tmp_path):
    (tmp_path / "a.csv").write_text("Time (ms),CH1\n0,5\n2,-1\n4,3\nEND\n")
    shown = json.loads(call("inspect", "--recording", tmp_path / "a.csv", "--column", "ch1", "--json").stdout)
    assert "END" in shown.pop("notes")[0]
    figures = {"rate": 500, "samples": 3, "first": 5, "last": 3, "min": -1, "max": 5}
    assert shown == {"format": "text", "columns": ["Time (ms)", "CH1"], "column": "CH1", **figures}
    assert "-1 to 5" in call("inspect", "--recording", tmp_path / "a.csv").stdout
    assert_refused(call("inspect"), "--recording")


@pytest.mark.skipif(not (RECORDINGS.parent / "instruments").is_dir(), reason="no measured recordings of instruments")
@pytest.mark.parametrize(
    ("name", "column", "count", "first", "last"),
    [
        ("keysight_1.bin", "CH1", 2000, 1.849246, 1.809045),
        ("keysight_ch124.csv", "4", 2000, -8.5355648, 6.5271966),
        ("lecroy_2.trc", "CH2", 100_002, 0.3299826, 0.3299372),
        ("ltspice_Draft1.txt", "V(n002)", 791, 0.1216658, 0.2034553),
        ("ltspice_step.txt", "I(D1)", 501, 0, 4.129532),
        ("lv_short.lvm", "Response (Trigger)", 10, 1.204792, 1.212775),
        ("raw1.tdms", "First  Channel", 2000, -0.1840266, 0.000915555),
        ("rigol_DS1102E-A.wfm", "CH1", 16_384, 0, 0.24),
        ("tek_analog.wfm", "CH1", 50_000, -0.148, 0.144),
        ("tek_sample_Y.isf", "CH1", 1_000_000, -0.0032, 0),
    ],
)
def test_files_as_instruments_wrote_them(opened, name, column, count, first, last):
    values = opened(RECORDINGS.parent / "instruments" / name, columns=(column,))[1]
    assert (len(values), values[0], values[-1]) == pytest.approx((count, first, last), rel=1e-6)
