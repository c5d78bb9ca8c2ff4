"""Time and memory of `rtencoder build`, once its kernels are compiled."""

import pytest

import rtencoder

SMALL = "--max-period 15 --cover 0.03 --resolution 1 --horizon 0"  # the paper's timed example


@pytest.fixture(scope="module", autouse=True)
def compiled(measured, tmp_path_factory):
    measured("build", "laser", *SMALL.split(), "-o", tmp_path_factory.mktemp("warm") / "p.msgpack")


@pytest.mark.parametrize("options", ["", SMALL], ids=["default", "small"])
def test_build(measured, tmp_path, options):
    done = measured("build", "laser", *options.split(), "-o", tmp_path / "p.msgpack")
    print(f"\nbuild laser {options}\n{done.output}\n{done.seconds:.1f} s, {done.megabytes:.0f} MB")
    assert rtencoder.load(tmp_path / "p.msgpack").alphabet == 2
