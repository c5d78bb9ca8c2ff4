import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from exported import Exported, compile_with
from helpers import CHUA, DRIVEN, LASER, assert_refused, call, random_partition

import rtencoder
from rtencoder.export.header import make_header


@pytest.mark.quick
def test_the_lasers_header_is_small_and_flags_little(laser, points, tmp_path):
    exported = Exported(laser, tmp_path)
    exported.check_everywhere()
    result = exported.checked(points)
    assert exported.size <= 32_000
    assert np.mean(result.flags != 0) < 0.005
    assert np.mean(result.ahead >= 128) < 0.02
    np.testing.assert_array_equal(exported.encode(points, predict=False).flags, result.flags)


@pytest.mark.parametrize("path", [CHUA, DRIVEN], ids=lambda path: path.stem)
def test_other_partitions(path, tmp_path):
    Exported(rtencoder.load(path), tmp_path).check_everywhere()


@pytest.mark.parametrize(("horizon", "lattice"), [(0, None), (1, 16), (4, 8), (9, None)])
def test_arbitrary_partitions(tmp_path, horizon, lattice):
    Exported(random_partition(np.random.default_rng(horizon), 9, horizon, 8, lattice), tmp_path).check_everywhere()


def test_many_reference_points_of_32_bits_take_half_the_room(tmp_path):
    chua = rtencoder.load(CHUA)
    later = [replace(shift, points=shift.points.astype(np.float32).astype(float)) for shift in chua.shifts[1:]]
    exported = Exported(replace(chua, shifts=(chua.shifts[0], *later)), tmp_path)
    exported.check_everywhere()
    assert exported.size < 48_000 < make_header(chua)[1]


def test_names_stay_inert_and_it_is_valid_as_cpp(laser, tmp_path):
    name = '*/ #error é "\n#error ??/\n\\\n/* $p'
    named = replace(laser, origin=replace(laser.origin, name=name, labels=(name, name)))
    (tmp_path / "p.h").write_text(make_header(named, horizon=0)[0], "ascii")
    compile_with("c++", tmp_path, "-x", "c++", "-std=c++11", "-c")


@pytest.mark.parametrize("processor", ["cortex-m0", "cortex-m4"])
def test_it_cross_compiles_with_no_library(tmp_path, processor):
    done = call("export", LASER, "-o", tmp_path / "p.h")
    compile_with("arm-none-eabi-gcc", tmp_path, "-std=c99", f"-mcpu={processor}", "-mthumb", "-ffreestanding", "-c")
    listing = subprocess.check_output(["arm-none-eabi-nm", "-S", tmp_path / "caller.o"], text=True)
    assert all(name.startswith("__aeabi_") for name in re.findall(r" U (\S+)", listing))  # the compiler's arithmetic
    data = sum(int(size, 16) for size in re.findall(r"(\w+) [rdb] ", listing))
    assert data == pytest.approx(1000 * float(re.search(r"([\d.]+) kB", done.stderr)[1]), abs=100)


def test_a_prefix_replaces_every_name(tmp_path):
    assert call("export", LASER, "-o", tmp_path / "p.h", "--prefix", "my_laser", "--horizon", 1).returncode == 0
    text = (tmp_path / "p.h").read_text()
    assert "#define MY_LASER_HORIZON 1" in text
    assert "uint8_t my_laser_encode(" in text
    assert "rte_" not in text.lower()
    assert_refused(call("export", LASER, "-o", tmp_path / "p.h", "--prefix", "a;b"), "prefix")
