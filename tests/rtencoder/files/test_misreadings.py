"""Files that their formats allow, and that a careless reader gets wrong or takes too long over."""

import gzip
import io
import json
import subprocess
import sys
import zipfile

import h5py
import nptdms
import numpy as np
import pytest
import soundfile
from scipy.io import savemat, wavfile

from rtencoder import RtencoderError
from rtencoder.files.signal import read_signal
from rtencoder.files.table import Reading, Table
from rtencoder.files.writing.samples import STANDARD

pytestmark = pytest.mark.quick

K = np.arange(400)
X = np.sin(0.4 + 0.21 * K)
PCM = np.round(9000 * X).astype(np.int16)


def isf(values, form, order="MSB", scale=1, offset=0, name="Ch2", step=1e-3):
    data = values.tobytes()
    return (
        f":WFMPRE:BYT_NR {values.itemsize};ENCDG BINARY;BN_FMT {form};BYT_OR {order};"
        f'WFID "{name}, DC coupling; 1V/div";PT_FMT Y;XUNIT "s";XINCR {step};YMULT {scale};YOFF {offset};YZERO 0.25;'
        f":CURVE #{len(str(len(data)))}{len(data)}"
    ).encode() + data


@pytest.mark.parametrize(
    ("dtype", "form", "scale", "offset"),
    [("u1", "RP", 0.01, 128), (">u2", "RP", 1e-4, 32768), ("<i2", "RI", 1e-4, 0), (">f4", "FP", 1, 0)],
)
def test_each_kind_of_isf(opened, dtype, form, scale, offset):
    stored = ((X - 0.25) / scale + offset).astype(dtype)
    table, values, _ = opened(
        isf(stored, form, "LSB" if "<" in dtype else "MSB", scale, offset) + b"\n", columns=("CH2",)
    )
    np.testing.assert_allclose(values, X, atol=1.01 * min(scale, 0.01))
    assert table.rate == 1000


def test_an_isf_may_end_in_a_newline_or_hold_several_curves(opened):
    both = isf(np.full(9, 10, "i1"), "RI") + b";" + isf(np.full(9, 10, "i1"), "RI", scale=2, name="Ch4", step=0.5)
    table, values, _ = opened(both, columns=("CH4",))
    assert (values.tolist(), table.rate) == ([20.25] * 9, 2)


def tdms(path):
    channels = [nptdms.ChannelObject("g", name, X, {"wf_increment": step}) for name, step in (("a", 1e-3), ("b", 2e-5))]
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment(channels)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["a"] = file["b"] = file.create_dataset(None, data=X)[()]
        file.attrs["fs"], file["b"].attrs["dt"] = 1000, 2e-5


def hdf5_groups(path):
    with h5py.File(path, "w") as file:
        file["slow/a"], file["slow/fs"], file["fast/deep/b"], file["fast/fs"] = X, 1000, X, 50_000


def mat(path):
    savemat(path, {"one": {"a": X, "fs": 1000}, "two": {"b": X, "dt": 2e-5}}, appendmat=False)


def lvm(path):
    rows = "".join(f"\t{x:.6f}\t{x:.6f}\n" for x in X)
    path.write_text(
        f"LabVIEW Measurement\t\nDelta_X\t0.001\t2.0E-5\n***End_of_Header***\nX_Value\ta\tb\tComment\n{rows}"
    )


@pytest.mark.parametrize("write", [tdms, hdf5, hdf5_groups, mat, lvm])
def test_a_rate_belongs_to_a_channel(tmp_path, write):
    write(tmp_path / "f")
    assert [Table(tmp_path / "f", Reading(columns=(name,)), 1).rate for name in "ab"] == pytest.approx([1000, 50_000])
    with pytest.raises(RtencoderError, match="side by side"):
        Table(tmp_path / "f", Reading(columns=("a", "b")), 2)


def test_a_resampled_file_states_its_new_rate(opened):
    times = np.cumsum(0.002 * (1 + 0.5 * np.sin(K / 20)))
    rows = "".join(f"{t:.7f}\t{np.sin(t):.6f}\n" for t in times)
    table, _, _ = opened(f"LabVIEW Measurement\t\nDelta_X\t0.001\nX_Value\ta\tComment\n{rows}")
    assert (table.rate, table.stated_rate) == (pytest.approx(399 / np.ptp(times), rel=1e-4), None)


def test_a_mat_files_column_of_times_gives_the_rate(opened, tmp_path):
    savemat(tmp_path / "a.mat", {"data": np.column_stack([K / 1000, X])})
    table, values, _ = opened(tmp_path / "a.mat")
    assert (table.rate, values.tolist()) == (1000, X.tolist())


def wav(samples):
    wavfile.write(file := io.BytesIO(), 48_000, samples)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "warned"), [(wav(PCM[:128]) + PCM[128:].tobytes(), True), (wav(PCM) + b"LIST\4\0\0\0INFO", False)]
)
def test_a_wavs_size_may_be_stale(opened, monkeypatch, content, warned):
    _, values, said = opened(content)
    assert (values.tolist(), "stopped" in said) == (PCM.tolist(), warned)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
    assert np.concatenate(list(read_signal(STANDARD, Reading(), "x", print)[0])).tolist() == PCM.tolist()


def test_silence_in_a_compressed_wav_is_no_text(opened):
    assert opened(gzip.compress(wav(np.append(np.zeros(48_000, np.int16), PCM))))[1][48_000:].tolist() == PCM.tolist()


