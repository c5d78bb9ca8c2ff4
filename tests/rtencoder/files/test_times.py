import numpy as np
import pytest
from helpers import call

import rtencoder
from rtencoder.files.text import lines

COUNT = np.arange(9000)


def table(times, header="t,v\n", form=""):
    return header + "".join(f"{time:{form}},{np.sin(i / 3):.3f}\n" for i, time in enumerate(times))


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(lines, "_CHUNK", 1000)


@pytest.mark.parametrize(
    ("times", "form"),
    [
        (COUNT, ""),
        (COUNT // 10 * 10, ""),
        (COUNT / 300, ".3f"),
        (COUNT / 700, ".3f"),
        (COUNT / 44100 - 0.1, ".3e"),
        (COUNT / 7 + 1.7e9, ".3f"),
        ((COUNT * 1e-7 + 0.01).astype(np.float32).astype(float), ""),
    ],
)
def test_rounded_times_are_even(opened, times, form):
    _, values, said = opened(table(times, form=form))
    assert values.tolist() == np.sin(COUNT / 3).round(3).tolist()
    assert said.splitlines()[1:] == []


@pytest.mark.parametrize("header", ["t,v\n", "Uhr,v\n", ""])
@pytest.mark.parametrize(
    ("times", "warning"),
    [
        (np.delete(COUNT, [50, 7000]), "has 2 gap(s), first after sample 49"),
        (COUNT + 5000 * (COUNT > 99) - (COUNT == 30), "first after sample 99"),
        (np.delete(COUNT, COUNT[::9]), "999 gap(s)"),
        (COUNT % 500, "runs back 17 time(s), first after sample 499"),
        (10 * COUNT + np.random.default_rng(0).integers(-3, 4, 9000), "uneven"),
        (np.cumsum(np.where(COUNT < 3000, 1, 1.2 + np.sin(COUNT / 9) / 2)), "uneven"),
    ],
)
def test_faults_in_time_are_reported(opened, header, times, warning):
    _, values, said = opened(table(times, header))
    assert values.tolist() == np.sin(np.arange(len(times)) / 3).round(3).tolist()
    assert warning in said.partition("warning")[2]


def test_a_gap_in_an_array_or_in_time_stamps(opened, tmp_path):
    times = np.delete(COUNT, [120, 121]) / 100
    np.save(tmp_path / "a.npy", np.c_[times, np.sin(9 * times)])
    log = "".join(f"{(23 + (t >= 60)) % 24}:{(59 + t // 60) % 60:02.0f}:{t % 60:05.2f} -> {t % 3:.0f}\n" for t in times)
    for content in (tmp_path / "a.npy", log):
        assert "has 1 gap(s), first after sample 119" in opened(content)[2]


@pytest.mark.parametrize(
    ("header", "step", "rate"), [("Time (min)", 0.5, 1 / 30), ("t [s]", 2, 0.5), ("t", 1000, None)]
)
def test_a_rate_needs_a_unit(opened, header, step, rate):
    assert opened(table(step * COUNT[:99], f"{header},v\n"))[0].rate == pytest.approx(rate)


def test_a_solvers_steps_are_resampled(opened):
    times = np.cumsum(1e-3 * (1 + 0.6 * np.sin(COUNT / 5)))
    read, values, said = opened("time\tV(out)\n" + "".join(f"{t:.12e}\t{np.sin(40 * t):.6e}\n" for t in times))
    np.testing.assert_allclose(values, np.sin(40 * np.linspace(times[0], times[-1], 9000)), atol=1e-3)
    assert read.rate == pytest.approx(1000, rel=0.01)
    assert "resampled" in said


def test_symbols_across_a_gap_are_flagged_and_another_rate_is_told(trace, tmp_path):
    times, path = np.arange(len(trace)) / 1e3, tmp_path / "p.msgpack"
    np.save(tmp_path / "a.npy", np.c_[times, trace])
    assert call("build", "--recording", tmp_path / "a.npy", "-o", path).returncode == 0
    assert rtencoder.load(path).origin.parameters["rate"] == 1000
    lost = np.concatenate([np.arange(first, first + 37) for first in range(500, len(trace) - 100, 500)])
    np.save(tmp_path / "b.npy", np.delete(np.c_[times / 2, trace], lost, axis=0))
    assert "built for 1000" in call("encode", path, tmp_path / "b.npy", "-o", tmp_path / "b.npz").stderr
    result = np.load(tmp_path / "b.npz")
    near = (result["index"] > 500) & ((result["index"] - 500) % 463 < 12)
    assert near.any()
    assert (result["flags"][near] & 1).all()
