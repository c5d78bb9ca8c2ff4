import wave

import numpy as np
import pytest
from scipy.io import wavfile

from rtencoder import RtencoderError
from rtencoder.files.table import Reading, Table
from rtencoder.files.text import lines

pytestmark = pytest.mark.quick

VALUES = [0.5, -1.25, 0.0, 3.0, -0.75, 2.5]
ROWS = "".join(f"{0.001 * i:.3f},{value}\n" for i, value in enumerate(VALUES))
CLEAN = "Time (s),Channel 1 (V)\n" + ROWS


def read(tmp_path, content, name="f.csv", **reading):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Table(tmp_path / name, Reading(**reading), 1).read(finite=True)[:, 0].tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        ROWS,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("(s)", "(µs)").encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("-", "\u2212"),
        ROWS.replace(",", "   "),
        "# scope\n# 1,2\n\n" + CLEAN.replace("0.0\n", "0.0e+00\n\n,\n# pause\n"),
        "My run\nRecord Length,Analog:6\nSample Interval,0.001,,\nSource,CH1\nSecond,Volt\n" + ROWS,
        "".join(f'"{line.replace(",", chr(34) + "," + chr(34))}"\n' for line in CLEAN.splitlines()),
        "".join(
            f"{side},,{row}\n" for side, row in zip(["Length,6", "Source,CH1", *[","] * 4], ROWS.split(), strict=True)
        ),
        "U\n" + "".join(f"{value}\n".replace(".", ",") for value in VALUES),
    ],
)
def test_a_file_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content) == VALUES


@pytest.mark.parametrize("column", ["Channel 1 (V)", "channel 1", "CHANNEL1", "1"])
def test_a_column_by_name_or_index(tmp_path, column):
    assert read(tmp_path, CLEAN, columns=(column,)) == VALUES


@pytest.mark.parametrize(
    ("content", "reading", "cause"),
    [
        (CLEAN.replace("3.0", "3.O"), {}, "line 5: '3.O' in column Channel 1"),
        (CLEAN.replace("3.0", ""), {}, "line 5: the cell .* is missing"),
        (CLEAN.replace("3.0", "nan"), {}, "line 5"),
        (CLEAN.replace("3.0", "3,0"), {}, "line 5 has 3 cells"),
        (CLEAN.replace("0.5", "over"), {}, "line 2: 'over'"),
        (ROWS.replace("0.5", "over"), {}, "line 1: 'over'"),
        ("a,b\n" + "(1.5),(2.5)\n0.5,(1.0)\n" * 9 + "1,1\n", {}, "no complete row|not a number"),
        ('x\n1.5\n""\n2.5\n0.5\n', {}, "line 3: .* missing"),
        ("1\n2\nover\n1\n", {}, "line 3: 'over'"),
        (CLEAN.replace("0.003,3.0", "ERR,ERR"), {}, "line 5: 'ERR'"),
        ("x:1.5\n" * 5 + "y:7.5\nx:1.5\n", {}, "line 6: .* another label"),
        ("1.5 V,1\n" * 5 + "900 mV,1\n1.5 V,1\n", {}, "line 6: .* or unit"),
        ("1,5\n7,25\n3,0\n", {}, "line 1: .* --decimal"),
        (CLEAN, {"columns": ("0",)}, "holds times"),
        (CLEAN, {"columns": ("CH9",)}, "no column 'CH9'; the columns are 0 'Time"),
        ("time\n0\n1\n2\n", {}, "not counting times"),
        ("", {}, "empty"),
        (bytes(range(256)) * 4, {}, "--raw-type"),
        (b"%PDF-1.4\n1 0 obj\n", {}, "a PDF document"),
    ],
)
def test_a_fault_names_its_line_and_cause(tmp_path, content, reading, cause):
    with pytest.raises(RtencoderError, match=cause):
        read(tmp_path, content, **reading)


def test_lines_are_counted_across_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "_CHUNK", 20)
    assert read(tmp_path, CLEAN) == VALUES
    with pytest.raises(RtencoderError, match="line 7"):
        read(tmp_path, CLEAN.replace("2.5", "x"))


def test_binary_files(tmp_path):
    whole = (4 * np.array(VALUES)).astype("<i2")
    np.save(tmp_path / "a.npy", np.asfortranarray(np.c_[np.arange(6), whole]).astype(">f4", order="F"))
    np.savez_compressed(tmp_path / "b.npz", t=np.arange(6), volts=whole, rate=1e3, note="text")
    wavfile.write(tmp_path / "c.wav", 8000, np.c_[whole, -whole])
    wavfile.write(tmp_path / "d.wav", 8000, whole.astype(np.float32))
    with wave.open(str(tmp_path / "e.wav"), "wb") as file:
        file.setparams((1, 3, 8000, 0, "NONE", ""))
        file.writeframes(b"".join(int(value).to_bytes(3, "little", signed=True) for value in whole))
    for name in ("a.npy", "b.npz", "c.wav", "d.wav", "e.wav"):
        assert read(tmp_path, (tmp_path / name).read_bytes(), name) == whole.tolist()
    assert read(tmp_path, whole.byteswap().tobytes(), raw_type=">i2") == whole.tolist()
    with pytest.raises(RtencoderError, match="truncated"):  # by columns, so that no row is whole for sure
        read(tmp_path, (tmp_path / "a.npy").read_bytes()[:-1])


@pytest.mark.parametrize(
    ("array", "cause"), [(np.zeros((2, 5, 5)), "shape"), (np.zeros(7), "2 column"), (np.ones((5, 3)), "twice")]
)
def test_points_of_the_wrong_shape(tmp_path, array, cause):
    np.save(tmp_path / "p.npy", array)
    with pytest.raises(RtencoderError, match=cause):
        Table(tmp_path / "p.npy", Reading(), 2, waveform=False)


@pytest.mark.parametrize("header", ["y,x", "D,ln I"])
def test_named_coordinates_are_read_in_their_own_order(tmp_path, header):
    (tmp_path / "p.csv").write_text(f"{header}\n0.9,-4.5\n")
    assert Table(tmp_path / "p.csv", Reading(), 2, ("ln I", "D"), waveform=False).read().tolist() == [[-4.5, 0.9]]


def test_the_usual_column_is_known_without_its_unit(tmp_path):
    (tmp_path / "f.csv").write_text("X,CH1,CH2\n0,5,1\n1,4,3\n2,6,2\n")
    assert Table(tmp_path / "f.csv", Reading(), 1, ["CH2 (V)"]).names == ["CH2"]