def test_hdf5_may_start_late_and_name_a_dataset_by_links(opened, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=1 << 17) as file:
        file["other"], file["runs/first"] = -X, X
        file["hard"], file["soft"], file["runs/loop"] = file["runs/first"], h5py.SoftLink("/runs/first"), file["runs"]
        file["latest"], file["gone"] = h5py.SoftLink("/runs"), h5py.SoftLink("/nowhere")
        file["far"] = h5py.ExternalLink("b.h5", "/x")
    for name in ("runs/first", "hard", "soft", "latest/first"):
        assert opened(tmp_path / "a.h5", columns=(name,))[1].tolist() == X.tolist()


def test_sigmf_may_name_its_dataset_but_only_beside_it(opened, tmp_path):
    def meta(name):
        return json.dumps({"global": {"core:datatype": "rf64_le", "core:dataset": name}})

    X.tofile(tmp_path / "capture.dat")
    assert opened(meta("capture.dat"), "a.sigmf-meta")[1].tolist() == X.tolist()
    with pytest.raises(RtencoderError, match="own folder"):
        opened(meta("../capture.dat"), "a.sigmf-meta")


def csv(times, values, header=""):
    return header + "".join(f"{t:.6f},{x:.6f}\n" for t, x in zip(times, values, strict=True))


@pytest.mark.parametrize(("size", "within", "late"), [(8, 1e-5, 0), (32, 0, 0), (5, 3e-5, 1e-3), (0, 1e-5, 5e-4)])
def test_stamps_in_bursts_leave_the_samples_even(opened, size, within, late):
    rng = np.random.default_rng(0)
    ends = np.cumsum(np.full(400, size) if size else rng.integers(4, 12, 400))
    packet = np.searchsorted(ends, K, "right")
    times = 5000 + ends[packet] / 1000 + late * rng.random(400)[packet] + within * (K - np.append(0, ends)[packet])
    table, values, _ = opened(csv(times, X, "timestamp,x\n"))
    np.testing.assert_allclose(values, X, atol=1e-6)
    assert (table.rate, len(table.joins)) == (pytest.approx(1000, rel=0.01), 0)


def test_real_gaps_between_segments_are_still_gaps(opened):
    ticks = K + 1000 * (K // 40)
    table, _, _ = opened(csv(ticks / 1000, np.sin(0.21 * ticks), "t,x\n"))
    assert (table.rate, table.joins.tolist()) == (1000, list(range(40, 400, 40)))


@pytest.mark.parametrize("header", ["", "time,x\n"])
def test_times_may_count_down(opened, header):
    table, values, said = opened(csv(0.2 - K / 1000, X, header))
    np.testing.assert_allclose(values, X, atol=1e-6)
    assert (table.rate, len(table.joins), "counts down" in said) == (1000, 0, True)


def test_flac_of_unknown_length_and_a_long_gsm_wav(opened, tmp_path):
    long = 0.5 * np.sin(0.21 * np.arange(600_000))
    soundfile.write(tmp_path / "a.flac", long, 8000)
    content = bytearray((tmp_path / "a.flac").read_bytes())
    content[21:26] = bytes([content[21] & 0xF0, 0, 0, 0, 0])  # the count of samples, in STREAMINFO
    np.testing.assert_allclose(opened(bytes(content))[1], long, atol=1e-4)
    soundfile.write(tmp_path / "a.wav", long, 8000, "GSM610")
    assert np.corrcoef(opened(tmp_path / "a.wav")[1][:600_000], long)[0, 1] > 0.9


@pytest.mark.parametrize(("separator", "mark", "label"), [(",", ".", ""), (";", ",", "CH1;"), (" ", ".", "")])
def test_a_long_row_is_read_or_its_fault_is_named(opened, separator, mark, label):
    cells = [f"{x:.4f}".replace(".", mark) for x in np.tile(X, 300)]
    np.testing.assert_allclose(opened(label + separator.join(cells) + "\n")[1], np.tile(X, 300), atol=1e-4)
    with pytest.raises(RtencoderError, match="line 1 is a long row"):
        opened(separator.join([*cells[:-9], "oops", *cells[-9:]]))


def sparse_ods(path):
    cell = '<table:table-cell office:value-type="float" office:value="1"/>'
    gap = '<table:table-row table:number-rows-repeated="100000"><table:table-cell/></table:table-row>'
    far = f'<table:table-row><table:table-cell table:number-columns-repeated="500"/>{cell}</table:table-row>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "content.xml", f"<table:table><table:table-row>{cell}</table:table-row>{gap}{far}</table:table>"
        )


def sparse_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", (10**12,), float, chunks=(1024,))


CAPPED = "import resource, rtencoder.cli as c; resource.setrlimit(resource.RLIMIT_AS, (10**9,) * 2); c.main()"


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.parametrize(
    ("write", "said"),
    [
        (sparse_ods, "stray cell"),
        (sparse_hdf5, "no vector"),
        (lambda path: path.write_text("0.12345,-0.6789," * (30 << 16)), f"{60 << 16}, the first 0.12345"),
        (lambda path: path.write_text(("1.5," * 100_000 + "\n") * 70), "too long"),
    ],
)
def test_an_oversize_or_sparse_file_is_settled_in_a_gigabyte(tmp_path, write, said):
    write(tmp_path / "f")
    command = [sys.executable, "-c", CAPPED, "inspect", "--recording", tmp_path / "f"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert said in done.stdout + done.stderr
